"""Checks of the stages' arguments."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import NamedTuple

import torch
from torch import Tensor

from ...support.messages import count_within

# A number; or (low, high), between which each frame draws its own; or a tensor with a gradient.
Value = float | tuple[float, float] | Tensor
Indices = int | Sequence[int] | None  # None for all
LARGEST_DB = 100.0
_LARGEST_INDEX = 1 << 16


class Span(NamedTuple):
    """What `low..high` is read as. Unlike a pair, it cannot pass for a list of two."""

    low: float
    high: float


def as_plain(value: object) -> object:
    """Python's numbers and tuples for arrays and lists. What has a gradient stays."""
    if isinstance(value, Span) or getattr(value, "requires_grad", False):
        return value
    value = value.tolist() if hasattr(value, "tolist") else value
    return tuple(map(as_plain, value)) if isinstance(value, list | tuple | range) else value


def has_gradient(value: object) -> bool:
    """Of what `as_plain` gives."""
    return any(map(has_gradient, value)) if isinstance(value, tuple) else isinstance(value, Tensor)


def checked_number(name: str, value: object, low: float, high: float) -> float:
    value = as_plain(value)
    if isinstance(value, bool) or not (isinstance(value, Real) and low <= float(value) <= high):
        raise ValueError(f"{name} must be a number from {low:g} to {high:g}, got {value!r}")
    return float(value)


def checked_value(name: str, value: object, low: float, high: float) -> Value:
    value = as_plain(value)
    if isinstance(value, Tensor):
        checked_number(name, value.detach(), low, high)
        return value
    if not isinstance(value, tuple):
        return checked_number(name, value, low, high)
    ends = [checked_number(name, end, low, high) for end in value]
    if len(ends) != 2 or ends[0] > ends[1]:
        raise ValueError(f"{name} must be a number or a range (low, high), got {list(value)}")
    return ends[0], ends[1]


def checked_db(name: str, value: object) -> Value:
    return checked_value(name, value, -LARGEST_DB, LARGEST_DB)


def checked_indices(name: str, indices: object) -> tuple[int, ...] | None:
    """A `Span` includes both its ends."""
    indices = as_plain(indices)
    if indices is None:
        return None
    listed = indices if isinstance(indices, tuple) else (indices,)
    numbers = [count_within(f"each of {name}", each, 0, _LARGEST_INDEX) for each in listed]
    chosen = range(numbers[0], numbers[1] + 1) if isinstance(indices, Span) else set(numbers)
    if not chosen:
        raise ValueError(f"{name} must list at least one; leave it out for all")
    return tuple(sorted(chosen))


def mask_of(name: str, indices: tuple[int, ...] | None, count: int) -> Tensor:
    """[count] of bool."""
    if indices is not None and indices[-1] >= count:
        raise ValueError(f"{name} names {indices[-1]}, but this link has only 0 to {count - 1}")
    return torch.tensor([indices is None or index in indices for index in range(count)])


def amplitude_of(decibels: Tensor) -> Tensor:
    return (decibels * (math.log(10) / 20)).exp()
