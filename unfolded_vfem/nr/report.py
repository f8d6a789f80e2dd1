"""What a base station reports of each user: its SINR, its offsets, and whether it sent at all."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..channel.grid import OFDMGrid
from .dmrs import has_one_position
from .outcome import Outcome
from .pilot_noise import noise_on_pilots
from .presence import FALSE_ALARM, alias_period, find_users
from .slot import Slot

_UNRESOLVED = 2e-4  # the most of the channel's power that the M step takes for noise
_NEGLIGIBLE = 0.1


class Report(NamedTuple):
    """Each is [B, U]. The offsets of a user who is silent mean nothing."""

    sinr_db: Tensor
    """The user's mean power at one antenna, over the noise and the interference there.

    Users who are detected jointly with it, or have been cancelled, are no interference.
    """
    delay: Tensor
    """Of its strongest path, in seconds."""
    carrier_offset: Tensor
    """In Hz."""
    is_silent: Tensor
    """Neither its DMRS nor a CRC shows that it sent anything."""


@torch.no_grad()
def report_of(slot: Slot, outcome: Outcome) -> Report:
    like = outcome.ending.noise_var
    is_own = like.new_tensor(np.equal.outer(slot.owners, range(len(slot.users))))
    grid, samples = _on_pilots(outcome)
    found = find_users(grid, samples, slot.owners)
    carrier_offset = like.new_tensor(found.carrier_offset)
    if (offsets := outcome.ending.offsets) is not None:
        fitted = offsets.carrier_offset @ (is_own / is_own.sum(0))
        carrier_offset = _nearest_alias(slot, grid, carrier_offset, fitted)
    has_no_pilots = torch.from_numpy(found.chance > FALSE_ALARM).to(like.device)
    return Report(
        sinr_db=_sinr_db(outcome, is_own),
        delay=like.new_tensor(found.delay),
        carrier_offset=carrier_offset,
        is_silent=has_no_pilots & (outcome.was_known | ~outcome.crc_ok),
    )


def _on_pilots(outcome: Outcome) -> tuple[OFDMGrid, np.ndarray]:
    if outcome.pilots is None or not isinstance(outcome.pilots.layout, OFDMGrid):
        raise ValueError("a report needs the DMRS, so the observation must come from an OFDMGrid")
    return outcome.pilots.layout, outcome.pilots.received.numpy(force=True)


def _nearest_alias(slot: Slot, grid: OFDMGrid, measured: Tensor, fitted: Tensor) -> Tensor:
    """The M step also has the data, which can tell more than the DMRS."""
    if has_one_position(slot.users[0]):
        return fitted
    period = alias_period(grid)
    if math.isinf(period):
        return measured
    return measured + period * ((fitted - measured) / period).round()


def _sinr_db(outcome: Outcome, is_own: Tensor) -> Tensor:
    """Wrong decisions pass for noise, so a slot that fails is judged by its pilots."""
    is_refined = outcome.crc_ok.all(1) & outcome.refines
    powers = outcome.ending.channel_power.where(is_refined.unsqueeze(1), outcome.first_power)
    noise = _noise(outcome, powers.sum(1), is_trusted=is_refined | outcome.knows_noise)
    ratio = (powers @ is_own) / noise.clamp(min=torch.finfo(noise.dtype).tiny).unsqueeze(1)
    return 10 * ratio.clamp(min=1e-10).log10()


def _noise(outcome: Outcome, power: Tensor, *, is_trusted: Tensor) -> Tensor:
    """With the interference, [B]. It is the M step's as far as that can be trusted."""
    found = outcome.ending.disturbances
    fitted = outcome.ending.noise_var * found.antenna_noise.mean(1) * found.place_noise.mean((1, 2))
    fitted = fitted + found.interference.mean((1, 2))
    unresolved = _UNRESOLVED * power
    is_exact = is_trusted & (unresolved < _NEGLIGIBLE * fitted)
    if is_exact.all():
        return fitted
    on_pilots = noise_on_pilots(*_on_pilots(outcome))
    if on_pilots is None:
        return fitted
    measured = fitted.new_tensor(on_pilots)
    corrected = measured.clamp(fitted - unresolved, fitted)
    return fitted.where(is_exact, corrected.where(is_trusted, measured))
