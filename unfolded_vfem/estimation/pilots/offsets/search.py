"""The evidence for one user's ramps, with its channel integrated out, and the search over them."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ....kernels.cholesky.op import inverse_root
from ...moments import energy
from ..channel_belief import ChannelFit
from ..gaussian_belief import Prior, diagonal_blocks, trace
from ..grid_expansion import GridExpansion
from .ramps import Ramps, from_middle, phasors
from .tables import NEIGHBOURS, Axis, Rows

# Of a user's power. Below this the search would chase what the expansion's tolerance leaves out.
LEAST_NOISE = 3e-3


def peak(scores: Tensor) -> Tensor:
    """Where a parabola through the best of the inner `scores` peaks, in steps from the middle."""
    best = scores[..., 1:-1].argmax(-1, keepdim=True)
    before, top, after = scores.gather(-1, best + torch.arange(3, device=best.device)).unbind(-1)
    bend = 2 * top - before - after
    is_peak = bend > 0
    part = ((after - before) / (2 * bend.where(is_peak, 1))).where(is_peak, 0)
    return best[..., 0] + part.clamp(-0.5, 0.5) - (scores.shape[-1] - 3) / 2


class UserSamples(NamedTuple):
    """Each user's samples on some symbols, with the other users' signals taken out."""

    rows: Rows
    matched: Tensor  # weight conj(sent) samples, [B, C, K, N, S, F]
    channel: Tensor | None  # the fit's, with its ramps, in the same shape

    @classmethod
    def of(
        cls, fit: ChannelFit, expansion: GridExpansion, sent: Tensor, rows: Rows, *, cancel: bool
    ) -> "UserSamples":
        """For the symbols' means `sent`, [B or 1, C, K, T].

        Users who share no place need not `cancel` each other, and then get no `channel`.
        """
        belief = fit.belief
        on_rows = partial(rows.of, shape=expansion.shape)
        sent = on_rows(sent).unsqueeze(3)
        samples = belief.noise.turned(on_rows(belief.samples).flatten(3))
        samples = samples.unflatten(-1, sent.shape[-2:]).unsqueeze(2)
        channel = None
        if cancel:
            by_user = belief.posterior.mean.unflatten(-1, (expansion.users, -1)).transpose(2, 3)
            channel = (by_user @ on_rows(expansion.basis).flatten(1)).unflatten(-1, sent.shape[-2:])
            if belief.ramps is not None:
                factors = belief.ramps.factors(expansion.shape[1], rows.numbers)
                channel = channel * factors[:, None, :, None]
            signals = channel * sent
            samples = signals + (samples - signals.sum(2, keepdim=True))
        weights = on_rows(fit.fitted.weights).unsqueeze(2)
        return cls(rows, samples * (sent.conj() * weights), channel)

    def correlations(self) -> Tensor:
        """With the channel, in each of the rows, [B, K, S]."""
        assert self.channel is not None
        return (self.matched * self.channel.conj()).sum((1, 3, 5))


class RampEvidence(NamedTuple):
    """Of each user's ramps, [B, K] in nats."""

    of_both: Tensor  # their log-likelihood over that of no ramps
    of_carrier: Tensor  # the same over that of the delay alone
    surprise: Tensor  # g' inv(P) g of the channel that they leave
    freedom: Tensor  # the coefficients that the samples determine, and so the mean surprise


