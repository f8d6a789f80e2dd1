"""Equalises users with transform precoding, so that any detector can work on their symbols.

Between its two DFTs such a user has a circulant channel. If its symbols' variances are replaced by
their mean over the OFDM symbol, the Gaussian detector is one small solve for each subcarrier.
"""

import torch
from torch import Tensor

from ..channel.model import LinearModel, by_part, of_parts
from ..channel.observation import Observation
from ..kernels.mapping.op import symbol_moments
from ..kernels.mapping.sites import damp_moments

_LEAST_PRECISION = 1e-12


def symbol_cavity(model: LinearModel, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """As `model.cavity`, but about the symbols before any DFT: their shift and precision.

    With the subcarriers' cavities (s, p), their priors N(m, v), and w = 1 / (1 + v p),

        precision = mean(w p) / mean(w)
        shift = IDFT(w (s - p m)) / mean(w) + precision IDFT(m)
    """
    spreading = model.spreading
    if spreading is None:
        return model.cavity(mean, variance)[:2]
    spread_mean, spread_variance = model.spread(mean, variance)
    shift, precision, _ = model.cavity(spread_mean, spread_variance)
    weights = 1 / (1 + spread_variance * precision)
    weights = weights / model.averaged(weights)
    pull = spreading.despread(of_parts(weights * (shift - precision * spread_mean)))
    precision = model.averaged(weights * precision)
    return by_part(pull) + precision * mean, precision


def despread(model: LinearModel, prior: Tensor, steps: Tensor) -> Observation:
    """Each user's symbols in Gaussian noise, with a chip of their own. The noise is extrinsic.

    Args:
        prior: the LLRs whose symbols are cancelled from each other, [B, K, T*m].
        steps: a row (damping, 1 / temperature) for each sweep of EP, which refits those priors.
    """
    scheme = model.modulation
    mean, variance = symbol_moments(scheme, prior, model.backend)
    site = mean, model.averaged(variance)
    shift, precision = symbol_cavity(model, *site)
    for damping, sharp in steps:
        mean, variance = scheme.tilted(shift * sharp, precision * sharp, prior)
        target = mean, model.averaged(variance)
        site = damp_moments(target, (shift, precision), site, damping)
        shift, precision = symbol_cavity(model, *site)
    precision = precision.clamp(min=_LEAST_PRECISION)
    symbols = of_parts(shift / precision)
    chips = torch.eye(model.users, dtype=symbols.dtype, device=symbols.device)
    return Observation.trusted(
        symbols,
        has_memory=False,
        response=chips[None, ..., None],
        amplitudes=torch.ones_like(model.observation.amplitudes),
        noise_var=2 / precision[:, 0::2],
    )
