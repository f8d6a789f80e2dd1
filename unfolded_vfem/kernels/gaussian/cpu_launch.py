"""Runs the Gaussian kernels on tensors, and repeats ill-conditioned float32 solves in float64."""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..limits import variance_floor
from ..serial import cpu as gaussian_serial
from ..simd.jit import in_threads
from ..simd.lanes import WIDTH, prototype
from ..simd.tiles import all_places, as_rows, padded
from . import cpu as gaussian
from . import cpu_gradient as gaussian_gradient

_FLOAT32_INFLATION = 30.0  # rounding magnified more than this could cost an LLR its 1e-3


def _run(
    entry: Any, dtype: Any, inputs: tuple[Tensor, ...], outputs: list[Tensor], places: Any = None
) -> None:
    frames, dims, times = inputs[2].shape
    may_overlap = entry is not gaussian_gradient.differentiate
    places, step = (
        all_places(frames, times, WIDTH, may_overlap) if places is None else (places, WIDTH)
    )
    arrays = tuple(map(as_rows, inputs)), tuple(map(as_rows, outputs))
    run = partial(entry, prototype(dtype), *arrays, variance_floor(inputs[2].dtype), places)
    in_threads(run, places.shape[1], step, places.shape[1] * dims * (dims * dims + 50))


def cavity(*inputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    mean = inputs[2]
    frames, dims, times = mean.shape
    outputs = [mean.new_empty(frames, rows, times) for rows in (dims, dims, 1, 1)]
    is_single = mean.dtype == torch.float32
    _run(gaussian.cavity, np.float32 if is_single else np.float64, inputs, outputs)
    if is_single:
        doubtful = ~(outputs[3].numpy()[:, 0] < _FLOAT32_INFLATION)
        if doubtful.any():
            frame, time = np.nonzero(doubtful)
            _run(gaussian.cavity, np.float64, inputs, outputs, padded(frame, time, WIDTH))
    return outputs[0], outputs[1], outputs[2]


def backward(*inputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    frames, dims, times = inputs[2].shape
    gram = torch.zeros(frames, dims, dims, inputs[0].shape[-1], dtype=torch.float64)
    matched, variance = gram.new_empty(frames, dims, times), gram.new_empty(frames, dims, times)
    _run(gaussian_gradient.differentiate, np.float64, inputs, [gram, matched, variance])
    return gram, matched, variance


def begin_serial(*inputs: Tensor) -> tuple[Tensor, Tensor]:
    frames, dims, times = inputs[2].shape
    coupling = torch.empty(frames, dims * (dims - 1) // 2, times, dtype=torch.float64)
    state = coupling.new_empty(frames, 3 * dims, times)
    _run(gaussian_serial.begin, np.float64, inputs, [coupling, state])
    return coupling, state


def update_serial(tensors: list[Tensor], dim: int) -> None:
    frames, dims, times = tensors[2].shape
    arrays = tuple(tensor.detach().contiguous().numpy() for tensor in tensors)
    work = frames * times * (dims - dim) * (dim + 4)
    in_threads(partial(gaussian_serial.update, arrays, dim), frames, 1, work)
