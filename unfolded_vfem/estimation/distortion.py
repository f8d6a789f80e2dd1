"""The belief about what users with amplifiers have put on their subcarriers."""

from ..channel.observation import Observation
from .base import SoftSymbols
from .moments import power


def with_distortion(symbols: SoftSymbols, seen: Observation) -> SoftSymbols:
    """The moments of b + d, where the samples have told d what the `symbols` b leave of them.

    The distortion's own moments are only its prior. With those, an M step would count its variance
    as noise again in each pass, and the estimate would run away.
    """
    if seen.distortion is None:
        return symbols
    mean, variance = seen.distortion
    white = seen.with_error_as_noise()
    channel = white.response
    weights = 1 / white.sample_noise().unsqueeze(2)
    rest = white.received - (channel * symbols.mean.unsqueeze(1)).sum(2)
    shift = variance * (channel.conj() * rest.unsqueeze(2) * weights).sum(1)
    unexplained = (1 - variance * (power(channel) * weights).sum(1)).clamp(min=0)
    return symbols._replace(
        mean=symbols.mean + mean + shift,
        variance=unexplained * (unexplained * symbols.variance + variance),
    )
