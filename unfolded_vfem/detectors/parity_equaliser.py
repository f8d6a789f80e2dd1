"""The exact equaliser of BPSK and QPSK, on the kernel of the convolutional codes.

With x_i = c s_i, the log-likelihood is a constant plus c sum_i y_i s_i - c^2 sum_(i > j) J_ij s_i
s_j, for y = H'r and J = H'H (Ungerboeck's form). s_i s_(i - l) is the output of the generator 1 +
D^l, so this is the decoding of a code whose LLRs are y and the band of J.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..channel.model import LinearModel
from ..kernels.trellis import op as trellis
from ..kernels.trellis.table import shift_register_table

_WIDEST_BAND = 8


def fits(model: LinearModel) -> bool:
    is_binary = model.modulation.is_square and model.modulation.depth == 1
    width = model.dims * model.channel.shape[-1]
    return is_binary and 2 <= width <= _WIDEST_BAND and model.channel.is_cpu


def _couplings(band: Tensor, times: int) -> list[Tensor]:
    """J[i - l, i] for each lag l, [B, T D], with unknown i = t D + d."""
    dims, width = band.shape[2:]
    rows = torch.stack([pad(band[:, :, dim, dim:], (0, dim)) for dim in range(dims)], 2)
    rows = rows.expand(-1, times, -1, -1).flatten(1, 2)
    return [pad(rows[..., lag], (lag, 0))[:, : times * dims] for lag in range(width)]


def equalise(
    model: LinearModel, bits: Tensor, *, is_joint: bool, energy: bool
) -> tuple[Tensor, Tensor | None]:
    """As `trellis_equaliser.equalise`."""
    scheme: Any = model.modulation
    band, matched = model.equations()
    diagonal, *lags = _couplings(band * (-2 * scheme.scale**2), model.times)
    signal, width = 2 * scheme.scale * matched.mT.flatten(1), band.shape[-1]
    # The prior is the first coded bit, so that its extrinsic is there even if it is infinite.
    llr = torch.stack([bits.mT.flatten(1).double(), *lags], -1)
    generators = [1, *(1 | 1 << lag for lag in range(1, width))]
    table = shift_register_table(width - 1, 1, generators, starts_in_zero=True, ends_in_zero=False)
    options: Any = {"wanted": width if energy else 1, "max_log": is_joint, "backend": "auto"}
    posterior, extrinsics = trellis.decode(llr, signal, table, signal.shape[1], **options)
    extrinsic = extrinsics[..., 0].unflatten(1, (-1, model.dims)).mT.to(bits.dtype)
    if not energy:
        return extrinsic, None
    features = torch.cat([signal.unsqueeze(-1), llr[..., 1:]], -1)
    beliefs = torch.cat([posterior.unsqueeze(-1), (llr + extrinsics)[..., 1:]], -1)
    means = beliefs.sign() if is_joint else torch.tanh(beliefs / 2)
    constant = model.received.double().square().sum((1, 2)) / 2 - diagonal.sum(1) / 4
    # The trellis weighs each bit's likelier value one, rather than exp(|llr| / 2).
    offset = (features / 2 - features.detach().clamp(max=0)).sum((1, 2))
    total = trellis.total_weight(llr, signal, table, max_log=is_joint) + offset
    agreement = (features * means).sum((1, 2)) / 2
    return extrinsic, constant.unsqueeze(-1) - torch.stack([agreement, total], -1)