class RampSearch:
    """Scores ramps on `UserSamples`, for each user on its own.

    With z = U' conj(ramp) matched / s2, the log-likelihood of a ramp is, up to a constant,

        z' inv(gram / s2 + inv(P)) z

    summed over the antennas and bands. P is a prior that has not adapted to the slot, since an
    adapted one has taken in a part of the ramp.
    """

    def __init__(
        self, fit: ChannelFit, expansion: GridExpansion, prior: Prior, samples: UserSamples
    ) -> None:
        self.expansion = expansion
        self.tables = expansion.offset_tables
        self.matched = samples.matched
        self.rows = samples.rows
        self.prior = prior
        self.weights = fit.fitted.weights
        noise = fit.belief.noise.level.unsqueeze(-1)
        self.level = torch.maximum(noise, LEAST_NOISE * trace(prior.covariance))  # [B, K]
        scale = self.level.reciprocal()[:, None, :, None, None, None]
        grams = diagonal_blocks(fit.fitted.evidence.gram, expansion.rank).transpose(2, 3)
        precision = grams * scale + prior.precision[:, None, :, None]
        self.distinct_roots, _ = inverse_root(precision.contiguous())
        self.root = expansion.kinds.by_band(self.distinct_roots)  # [B, C, K, G, R, R]

    def _whitened(self, sums: Tensor) -> Tensor:
        """[B, C, K, G, M N / G, R], from sums with each pair of vectors, [B, C, K, N, M, r r]."""
        kept = sums.index_select(-1, self.expansion.pair_entries)
        return kept.unflatten(3, (self.root.shape[3], -1)).flatten(4, 5) @ self.root.mT

    def _scores(self, sums: Tensor) -> Tensor:
        """[B, K, M], in nats."""
        energies = energy(self._whitened(sums)).view(sums.shape[:-1]).sum((1, 3))
        return energies / self.level.square().unsqueeze(-1)

    def _undone(self, ramps: Ramps) -> Tensor:
        factors = ramps.factors(self.expansion.shape[1], self.rows.numbers)
        return self.matched * factors.conj()[:, None, :, None]

    def evidence(self, ramps: Ramps) -> RampEvidence:
        """For ramps without wander."""
        time = self.rows.time.vectors
        frequency = self.tables.frequency.vectors
        in_time = ramps.in_time()[..., self.rows.numbers].conj().unsqueeze(-1) * time
        in_frequency = ramps.in_frequency(len(frequency)).conj().unsqueeze(-1) * frequency
        plain = self.matched @ frequency
        delayed = (self.matched.flatten(3, 4) @ in_frequency.unsqueeze(1)).view(plain.shape)
        turned = in_time.mT[:, None, :, None] @ delayed
        sums = torch.stack([time.mT @ plain, time.mT @ delayed, turned], -3).flatten(-2)
        of_none, of_delay, of_both = self._scores(sums).unbind(-1)
        surprise = self._surprise(sums[..., -1:, :])
        return RampEvidence(of_both - of_none, of_both - of_delay, surprise, self._freedom())

    def _surprise(self, sums: Tensor) -> Tensor:
        means = (self._whitened(sums).conj() @ self.root).conj().transpose(1, 2).flatten(2, 4)
        weighted = means @ self.prior.precision.mT
        return (means.conj() * weighted).real.sum((2, 3)) / self.level.square()

    def _freedom(self) -> Tensor:
        _, bands, _, antennas, *_ = self.matched.shape
        roots = self.distinct_roots
        covariance = self.expansion.kinds.total(roots.mH @ roots).mean(2)
        left_open = (self.prior.precision.conj() * covariance).real.sum((-2, -1))
        return antennas * (bands * self.expansion.rank - left_open)

    def anywhere(self, ramps: Ramps) -> Ramps:
        """With the slopes, of all in range, that put the most power where the prior expects it."""
        candidates = self.tables.candidates
        filters = candidates.time_filters
        by_delay = self.matched[..., : filters.shape[1], :] @ candidates.delay_bins
        # By their whitened energy. A noise that was estimated without the ramps holds the signal.
        by_delay = by_delay * self.weights.mean((1, 3)).rsqrt()[:, None, None, :, None, None]
        spectra = filters @ by_delay.permute(4, 0, 2, 5, 1, 3).flatten(1)
        draws = by_delay.shape[1] * by_delay.shape[3]
        spectrum = energy(
            spectra.view(len(filters), -1, self.expansion.users, by_delay.shape[5], draws)
        )
        scores = spectrum.movedim(0, 2) @ candidates.profiles  # [B, K, carriers, delays]
        inner = scores[..., 1:-1, 1:-1]
        carrier = inner.amax(-1).argmax(-1) + 1
        delay = inner.amax(-2).argmax(-1) + 1
        over_carriers = scores.take_along_dim(delay[..., None, None], -1)[..., 0]
        over_delays = scores.take_along_dim(carrier[..., None, None], -2)[..., 0, :]
        return ramps._replace(
            per_subcarrier=peak(over_delays) * candidates.frequency_step,
            per_symbol=peak(over_carriers) * candidates.time_step,
        )

    def with_better_delay(self, ramps: Ramps) -> Ramps:
        axis = self.tables.frequency
        by_time = self._undone(ramps).mT @ self.rows.time.vectors
        sums = torch.einsum("...fi,mfj->...mij", by_time, axis.shifted)
        return ramps._replace(per_subcarrier=ramps.per_subcarrier + self._shift(sums, axis))

    def with_best_delay(self, ramps: Ramps, slopes: Tensor) -> Ramps:
        """The likeliest of these `slopes`, [M]. Unlike `anywhere`, it minds a weak path too."""
        width = self.expansion.shape[1]
        level = ramps._replace(per_subcarrier=torch.zeros_like(ramps.per_subcarrier))
        by_time = self._undone(level).mT @ self.rows.time.vectors
        undoing = phasors(-slopes.unsqueeze(-1) * from_middle(width, slopes)).unsqueeze(-1)
        shifted = undoing * self.tables.frequency.vectors
        scores = self._scores(torch.einsum("...fi,mfj->...mij", by_time, shifted).flatten(-2))
        return ramps._replace(per_subcarrier=slopes[scores.argmax(-1)])

    def with_better_carrier(self, ramps: Ramps) -> Ramps:
        axis = self.rows.time
        by_frequency = self._undone(ramps) @ self.tables.frequency.vectors
        sums = torch.einsum("...sj,msi->...mij", by_frequency, axis.shifted)
        return ramps._replace(per_symbol=ramps.per_symbol + self._shift(sums, axis))

    def _shift(self, sums: Tensor, axis: Axis) -> Tensor:
        """The best of the axis's shifts. Each pays a little, so that flat scores give none."""
        scores = self._scores(sums.flatten(-2))
        toll = 0.01 + 1e-6 * scores[..., NEIGHBOURS, None].detach()
        return peak(scores - toll * from_middle(scores.shape[-1], scores).square()) * axis.step
