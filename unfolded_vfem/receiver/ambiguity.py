"""Lets the code choose among starts that fit the samples equally well."""

import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import softplus

from ..detectors.protocol import Request
from ..kernels.library import has_values
from .decoder_step import decode
from .detector_step import PreparedDetector
from .layer import Layer
from .state import ReceiverState

_DECISIVE = 1.0  # nats by which the best start must lead
_TIE = 0.05  # nats within which the earlier start wins


def _evidence(layer: Layer, state: ReceiverState) -> Tensor:
    """The log-probability [B] that the detector and the decoder's extrinsics agree on every bit."""
    prepared = PreparedDetector(layer.detector, state.observation, None)
    message = prepared.run(state.prior, Request({}, iteration=0)).extrinsic
    decoded = decode(layer.decoder, state, message, slice(None)).extrinsic
    message = message.double().clamp(-30, 30)
    decoded = decoded.double().clamp(-30, 30)
    return (softplus(message + decoded) - softplus(message) - softplus(decoded)).sum((1, 2))


def with_best_start(layer: Layer, state: ReceiverState) -> ReceiverState:
    """Each frame gets the response of the M step's alternative with the most evidence."""
    step: Any = layer.estimator
    starts = step.alternatives(state.observation)
    if len(starts) == 1:
        return state
    with torch.no_grad():
        scores = torch.stack([_evidence(layer, replace(state, observation=x)) for x in starts])
        is_close = scores > scores.amax(0) - _DECISIVE
        is_best = scores > scores.amax(0) - _TIE
    if scores.is_cpu and has_values(scores) and (is_close.sum(0) > 1).double().mean() > 0.5:
        warnings.warn(
            "the code cannot tell the constellation's rotations apart, so the smallest phase is "
            "taken. If that is wrong, the bits come out inverted or permuted. Known bits, such as "
            "a sync word or a zero tail, settle it",
            stacklevel=4,
        )
    response = starts[-1].response
    for start, is_chosen in reversed(list(zip(starts, is_best, strict=True))):
        response = start.response.where(is_chosen.view(-1, 1, 1, 1), response)
    return replace(state, observation=state.observation.replace(response=response))
