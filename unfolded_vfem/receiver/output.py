"""What a receiver returns."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..channel.noise import by_sample
from ..kernels.library import has_values, is_transformed
from .state import ReceiverState

_LARGE = 1 << 20


class ReceiverOutput(NamedTuple):
    """Results after each of the J iterations, which lead every shape.

    The free energy includes the M step's term. The sequential and hybrid schedules have no single
    belief about all users, so they report that of a flooding detection.

    Examples:
        >>> import torch, unfolded_vfem as vfem
        >>> decoder = vfem.BCJR(vfem.ConvCode(["111", "101"]))
        >>> seen = vfem.Observation(torch.randn(8, 4, 20), torch.randn(4, 2), noise_var=0.5)
        >>> out = vfem.TurboReceiver(vfem.EP(), decoder, 3, estimate="noise")(seen)
        >>> isinstance(out, vfem.ReceiverOutput), out.noise_var.shape
        (True, torch.Size([3, 8]))
    """

    info: Tensor
    """Posterior LLRs of the information bits, [J, B, K, k]."""
    coded: Tensor
    """Posterior LLRs of the coded bits, in the channel's order, [J, B, K, n]."""
    noise_var: Tensor
    """[J, B]."""
    amplitudes: Tensor
    """[J, B, K]."""
    channel: Tensor | None
    """The signatures or taps, [J, B, N, K, ...], if they are estimated."""
    free_energy: Tensor | None
    """[J, B], in nats: the detector's, at the priors and estimates the iteration starts from."""


def summary_of(state: ReceiverState, *, estimates: frozenset[str], coded: bool) -> ReceiverOutput:
    """One layer's results, without the axis J, in a receiver whose M steps make `estimates`."""
    seen = state.observation
    channel = seen.taps if seen.has_memory else seen.signatures
    assert state.info is not None
    return ReceiverOutput(
        info=state.info,
        coded=state.framing.own_bits(state.posterior) if coded else state.prior[..., :0],
        noise_var=seen.known_noise(),
        amplitudes=seen.amplitudes,
        channel=channel if "channel" in estimates else None,
        free_energy=state.free_energy,
    )


def in_one_form(results: Sequence[Tensor]) -> Sequence[Tensor]:
    """One result of several layers, whose M steps may give the noise as [B] or as [B, N, T]."""
    if all(each.shape[1:] == results[0].shape[1:] for each in results):
        return results
    if any(each.dim() not in (1, 3) for each in results):
        return results
    by_samples = [by_sample(each) for each in results]
    shape = torch.broadcast_shapes(*(each.shape[1:] for each in by_samples))
    return [each.expand(-1, *shape) for each in by_samples]


def merged(old: ReceiverOutput, new: ReceiverOutput, frames: Tensor) -> ReceiverOutput:
    """One iteration's results `old`, with those of these frames replaced."""
    pairs = zip(old, new, strict=True)
    return ReceiverOutput._make(_merged_column(a, b, frames) for a, b in pairs)


def _merged_column(old: Tensor | None, new: Tensor | None, frames: Tensor) -> Tensor | None:
    if old is None or new is None:
        return old
    old, new = in_one_form([old, new])
    return old.index_copy(0, frames, new)


def _room_for(first: Tensor | None, count: int) -> Tensor | None:
    """For a large channel's copies. Fresh pages cost more than their filling, unless huge."""
    if first is None or not (first.is_cpu and has_values(first)) or is_transformed():
        return None
    if first.requires_grad or count * first.numel() < _LARGE:
        return None
    memory = np.empty(count * first.numel() * first.itemsize, np.uint8)  # NumPy asks for huge ones
    return torch.from_numpy(memory).view(first.dtype).view(count, *first.shape)


def stacked(results: Iterable[ReceiverOutput], count: int) -> ReceiverOutput:
    """From the results of `count` iterations, each without the axis J."""
    rows: list[ReceiverOutput] = []
    channels = None
    for index, result in enumerate(results):
        channels = channels if index else _room_for(result.channel, count)
        if channels is not None and result.channel is not None:
            channels[index] = result.channel.reshape(channels.shape[1:])  # which can then be freed
            result = result._replace(channel=None)
        rows.append(result)
    columns = zip(*rows, strict=True)
    stacks = (None if each[0] is None else torch.stack(list(in_one_form(each))) for each in columns)
    output = ReceiverOutput._make(stacks)
    return output if channels is None else output._replace(channel=channels)
