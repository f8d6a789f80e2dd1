"""What an observation with pilots holds beside the data's samples."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, Protocol, TypeVar, cast

import torch
from torch import Tensor

from .spreading import Spreading

T = TypeVar("T")
_MANY = 50_000  # numbers


class Layout(Protocol):
    """Where a frame's pilots lie: an `OFDMGrid` or a `Preamble`."""

    ambiguity: str | None  # why they cannot separate the users
    spreading: Spreading | None


class Pilots(NamedTuple):
    """A frame's pilots, and what was received on them."""

    layout: Layout
    received: Tensor  # [B, N, P]
    noise_var: Tensor | None = None  # [B, 1 or N, P], if the noise changes in time
    knows_channel: bool = False  # if not, the response is zero until an M step replaces it


class ChannelUncertainty(NamedTuple):
    """How far an estimated channel may be from the true one."""

    variance: Tensor  # E |(S - its estimate) b|^2, [B, 1 or N, 1 or T]
    axes: Tensor | None = None  # [B, N, N]: its rows belong to these eigenvectors of the noise


class NoiseShape(NamedTuple):
    """At each time the noise has the covariance diag(noise_var factors) + G G'."""

    factors: Tensor  # [B, 1 or N, 1 or T]
    interferers: Tensor  # G, the channels of I Gaussian symbols of unit power, [B, N, I, T]


class Distortion(NamedTuple):
    """What amplifiers add to the values b that enter the channel. Each is [B, K, T]."""

    mean: Tensor
    variance: Tensor


class Offsets(NamedTuple):
    """How far each user is from being synchronised. Its channel holds the factor

        exp(j (2 pi carrier_offset t - 2 pi delay f + phase))

    at the time t and the frequency f.
    """

    delay: Tensor
    """In seconds, [B, K]. It is positive if the signal is late, or the FFT window early."""
    carrier_offset: Tensor
    """In Hz, [B, K]."""
    phase: Tensor
    """What wanders beside that from symbol to symbol, in radians, [B, K, S]."""


class Disturbances(NamedTuple):
    """What an M step has found on a grid of S symbols and F subcarriers, beside white noise."""

    interferers: Tensor
    """How many there are at once, [B]."""
    interference: Tensor
    """Their power at one antenna, in each resource block: [B, S, F / 12]."""
    antenna_noise: Tensor
    """Each antenna's noise over `noise_var`, [B, N]."""
    place_noise: Tensor
    """A further factor on the noise of each element, [B, S, F]."""


def only_frames(value: T, frames: Tensor | slice) -> T:
    """These frames of a tensor, or of those inside tuples, lists and dicts."""
    if isinstance(frames, Tensor) and frames.dtype == torch.int64 and frames.dim() == 1:
        return map_tensors(partial(_whole_rows, rows=frames), value)
    return map_tensors(lambda tensor: tensor[frames], value)


def _whole_rows(tensor: Tensor, rows: Tensor) -> Tensor:
    """`tensor[rows]`, which would copy large ones number by number."""
    if tensor.numel() < _MANY or not (tensor.is_cpu and rows.is_cpu):
        return tensor[rows]
    if tensor.stride(0) == 0:  # all frames share it
        return tensor[:1].expand(len(rows), *tensor.shape[1:])
    return tensor.index_select(0, rows.where(rows >= 0, rows + tensor.shape[0]))


def frame_picker(frames: Tensor | slice) -> Callable[[Tensor], Tensor]:
    """`only_frames` of single tensors. One that it is given twice is copied once."""
    picked: dict[Tensor, Tensor] = {}  # a tensor's hash is its identity

    def pick(tensor: Tensor) -> Tensor:
        if tensor not in picked:
            picked[tensor] = only_frames(tensor, frames)
        return picked[tensor]

    return pick


def with_frames(whole: T, part: T, frames: Tensor) -> T:
    """A tensor, or those inside tuples, with these `frames` replaced by those of `part`."""

    def merge(old: Tensor, new: Tensor) -> Tensor:
        return old.index_copy(0, frames, new.expand(-1, *old.shape[1:]))

    return _merge_tensors(merge, whole, part)


def in_a_row(values: Sequence[T]) -> T:
    """The frames of several tensors, or of those inside tuples. All else is the first one's."""
    first = values[0]
    joined: object = first
    if isinstance(first, Tensor):
        joined = torch.cat(cast(list[Tensor], list(values)))
    elif isinstance(first, tuple):
        items = [in_a_row(own) for own in zip(*cast(list[tuple[object]], values), strict=True)]
        joined = first._make(items) if hasattr(first, "_make") else tuple(items)
    return cast(T, joined)


def where_frames(flags: Tensor, chosen: T, others: T) -> T:
    """A tensor, or those inside tuples: `chosen` in the flagged frames, and `others` elsewhere."""

    def merge(own: Tensor, other: Tensor) -> Tensor:
        return own.where(flags.view(-1, *[1] * (own.dim() - 1)), other)

    return _merge_tensors(merge, chosen, others)


def _merge_tensors(merge: Callable[[Tensor, Tensor], Tensor], first: T, second: T) -> T:
    """Two tensors, or those at the same places of two tuples. All else is the `first` one's."""
    merged: object = first
    if isinstance(first, Tensor):
        merged = merge(first, cast(Tensor, second))
    elif isinstance(first, tuple):
        pairs = zip(first, cast(tuple[object], second), strict=True)
        items = [_merge_tensors(merge, one, other) for one, other in pairs]
        merged = first._make(items) if hasattr(first, "_make") else tuple(items)
    return cast(T, merged)


def map_tensors(change: Callable[[Tensor], Tensor], value: T) -> T:
    """Change a tensor, or those inside tuples, lists and dicts. All else stays."""
    changed: object = value
    if isinstance(value, Tensor):
        changed = change(value)
    elif isinstance(value, dict):
        changed = {key: map_tensors(change, item) for key, item in value.items()}
    elif isinstance(value, tuple | list):
        items = [map_tensors(change, item) for item in value]
        is_named = hasattr(value, "_fields")
        changed = type(value)(*items) if is_named else type(value)(items)
    return cast(T, changed)
