"""The numbers by which the kernels tell that a slot needs more than the plain model.

Each record is filled by the file of estimation/pilots that has its twin, and that explains it.
"""

from typing import NamedTuple


class OfOffsets(NamedTuple):
    least_noise: float
    clear_gain: float
    gain_a_coefficient: float
    carrier_gain: float
    gain_a_surprise: float
    usual_surprise: float


class OfDirections(NamedTuple):
    clear_score: float
    harmless_excess: float
    least_free: float
    tiny: float


class OfLoudness(NamedTuple):
    clear_surprise: float
    far_above: float
    doubt: float
    slip: float
    allowance: float
    own_error: float
    finest: float


class OfPaths(NamedTuple):
    harmful_share: float
    over_unresolved: float
    over_stated: float


class OfNearFar(NamedTuple):
    harmful_share: float
    floor_in_noise: float


class OfNarrowing(NamedTuple):
    below_the_floor: float
    fine: float


class Thresholds(NamedTuple):
    offsets: OfOffsets
    directions: OfDirections
    loudness: OfLoudness
    paths: OfPaths
    near_far: OfNearFar
    narrowing: OfNarrowing
