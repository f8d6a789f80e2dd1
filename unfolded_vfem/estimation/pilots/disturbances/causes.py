"""Which disturbance a slot that fails can be blamed on."""

import torch
from torch import Tensor

from ....channel.grid import OFDMGrid
from ....channel.observation import Observation
from ..misfit import adds_power

CAUSES = (
    "slots fail under interference that is stronger than their noise. The receiver suppresses it, "
    "but each interferer uses up about one antenna. The result's `disturbances` show its power; "
    "more antennas or a lower rate would help",
    "slots fail in which many samples have far more noise than the rest, and so count for little. "
    "The result's `disturbances` show which antennas and places",
)
_LOUD = 8.0  # times the noise
_MANY = 0.04  # of the places
_QUIET = 0.5  # of the noise: a symbol with less excess is clean


def causes(seen: Observation) -> Tensor:
    """Whether each of CAUSES holds, [B, 2].

    The error of a channel that changes too fast is fitted as a disturbance too. It adds no power,
    spares the pilots, and reaches most other symbols.
    """
    found = seen.disturbances
    grid = seen.layout
    assert found is not None and isinstance(grid, OFDMGrid)
    interference = found.interference.mean(2) / seen.sample_noise().mean(2).mean(1, keepdim=True)
    excess = interference + found.place_noise.mean(2) - 1
    rows = (grid.pilot_places // grid.subcarriers).unique().to(excess.device)
    is_on_pilots = excess[:, rows].amax(1) > excess.mean(1) / 2
    is_real = is_on_pilots | (excess.median(1).values < _QUIET) | adds_power(seen)
    is_interfered = interference.mean(1) > 1
    has_loud_antenna = found.antenna_noise.amax(1) > _LOUD * found.antenna_noise.amin(1)
    is_spoiled = has_loud_antenna | ((found.place_noise > _LOUD).float().mean((1, 2)) > _MANY)
    return torch.stack([is_interfered, is_spoiled & ~is_interfered], 1) & is_real.unsqueeze(1)
