"""Moments and free energies of the two families of beliefs."""

from collections.abc import Iterable

from torch import Tensor

from ..channel.model import Cavity, LinearModel
from ..kernels.elementwise.op import soft_bits
from ..kernels.energy.op import bit_divergence, gaussian_terms
from ..kernels.mapping.op import symbol_moments
from .protocol import Belief, Energy, Request


def factorised_energy(model: LinearModel, means: Tensor, prior: Tensor) -> Energy:
    """For independent bits with `means`, against `prior` LLRs; both by dimension."""
    moments = model.square_scheme.moments(means.unbind(2), (1 - means * means).unbind(2))
    return Energy(model.misfit(*moments), bit_divergence(means, prior, model.backend))


def posterior_energy(model: LinearModel, posterior: Tensor, prior: Tensor) -> Energy:
    """The same from LLRs [B, K, T*m], for any constellation."""
    moments = symbol_moments(model.modulation, posterior, model.backend)
    return Energy(
        model.misfit(*model.spread(*moments)),
        bit_divergence(soft_bits(posterior, model.backend)[0], prior, model.backend),
    )


def belief_after(
    extrinsics: Iterable[Tensor], model: LinearModel, prior: Tensor, request: Request
) -> Belief:
    """The last of some sweeps' extrinsic LLRs, with each sweep's `posterior_energy` if asked."""
    energies = []
    for extrinsic in extrinsics:
        if request.energy:
            energies.append(posterior_energy(model, prior + extrinsic, prior))
    return Belief(extrinsic, tuple(energies))


def gaussian_energy(model: LinearModel, mean: Tensor, variance: Tensor, cavity: Cavity) -> Energy:
    """For the exact posterior of a Gaussian prior, whose marginals follow from the cavities."""
    shift, precision, log_det = cavity
    moved, explained, distance = gaussian_terms(
        mean, variance, shift, precision, backend=model.backend
    )
    misfit = model.misfit(moved) + explained / 2
    return Energy(misfit, (distance - explained + log_det.sum((1, 2))) / 2)
