"""What amplifiers add to the samples of a grid's pilots, before any channel is estimated."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...channel.grid import OFDMGrid, at_places
from ...kernels.precision import full_precision
from ..moments import power

_WINDOW = (1.0, 2.0, 3.0, 4.0, 3.0, 2.0, 1.0)  # over subcarriers; it keeps cover codes orthogonal
_RIDGE = 0.05


def heard_on_pilots(grid: OFDMGrid, samples: Tensor, distortion: Tensor) -> Tensor:
    """The part of the pilots' `samples` [B, N, P] that is the `distortion` [1 or B, K, S, F].

    That needs only a rough channel. Least squares over a few neighbours separates the users, and
    the least change to it then explains each sample.
    """
    added = at_places(distortion.flatten(-2), grid.pilot_places)
    sent = (at_places(grid.pilots.flatten(-2), grid.pilot_places).to(samples) + added).unsqueeze(1)
    with full_precision(samples.device):
        gram = _sums_nearby(grid, sent.conj().transpose(1, 2) * sent).movedim(-1, 1)
        matched = _sums_nearby(grid, samples.unsqueeze(2) * sent.conj())
        inverse = torch.linalg.inv_ex(gram + _RIDGE * torch.eye(grid.users).to(gram)).inverse
        channel = (inverse @ matched.permute(0, 3, 2, 1)).permute(0, 3, 2, 1)
    rest = samples - (channel * sent).sum(2)
    change = rest / (power(sent).sum(2) + _RIDGE**2)
    return ((channel + change.unsqueeze(2) * sent.conj()) * added.unsqueeze(1)).sum(2)


def _sums_nearby(grid: OFDMGrid, values: Tensor) -> Tensor:
    """Of `values` [..., P], over each pilot's window in its own and in adjoining OFDM symbols."""
    rows, ranks = (grid.pilot_places // grid.subcarriers).unique(return_inverse=True)
    places = (ranks * grid.subcarriers + grid.pilot_places % grid.subcarriers).to(values.device)
    is_near = (rows.unsqueeze(1) - rows).abs() <= 1
    spread = values.new_zeros(*values.shape[:-1], len(rows) * grid.subcarriers)
    spread = spread.index_copy(-1, places, values).unflatten(-1, (len(rows), -1))
    margin = len(_WINDOW) // 2
    windows = pad(is_near.to(values) @ spread, (margin, margin)).unfold(-1, len(_WINDOW), 1)
    return at_places((windows @ values.new_tensor(_WINDOW)).flatten(-2), places)
