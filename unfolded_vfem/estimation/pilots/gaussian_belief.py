"""The Gaussian belief about a channel's coefficients. expansion.py explains the axes."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels.channel import op, records
from ...kernels.cholesky.op import inverse_root
from ...kernels.library import runs_untaped
from .band_kinds import BandKinds

LARGEST_SYSTEM = 192  # of the kernels; LAPACK is quicker on more rows


def contiguous(values: Tensor) -> Tensor:
    """As a kernel reads it."""
    return (values.resolve_conj() if values.is_conj() else values).contiguous()


def _has_kernel(matrices: Tensor, *more: Tensor) -> bool:
    is_small = matrices.shape[-1] <= LARGEST_SYSTEM
    return matrices.is_complex() and is_small and runs_untaped("auto", matrices, *more)


def add_blocks(matrix: Tensor, blocks: Tensor) -> Tensor:
    """Add the diagonal blocks [..., K, R, R] to `matrix` [..., K R, K R], in place."""
    sizes = blocks.shape[-3:-1]
    split = matrix.view(*matrix.shape[:-2], *sizes, *sizes)
    split.diagonal(0, -4, -2).add_(blocks.movedim(-3, -1))
    return matrix


def diagonal_blocks(gram: Tensor, rank: int) -> Tensor:
    """Each user's block, [..., K, R, R], of the systems' matrices [..., U, n, n]."""
    split = gram.unflatten(-1, (-1, rank)).unflatten(-3, (-1, rank))
    return split.diagonal(0, -4, -2).movedim(-1, -3).flatten(-4, -3)


def trace(matrix: Tensor) -> Tensor:
    return matrix.diagonal(0, -2, -1).real.sum(-1)


def inner(left: Tensor, right: Tensor) -> Tensor:
    """Re sum conj(left) right over all but the frames, [B]."""
    return (_parts(left) * _parts(right)).sum(1)


def _parts(values: Tensor) -> Tensor:
    """All real numbers of each frame, [B, n]."""
    return (torch.view_as_real(values.resolve_conj()) if values.is_complex() else values).flatten(1)


class Prior(NamedTuple):
    """Each user's g is CN(0, covariance), [B, K, R, R]."""

    covariance: Tensor
    precision: Tensor
    log_det: Tensor  # of all users' covariances, [B]

    @classmethod
    def empty(cls, like: Tensor) -> "Prior":
        """For a kernel to fill, with covariances `like` these."""
        log_det = like.new_empty(like.shape[0], dtype=like.dtype.to_real())
        return cls(like.new_empty(like.shape), like.new_empty(like.shape), log_det)

    @classmethod
    def of(cls, covariance: Tensor) -> "Prior":
        if not _has_kernel(covariance):
            return cls.plain(covariance)
        frames, users, rank, _ = covariance.shape
        prior = cls.empty(covariance)._replace(covariance=contiguous(covariance))
        op.complete_prior(prior, users, rank, frames=frames, cost=users * rank**3)
        return prior

    @classmethod
    def plain(cls, covariance: Tensor) -> "Prior":
        root, log_det = inverse_root(covariance.clone())
        return cls(covariance, root.mH @ root, log_det.sum(1))

    def scaled(self, factors: Tensor) -> "Prior":
        """With each user's power multiplied by its factor, [B, K]."""
        log_det = self.log_det + self.covariance.shape[-1] * factors.log().sum(1)
        factors = factors[..., None, None]
        return Prior(self.covariance * factors, self.precision / factors, log_det)


class Evidence(NamedTuple):
    """E sum_t w_t |y_t - a_t g|^2 = energy - 2 Re g' matched + g' gram g, in U separate systems."""

    gram: Tensor  # [B, C, G, U, n, n], or with the D kinds of band in place of C
    matched: Tensor  # [B, C, N, K R]
    energy: Tensor  # [B], over all bands and antennas


def axes_of(evidence: Evidence, users: int, kinds: BandKinds) -> records.Systems:
    _, matrices, groups, systems, _, _ = evidence.gram.shape
    _, bands, antennas, coefficients = evidence.matched.shape
    of_band = kinds.matrix_of_band(matrices)
    rank = coefficients // users
    return records.Systems(bands, antennas, users, rank, matrices, groups, systems, of_band)


def _scatter(mean: Tensor, users: int) -> Tensor:
    by_user = mean.flatten(1, 2).unflatten(-1, (users, -1)).transpose(1, 2)
    return by_user.mT @ by_user.conj()


