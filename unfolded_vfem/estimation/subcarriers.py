"""The belief about what users with transform precoding have put on their subcarriers."""

from ..channel.observation import Observation
from .base import SoftSymbols
from .moments import power

_TURNS = 6  # of the search for the Gaussian prior's variance


def on_subcarriers(symbols: SoftSymbols, seen: Observation) -> SoftSymbols:
    """The means pass through the DFT. The variances keep their sum, but not their places.

    An equaliser errs where the channel fades, so even variances would overstate the residual many
    times. They follow a Gaussian posterior instead, v / (1 + v |h|^2 / noise_var), with the v that
    gives their sum.
    """
    spreading = seen.spreading
    if spreading is None:
        return symbols
    precision = (power(seen.scaled_response()) / seen.sample_noise().unsqueeze(2)).sum(1)
    wanted = spreading.averaged(symbols.variance)
    prior_variance = wanted
    for _ in range(_TURNS):
        shares = 1 / (1 + prior_variance * precision)
        prior_variance = wanted / spreading.averaged(shares)
    return symbols._replace(mean=spreading.spread(symbols.mean), variance=prior_variance * shares)
