"""The exact equaliser of BPSK and QPSK, on the kernel of the convolutional codes.

With x_i = c s_i, the log-likelihood is a constant plus c sum_i y_i s_i - c^2 sum_(i > j) J_ij s_i
s_j, for y = H'r and J = H'H (Ungerboeck's form). s_i s_(i - l) is the output of the generator 1 +
D^l, so this is the decoding of a code whose LLRs are y and the band of J.
"""

from typing import NamedTuple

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


class _Group(NamedTuple):
    """Frames that are decoded in one precision."""

    frames: Tensor | slice
    signal: Tensor
    lags: Tensor


class _Decoded(NamedTuple):
    llr: Tensor  # of the coded bits, [B, T D, width]
    posterior: Tensor  # [B, T D]
    extrinsics: Tensor  # of the first coded bits, [B, T D, wanted]


class _Code(NamedTuple):
    """The LLRs that the channel gives, in float64, and the trellis."""

    signal: Tensor  # [B, T D]
    lags: Tensor  # [B, T D, width - 1]
    diagonal: Tensor  # [B, T D]
    table: Tensor
    largest: Tensor  # that an extrinsic can be, [B]

    @classmethod
    def of(cls, model: LinearModel) -> "_Code":
        scheme = model.square_scheme
        band, matched = model.equations()
        band = band * (-2 * scheme.scale**2)
        diagonal, *lags = _couplings(band, model.times)
        generators = [1, *(1 | 1 << lag for lag in range(1, len(lags) + 1))]
        table = shift_register_table(
            len(lags), 1, generators, starts_in_zero=True, ends_in_zero=False
        )
        signal = 2 * scheme.scale * matched.mT.flatten(1)
        largest = signal.abs().amax(1) + 2 * band.abs().amax(1).sum((1, 2))
        return cls(signal, torch.stack(lags, -1), diagonal, table, largest)

    def groups(self, dtype: torch.dtype) -> list[_Group]:
        """In `dtype` where no extrinsic can saturate, and else in float64."""
        fits = self.largest < llr_limit(dtype)
        if fits.all():
            return [self.group(slice(None), dtype)]
        if not fits.any():
            return [self.group(slice(None), torch.float64)]
        return [self.group(fits, dtype), self.group(~fits, torch.float64)]

    def group(self, frames: Tensor | slice, dtype: torch.dtype) -> _Group:
        return _Group(frames, self.signal[frames].to(dtype), self.lags[frames].to(dtype))


def _decode(prior: Tensor, group: _Group, table: Tensor, *, wanted: int, max_log: bool) -> _Decoded:
    # The prior is the first coded bit, so that its extrinsic is there even if it is infinite.
    first = prior[group.frames].unsqueeze(-1).to(group.lags.dtype)
    llr = torch.cat([first, group.lags], -1)
    steps = group.signal.shape[1]
    posterior, extrinsics = trellis.decode(
        llr, group.signal, table, steps, wanted=wanted, max_log=max_log, backend="auto"
    )
    return _Decoded(llr, posterior, extrinsics)


def equalise(
    model: LinearModel, bits: Tensor, *, is_joint: bool, energy: bool
) -> tuple[Tensor, Tensor | None]:
    """As `trellis_equaliser.equalise`."""
    code = model.kept("parity code", lambda: _Code.of(model))
    prior = bits.mT.flatten(1)
    terms = None
    if energy or not has_values(bits):  # its terms cancel, and need float64
        wanted = 1 + code.lags.shape[2] if energy else 1
        whole = code.group(slice(None), torch.float64)
        decoded = _decode(prior, whole, code.table, wanted=wanted, max_log=is_joint)
        extrinsic = decoded.extrinsics[..., 0].to(bits.dtype)
        if energy:
            terms = _energy_terms(model, code, decoded, is_joint=is_joint)
    else:
        extrinsic = torch.empty_like(prior)
        for group in model.kept("parity groups", lambda: code.groups(bits.dtype)):
            decoded = _decode(prior, group, code.table, wanted=1, max_log=is_joint)
            extrinsic[group.frames] = decoded.extrinsics[..., 0].to(bits.dtype)
    return extrinsic.unflatten(1, (-1, model.dims)).mT, terms


def _energy_terms(model: LinearModel, code: _Code, decoded: _Decoded, *, is_joint: bool) -> Tensor:
    lag_beliefs = code.lags + decoded.extrinsics[..., 1:]
    agreement = offset = code.signal.new_zeros(())
    for features, beliefs in (code.signal, decoded.posterior), (code.lags, lag_beliefs):
        features = features.flatten(1)
        beliefs = beliefs.flatten(1)
        means = beliefs.sign() if is_joint else torch.tanh(beliefs / 2)
        agreement = agreement + torch.linalg.vecdot(features, means) / 2
        # The trellis weighs each bit's likelier value one, rather than exp(|llr| / 2).
        offset = offset + features.sum(1) / 2 - features.detach().clamp(max=0).sum(1)
    constant = model.received.double().square().sum((1, 2)) / 2 - code.diagonal.sum(1) / 4
    total = trellis.total_weight(decoded.llr, code.signal, code.table, max_log=is_joint) + offset
    return constant.unsqueeze(-1) - torch.stack([agreement, total], -1)
