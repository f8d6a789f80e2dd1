"""The exact equaliser of BPSK and QPSK, on the kernel of the convolutional codes.

With x_i = c s_i, the log-likelihood is a constant plus c sum_i y_i s_i - c^2 sum_(i > j) J_ij s_i
s_j, for y = H'r and J = H'H (Ungerboeck's form). s_i s_(i - l) is the output of the generator 1 +
D^l, so this is the decoding of a code whose LLRs are y and the band of J.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..channel.model import LinearModel
from ..kernels.library import has_values
from ..kernels.limits import llr_limit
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


class _Code(NamedTuple):
    """The LLRs that the channel gives, in float64, and the trellis."""

    signal: Tensor  # [B, T D]
    lags: Tensor  # [B, T D, width - 1]
    diagonal: Tensor  # [B, T D]
    table: Tensor
    largest: Tensor  # that an extrinsic can be, [B]

    @classmethod
    def of(cls, model: LinearModel) -> "_Code":
        scheme: Any = model.modulation
        band, matched = model.equations()
        band = band * (-2 * scheme.scale**2)
        diagonal, *lags = _couplings(band, model.times)
        generators = [1, *(1 | 1 << lag for lag in range(1, len(lags) + 1))]
        ends = {"starts_in_zero": True, "ends_in_zero": False}
        table = shift_register_table(len(lags), 1, generators, **ends)
        signal = 2 * scheme.scale * matched.mT.flatten(1)
        largest = signal.abs().amax(1) + 2 * band.abs().amax(1).sum((1, 2))
        return cls(signal, torch.stack(lags, -1), diagonal, table, largest)

    def groups(self, dtype: torch.dtype) -> list[tuple[Any, Tensor, Tensor]]:
        """(frames, signal, lags): in `dtype` where no extrinsic can saturate, else in float64."""
        fits = self.largest < llr_limit(dtype)
        if fits.all() or not fits.any():
            dtype = dtype if fits.all() else torch.float64
            return [(slice(None), self.signal.to(dtype), self.lags.to(dtype))]
        parts = (fits, dtype), (~fits, torch.float64)
        return [(x, self.signal[x].to(kind), self.lags[x].to(kind)) for x, kind in parts]


def _decode(
    prior: Tensor, signal: Tensor, lags: Tensor, table: Tensor, **options: Any
) -> tuple[Tensor, Tensor, Tensor]:
    """The coded bits' LLRs, the posteriors, and the extrinsics."""
    # The prior is the first coded bit, so that its extrinsic is there even if it is infinite.
    llr = torch.cat([prior.unsqueeze(-1).to(lags.dtype), lags], -1)
    return llr, *trellis.decode(llr, signal, table, signal.shape[1], backend="auto", **options)


def equalise(
    model: LinearModel, bits: Tensor, *, is_joint: bool, energy: bool
) -> tuple[Tensor, Tensor | None]:
    """As `trellis_equaliser.equalise`."""
    code: _Code = model.kept("parity code", lambda: _Code.of(model))
    prior = bits.mT.flatten(1)
    terms = None
    if energy or not has_values(bits):  # its terms cancel, and need float64
        inputs = prior, code.signal, code.lags, code.table
        found = _decode(*inputs, wanted=1 + code.lags.shape[2] * energy, max_log=is_joint)
        extrinsic = found[2][..., 0].to(bits.dtype)
        terms = _energy_terms(model, code, *found, is_joint=is_joint) if energy else None
    else:
        extrinsic = torch.empty_like(prior)
        for frames, signal, lags in model.kept("parity groups", lambda: code.groups(bits.dtype)):
            found = _decode(prior[frames], signal, lags, code.table, wanted=1, max_log=is_joint)
            extrinsic[frames] = found[2][..., 0].to(bits.dtype)
    return extrinsic.unflatten(1, (-1, model.dims)).mT, terms


def _energy_terms(
    model: LinearModel,
    code: _Code,
    llr: Tensor,
    posterior: Tensor,
    extrinsics: Tensor,
    *,
    is_joint: bool,
) -> Tensor:
    agreement = offset = code.signal.new_zeros(())
    for features, beliefs in (code.signal, posterior), (code.lags, code.lags + extrinsics[..., 1:]):
        features = features.flatten(1)
        beliefs = beliefs.flatten(1)
        means = beliefs.sign() if is_joint else torch.tanh(beliefs / 2)
        agreement = agreement + torch.linalg.vecdot(features, means) / 2
        # The trellis weighs each bit's likelier value one, rather than exp(|llr| / 2).
        offset = offset + features.sum(1) / 2 - features.detach().clamp(max=0).sum(1)
    constant = model.received.double().square().sum((1, 2)) / 2 - code.diagonal.sum(1) / 4
    total = trellis.total_weight(llr, code.signal, code.table, max_log=is_joint) + offset
    return constant.unsqueeze(-1) - torch.stack([agreement, total], -1)
