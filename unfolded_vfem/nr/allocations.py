"""Sorts the users of a slot by the elements on which they send data."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from ..channel.grid import PRB
from ..estimation.pilots.prior import ChannelPrior
from .fields import Fields
from .priors import generic_prior
from .pusch import PUSCH
from .slot import Slot, check_one_carrier, elements_of, slot_of


class Allocation(NamedTuple):
    numbers: tuple[int, ...]  # of its users among all
    slot: Slot


@lru_cache(maxsize=32)
def allocations_of(users: tuple[PUSCH, ...]) -> tuple[Allocation, ...]:
    """In the order of their first users. All lie on a carrier that is wide enough for each."""
    width = max(user.subcarriers for user in users) // PRB
    widened = [on_carrier(user, width) for user in users]
    check_one_carrier(widened)
    groups: dict[object, list[int]] = {}
    for number, user in enumerate(widened):
        groups.setdefault(elements_of(user), []).append(number)
    return tuple(
        Allocation(tuple(numbers), slot_of([widened[number] for number in numbers]))
        for numbers in groups.values()
    )


def on_carrier(user: PUSCH, prbs: int) -> PUSCH:
    """The same signal on a carrier of this width, unless the user names its own."""
    own = user.allocated_prbs[-1] + 1
    if user.carrier_prbs is not None or own == prbs:
        return user
    bwp_prbs = user.bwp_prbs or (own if user.limited_buffer is True else None)
    return replace(user, carrier_prbs=prbs, bwp_prbs=bwp_prbs)


def prior_of(
    users: tuple[PUSCH, ...], max_delay: float | None = None, max_doppler: float | None = None
) -> ChannelPrior:
    """The first user's generic prior, over enough symbols for all."""
    symbols = max(len(user.symbol_range) for user in users)
    return generic_prior(users[0], symbols, max_delay, max_doppler)


def overlap(one: Fields, other: Fields) -> bool:
    shares_time = not set(one.symbol_range).isdisjoint(other.symbol_range)
    return shares_time and not set(one.allocated_prbs).isdisjoint(other.allocated_prbs)


def neighbours_of(allocations: Sequence[Allocation]) -> list[list[int]]:
    """For each, the others that overlap it."""
    users = [allocation.slot.users[0] for allocation in allocations]
    return [
        [index for index, other in enumerate(users) if other is not user and overlap(user, other)]
        for user in users
    ]
