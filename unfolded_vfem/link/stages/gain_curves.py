"""Gains that are piecewise linear in the envelope: y[n] = sum_l x[n - l] g_l(|x[n - l]|).

A curve is its values at the knots 0, STEP, 2 STEP and so on, and stays level beyond the last. The
output is linear in those values, so least squares fits them. Unlike a polynomial, a curve does not
run away at peaks that the fit has never seen.
"""

import torch
from torch import Tensor

STEP = 0.25  # of the envelope, whose mean power is one
KNOTS = 14  # of a fitted curve. A Gaussian signal passes the last in one of 40,000 samples


def through_curves(samples: Tensor, gains: Tensor, first_lag: int) -> Tensor:
    """The output for periodic `samples` [..., T], and `gains` [lags, knots]."""
    position = (samples.abs() / STEP).clamp(max=gains.shape[1] - 1)
    below = position.detach().long()
    share = position - below
    slopes = gains.diff(dim=1, append=gains[:, -1:])
    output = torch.zeros_like(samples)
    for lag, (values, slope) in enumerate(zip(gains, slopes, strict=True), first_lag):
        output = output + (samples * (values.take(below) + slope.take(below) * share)).roll(lag, -1)
    return output


def knot_terms(samples: Tensor) -> Tensor:
    """The output of a curve that is one at a single knot, for each of them: [KNOTS, ...]."""
    position = (samples.abs() / STEP).clamp(max=KNOTS - 1)
    knots = torch.arange(KNOTS, device=samples.device).view(-1, *[1] * samples.dim())
    return samples * (1 - (position - knots).abs()).clamp(min=0)


def curve_precision(size: float, bend: float) -> Tensor:
    """Of a Gaussian prior on one curve, [KNOTS, KNOTS], which carries it on where no samples are.

    Its values have the deviation `size`, and their second differences `bend`.
    """
    identity = torch.eye(KNOTS, dtype=torch.float64)
    bends = identity.diff(2, dim=0)
    return identity / size**2 + bends.mT @ bends / bend**2
