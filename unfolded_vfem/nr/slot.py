"""The slot that several users share."""

import warnings
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import cast

import numpy as np
import torch
from torch import Tensor

from ..channel.arguments import Numbers
from ..channel.grid import PRB, OFDMGrid, Window
from ..channel.observation import Observation
from ..estimation.pilots.prior import ChannelPrior
from ..kernels.checks import check_tensor
from . import dmrs
from .bare_grid import BareGrid, grid_of
from .priors import generic_prior
from .pusch import PUSCH
from .slot_code import largest_modulation

# What the users of a carrier must agree on, and the fields that it follows from.
_SHARED = {
    "subcarrier_spacing": "subcarrier_spacing",
    "slot_symbols": "cyclic_prefix",
    "slot": "slot",
    "subcarriers": "carrier_prbs",
}


def elements_of(user: PUSCH) -> tuple[object, ...]:
    """Equal for users who send data on the same elements, and so can be detected jointly."""
    return user.symbol_range, tuple(user.allocated_prbs), dmrs.data_in_prb(user).tobytes()


def check_one_carrier(users: Sequence[PUSCH]) -> None:
    first = users[0]
    for index, user in enumerate(users):
        for name, fields in _SHARED.items():
            if getattr(user, name) != getattr(first, name):
                raise ValueError(f"users 0 and {index} must have the same {fields}")
        if user.carrier_start != first.carrier_start:
            warnings.warn(
                f"users 0 and {index} differ in carrier_start, although they share one grid. Each "
                "keeps its own, which shifts only its DMRS sequence; first_prb moves an allocation",
                stacklevel=1,
            )


def _check_together(users: Sequence[PUSCH]) -> None:
    """They must send data on the same elements, and pilots that can be told apart."""
    for index, user in enumerate(users[1:], 1):
        if elements_of(user) != elements_of(users[0]):
            raise ValueError(
                f"users 0 and {index} differ in their prbs, their symbols, their DMRS's positions "
                "or cdm_groups. A link or an observation has one allocation; for several, call the "
                "receiver with the slot's grid"
            )
        for other in range(index):
            _check_own_pilots(users, other, index)
    check_one_carrier(users)


def _check_own_pilots(users: Sequence[PUSCH], one: int, other: int) -> None:
    shared = set(users[one].ports) & set(users[other].ports)
    if shared and dmrs.sequence_key(users[one]) == dmrs.sequence_key(users[other]):
        raise ValueError(
            f"{users[one]} and {users[other]} both send their pilots on port {min(shared)}, so "
            "their channels cannot be told apart; give them different dmrs_ports"
        )


class Slot:
    """The users' layers on the rectangle of the carrier that their allocation spans.

    Attributes:
        grid: that rectangle as an `OFDMGrid`, whose users are the layers.
        window: its `rows` and `columns` in the whole slot.
    """

    def __init__(self, users: Sequence[PUSCH]) -> None:
        _check_together(users)
        self.users = tuple(users)
        first = users[0]
        prbs = first.allocated_prbs
        self.window = Window(
            shape=(first.slot_symbols, first.subcarriers),
            rows=slice(first.symbol_range.start, first.symbol_range.stop),
            columns=slice(PRB * prbs[0], PRB * (prbs[-1] + 1)),
        )
        self.owners = [index for index, user in enumerate(users) for _ in range(user.layers)]
        self.largest_modulation = largest_modulation(users)

    @cached_property
    def grid(self) -> OFDMGrid:
        return grid_of(self.users, list(map(dmrs.pilots, self.users)))

    @cached_property
    def _bare(self) -> BareGrid | None:
        return BareGrid.of(self.users)

    def prior(self) -> ChannelPrior:
        """The generic one, for what the numerology and the DMRS are meant for."""
        return generic_prior(self.users[0], len(self.users[0].symbol_range))

    def _allocation(self, name: str, values: Tensor, leading: str) -> Tensor:
        """Of the whole slot, or of the allocated symbols alone, as Sionna gives them."""
        check_tensor(name, values)
        (symbols, width), rows, columns = self.window
        if values.dim() != len(leading.split()) + 2:
            wanted = f"[{leading}, {symbols}, {width}]"
            raise ValueError(f"{name} must have shape {wanted}, got {list(values.shape)}")
        if values.shape[-1] != width:
            raise ValueError(
                f"{name} has {values.shape[-1]} subcarriers, but prbs, first_prb and carrier_prbs "
                f"make a carrier of {width}; its shape is [{leading}, {symbols}, {width}]"
            )
        if values.shape[-2] not in (symbols, rows.stop - rows.start):
            raise ValueError(
                f"{name} has {values.shape[-2]} OFDM symbols, but a slot has {symbols}"
            )
        return values[..., rows if values.shape[-2] == symbols else slice(None), columns]

    def observe(
        self, received: Tensor, noise_var: Numbers | None = None, channel: Tensor | None = None
    ) -> Observation:
        """The arguments are those of `PUSCHReceiver.forward`."""
        return self._observed(self.grid, received, noise_var, channel)

    def observe_bare(
        self, received: Tensor, noise_var: Numbers | None, channel: Tensor | None
    ) -> Observation:
        """The same on the grid of all allocations of its shape, if its users have one sequence."""
        if self._bare is None:
            return self.observe(received, noise_var, channel)
        seen = self._observed(self._bare.grid, received, noise_var, channel)
        return self._bare.without_sequence(seen)

    def _observed(
        self, grid: OFDMGrid, received: Tensor, noise_var: Numbers | None, channel: Tensor | None
    ) -> Observation:
        received = self._allocation("received", received, "B, N")
        if channel is not None:
            channel = self._allocation("channel", channel, "B, N, layers")
        if noise_var is not None and np.ndim(noise_var) == 4:
            noise_var = self._noise_of_allocation(torch.as_tensor(noise_var))
        return grid.observe(received, noise_var, channel=channel)

    def _noise_of_allocation(self, noise_var: Tensor) -> Tensor:
        """Its axes may have length one."""
        (symbols, width), rows, columns = self.window
        rows = rows if noise_var.shape[2] == symbols else slice(None)
        columns = columns if noise_var.shape[3] == width else slice(None)
        return noise_var[..., rows, columns]


_kept_slot = lru_cache(maxsize=32)(Slot)


def listed_users(users: PUSCH | Sequence[PUSCH]) -> tuple[PUSCH, ...]:
    listed = tuple(users) if isinstance(users, list | tuple) else (users,)
    if not (listed and all(isinstance(user, PUSCH) for user in listed)):
        raise TypeError("users must list PUSCH objects; PUSCH.from_sionna converts Sionna's")
    return cast(tuple[PUSCH, ...], listed)


def slot_of(users: PUSCH | Sequence[PUSCH]) -> Slot:
    """The same object for the same users, since the M step prepares itself for each grid."""
    return _kept_slot(listed_users(users))