class Posterior(NamedTuple):
    """The covariances are of the C bands or of their D kinds, as the evidence's `gram` was."""

    mean: Tensor  # [B, C, N, K R]
    root: Tensor  # [B, C or D, G, U, n, n], of each system's covariance root' root
    blocks: Tensor  # each user's covariance, [B, C or D, G, K, R, R]
    log_det: Tensor  # of the covariance over all bands and antennas, [B]
    # Sums over the bands and antennas, [B, K, R, R], of each user's mean mean' and covariance.
    scatter: Tensor
    spread: Tensor

    @classmethod
    def empty(cls, evidence: Evidence, prior: Prior) -> "Posterior":
        """For a kernel to fill."""
        gram = evidence.gram
        by_user = gram.shape[0], *prior.covariance.shape[1:]
        return cls(
            mean=gram.new_empty(evidence.matched.shape),
            root=gram.new_empty(gram.shape),
            blocks=gram.new_empty(*gram.shape[:3], *by_user[1:]),
            log_det=evidence.energy.new_empty(gram.shape[0]),
            scatter=gram.new_empty(by_user),
            spread=gram.new_empty(by_user),
        )

    @classmethod
    def of(cls, evidence: Evidence, prior: Prior, level: Tensor, kinds: BandKinds) -> "Posterior":
        """precision = gram / level + inv(prior), and mean = inv(precision) matched / level."""
        gram, matched, _ = evidence
        frames = len(matched)
        are_alike = len(gram) == len(prior.precision) == len(level) == frames
        if not (are_alike and _has_kernel(gram, matched, prior.precision, level)):
            return cls.plain(evidence, prior, level, kinds)
        evidence = Evidence._make(map(contiguous, evidence))
        prior = Prior._make(map(contiguous, prior))
        solved = records.Solved(evidence, prior, cls.empty(evidence, prior))
        axes = axes_of(evidence, prior.precision.shape[1], kinds)
        cost = math.prod(gram.shape[1:]) * gram.shape[-1]
        op.solve(axes, solved, level.contiguous(), frames=frames, cost=cost)
        return solved.posterior

    @classmethod
    def plain(
        cls, evidence: Evidence, prior: Prior, level: Tensor, kinds: BandKinds
    ) -> "Posterior":
        gram = evidence.gram
        matched = evidence.matched
        users = prior.precision.shape[1]
        groups, systems = gram.shape[2:4]
        scale = level.reciprocal().view(-1, 1, 1, 1)
        precision = prior.precision.unflatten(1, (systems, -1))[:, None, None]
        root, log_det = inverse_root(add_blocks(gram * scale[..., None, None], precision))
        rows = (matched * scale).unflatten(3, (systems, -1)).unflatten(2, (groups, -1))
        roots = kinds.by_band(root)
        whitened = rows.transpose(3, 4) @ roots.mT
        conjugate = whitened.conj() @ roots  # the roots are far larger, and are not conjugated
        mean = conjugate.conj().resolve_conj().transpose(3, 4)
        columns = root.unflatten(-1, (users // systems, -1)).movedim(-2, 4).flatten(3, 4)
        copies = matched.shape[2] // groups
        mean = mean.reshape(matched.shape)
        blocks = columns.mH @ columns
        return cls(
            mean,
            root,
            blocks,
            log_det=-copies * kinds.total(log_det).sum((1, 2)),
            scatter=_scatter(mean, users),
            spread=copies * kinds.total(blocks).sum(1),
        )

    def with_mean(self, mean: Tensor) -> "Posterior":
        return self._replace(mean=mean, scatter=_scatter(mean, self.scatter.shape[1]))

    @property
    def copies(self) -> int:
        """The antennas that share a covariance."""
        return self.mean.shape[2] // self.blocks.shape[2]

    @property
    def draws(self) -> int:
        """How often the prior is drawn from: for each band and antenna."""
        return self.mean.shape[1] * self.mean.shape[2]

    def divergence(self, prior: Prior) -> Tensor:
        """KL(belief || prior) for complex coefficients, [B]. For real ones it is half as much."""
        constant = self.draws * (prior.log_det - self.mean.shape[-1])
        return inner(prior.precision, self.scatter + self.spread) + constant - self.log_det

    def own_residual(
        self, evidence: Evidence, prior: Prior, level: Tensor
    ) -> tuple[Tensor, Tensor]:
        """On the evidence it came from: the misfit of its mean, and the coefficients it fitted."""
        explained = inner(self.mean, evidence.matched)
        explained = explained + level * inner(prior.precision, self.scatter)
        return (evidence.energy - explained).clamp(min=0), self.fitted(prior)

    def fitted(self, prior: Prior) -> Tensor:
        """The number of coefficients that the samples have determined, [B]."""
        return self.draws * self.mean.shape[-1] - inner(prior.precision, self.spread)

    def misfit(self, evidence: Evidence, kinds: BandKinds) -> Tensor:
        """The expectation of the evidence's sum, [B]."""
        groups, systems = evidence.gram.shape[2:4]
        covariance = self.blocks if systems == self.blocks.shape[3] else self.root.mH @ self.root
        rows = self.mean.unflatten(3, (systems, -1)).unflatten(2, (groups, -1)).transpose(3, 4)
        second = rows.mT @ rows.conj() + self.copies * kinds.by_band(covariance)
        linear = 2 * inner(self.mean, evidence.matched)
        quadratic = inner(*torch.broadcast_tensors(kinds.by_band(evidence.gram), second))
        return evidence.energy - linear + quadratic
