"""A batch whose slots have different models, and so beliefs of different shapes."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeVar, cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...channel.grid import PRB, OFDMGrid
from ...channel.observation import Observation
from ...channel.records import Disturbances, NoiseShape, only_frames
from ...kernels.library import has_values
from ..base import Rival
from .channel_belief import ChannelBelief

T = TypeVar("T")
_ESTIMATED = ("response", "noise_var", "noise_correlation", "pilots", "uncertainty", "offsets")


class Group(NamedTuple):
    """Frames that share a model."""

    frames: Tensor  # their numbers in the batch
    observation: Observation  # of those frames alone
    is_whole: bool = False  # it has all frames

    @classmethod
    def whole(cls, seen: Observation) -> "Group":
        return cls(all_frames(seen), seen, is_whole=True)

    def parted(self, flags: Tensor) -> tuple[list["Group"], list["Group"]]:
        """Its flagged frames and the others, each as a list of at most one group."""
        return parted(self, flags, Group._select)

    def _select(self, frames: Tensor) -> "Group":
        return Group(self.frames[frames], self.observation.select(frames))

    def of(self, values: T) -> T:
        """Its frames of the batch's tensors."""
        return values if self.is_whole else only_frames(values, self.frames)

    def split_into(self, parts: Iterable["Group"]) -> list["Group"]:
        """The `parts` of this group, with their numbers in the batch."""
        return [Group(self.frames[part.frames], part.observation) for part in parts]


class MixedBelief(NamedTuple):
    """Each of the `beliefs` is filled up to all frames, so that frames can be selected as ever."""

    choice: Tensor  # which one holds for each frame, [B]
    beliefs: tuple[object, ...]


def all_frames(seen: Observation) -> Tensor:
    return torch.arange(seen.received.shape[0], device=seen.received.device)


def parted(whole: T, flags: Tensor, select: Callable[[T, Tensor], T]) -> tuple[list[T], list[T]]:
    """The flagged frames and the others, each as a list of at most one. Unknown flags are True."""
    count = int(flags.sum()) if has_values(flags) else flags.shape[0]
    if not count:
        return [], [whole]
    if count == flags.shape[0]:
        return [whole], []
    flagged_first = flags.argsort(descending=True, stable=True)
    return [select(whole, flagged_first[:count])], [select(whole, flagged_first[count:])]


def groups_of(current: Observation) -> list[Group]:
    """The reverse of `joined`."""
    mixed = current.belief
    if not isinstance(mixed, MixedBelief):
        return [Group.whole(current)]
    groups = []
    for index in mixed.choice.unique().tolist():
        frames = (mixed.choice == index).nonzero()[:, 0]
        own = current.replace(belief=mixed.beliefs[index])
        if isinstance(own.belief, ChannelBelief):
            own = own.replace(noise_shape=None, disturbances=None)
        groups.append(Group(frames, own.select(frames)))
    return groups


def in_order(groups: Sequence[Group], values: Sequence[T]) -> T:
    """Of the whole batch, from each group's tensor or tuple of tensors."""
    if len(groups) == 1:
        return values[0]
    first = values[0]
    whole: object = first
    if isinstance(first, Tensor):
        tensors = cast(Sequence[Tensor], values)
        shape = [max(sizes) for sizes in zip(*(x.shape[1:] for x in tensors), strict=True)]
        whole = first.new_empty(sum(len(group.frames) for group in groups), *shape)
        for group, tensor in zip(groups, tensors, strict=True):
            whole = whole.index_copy_(0, group.frames, tensor.expand(-1, *shape))
    elif isinstance(first, tuple):
        fields = zip(*cast(Sequence[tuple[object]], values), strict=True)
        whole = type(first)(*(in_order(groups, field) for field in fields))
    return cast(T, whole)


def joined(given: Observation, groups: Sequence[Group]) -> Observation:
    """One observation with all groups' estimates. Each frame of `given` is in one of them."""
    if len(groups) == 1:
        return groups[0].observation
    parts = [group.observation for group in groups]
    fields = {name: [getattr(part, name) for part in parts] for name in _ESTIMATED}
    shapes = [part.noise_shape for part in parts if part.noise_shape is not None]
    if shapes:
        most = max(shape.interferers.shape[2] for shape in shapes)
        fields["noise_shape"] = [_noise_shape(part, most) for part in parts]
        fields["disturbances"] = [part.disturbances or nothing_found(part) for part in parts]
    estimates = {name: in_order(groups, values) for name, values in fields.items()}
    choices = [torch.full_like(group.frames, index) for index, group in enumerate(groups)]
    rows = in_order(groups, [all_frames(part) for part in parts])
    beliefs = [only_frames(x.belief, rows.clamp(max=x.received.shape[0] - 1)) for x in parts]
    return given.replace(belief=MixedBelief(in_order(groups, choices), tuple(beliefs)), **estimates)


def joined_rivals(
    current: Observation, groups: Sequence[Group], rivals: Sequence[Rival | None]
) -> Rival | None:
    """Each group's rival as one, in the form of the `current` estimates."""
    if groups[0].is_whole or not any(rivals):
        return rivals[0]
    frames = []
    changed = []
    for group, rival in zip(groups, rivals, strict=True):
        seen = group.observation
        if rival is not None:
            frames.append(group.frames[rival.frames])
            seen = seen.with_frames(rival.observation, rival.frames)
        changed.append(Group(group.frames, seen))
    doubtful = torch.cat(frames)
    return Rival(doubtful, joined(current, changed).select(doubtful))


def _noise_shape(part: Observation, interferers: int) -> NoiseShape:
    """Filled up with silent ones to so many."""
    ones = torch.ones_like(part.sample_noise()[:, :1, :1])
    factors, columns = part.noise_shape or (ones, part.response[:, :, :0])
    return NoiseShape(factors, pad(columns, (0, 0, 0, interferers - columns.shape[2])))


def nothing_found(seen: Observation) -> Disturbances:
    grid = seen.layout
    assert isinstance(grid, OFDMGrid)
    frames, antennas, _ = seen.received.shape
    zero, one = torch.arange(2, dtype=seen.amplitudes.dtype, device=seen.received.device)
    blocks = -(-grid.subcarriers // PRB)
    return Disturbances(
        interferers=torch.zeros(frames, dtype=torch.int64, device=one.device),
        interference=zero.expand(frames, grid.symbols, blocks),
        antenna_noise=one.expand(frames, antennas),
        place_noise=one.expand(frames, grid.symbols, grid.subcarriers),
    )
