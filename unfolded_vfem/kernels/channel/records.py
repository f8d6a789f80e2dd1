"""The kernels' arguments. Outside a kernel they hold tensors and numbers, and inside pointers.

All tensors are contiguous.
"""

from typing import Any, NamedTuple


class Band(NamedTuple):
    """A grid's expansion: C bands of S symbols by F subcarriers, and K users with R vectors."""

    bands: Any
    symbols: Any
    width: Any
    users: Any
    rank: Any
    times: Any  # r, the time vectors
    frequencies: Any  # the frequency vectors
    products: Any  # Q, their pairs that are kept
    data_count: Any
    pilot_count: Any
    used_count: Any  # of the places with data or pilots
    sources: Any  # each place's number among the data's and then the pilots' samples, [C, S F]
    is_used: Any  # [C, S F]
    pilots: Any  # [C, K, S F]
    pair_entries: Any  # [R]
    time: Any  # conjugated, [S, r]
    frequency: Any  # conjugated, [F, frequencies]
    basis_by_time: Any  # [R, r F]
    used_products: Any  # by each time vector: the Gram matrix reads only so many of the Q, [r]
    in_frequency_rows: Any  # `in_frequency`, transposed
    in_time: Any  # these are the fields of `BasisProducts`
    in_frequency: Any
    gram_places: Any
    gram_signs: Any
    covariance_places: Any
    covariance_counts: Any


class PilotRows(NamedTuple):
    """The symbols that have pilots."""

    rows: Any
    numbers: Any
    time: Any  # conjugated, [rows, r]
    basis: Any  # [R, rows F]
    counted: Any  # [C, rows F]
    most: Any  # P, the pilots of the fullest band
    places: Any  # [C, P]
    shares: Any  # [C, K, P]
    grams: Any  # [D, U, n, n]


class Candidates(NamedTuple):
    """Those of the first search for offsets."""

    carriers: Any
    time_filters: Any  # [carriers, rows]
    time_step: Any
    bins: Any
    delay_bins: Any  # [F, bins]
    delays: Any
    profile_step: Any  # from one user's profiles to the next one's: 0 or 1
    profiles: Any  # [1 or K, bins, delays]
    frequency_step: Any


class Paths(NamedTuple):
    """What the look for a path outside the prior needs."""

    transform: Any  # onto twice as many delays as there are subcarriers, [F, 2 F]
    is_full: Any  # the rows that count, [C, K, rows]
    limits: Any  # the most that noise puts into one delay, over the mean: [K]


class Tables(NamedTuple):
    band: Band
    pilots: PilotRows
    candidates: Candidates
    paths: Paths


class Systems(NamedTuple):
    """The axes of an evidence's matrices, [B, D, G, U, n, n], and of its sums, [B, C, N, K R]."""

    bands: Any
    antennas: Any
    users: Any
    rank: Any
    kinds: Any
    groups: Any
    systems: Any
    kind_of_band: Any  # [C]

    @property
    def size(self) -> Any:
        return self.users * self.rank // self.systems

    @property
    def draws(self) -> Any:
        return self.bands * self.antennas


# The records of these names in gaussian_belief.py, which lies above this package.
Prior = Any
Evidence = Any
Posterior = Any


class Solved(NamedTuple):
    """What one solve reads and writes."""

    evidence: Evidence
    prior: Prior
    posterior: Posterior


class NoiseRule(NamedTuple):
    """A model of white noise. Its flags are whole numbers, so that all share their kernels."""

    fitted_turns: Any = 0  # a bit for each turn on the pilots after which the level is fitted
    is_floored: Any = 0
    is_raised: Any = 0  # the floor is at least the first guess
    follows_data: Any = 0


class Heard(NamedTuple):
    data: Any  # [B, N, Td]
    pilots: Any  # [B, N, all pilots]
    has_noise: Any
    noise_var: Any  # [B]
    shape: Any  # of the prior, [B, K, R, R]
    least_power: Any


class Opening(NamedTuple):
    unit: Any  # [B]
    samples: Any  # [B, C, N, S F]
    powers: Any  # [B, K]
    prior: Prior
    evidence: Evidence  # of the pilots


class Floor(NamedTuple):
    """The fields of `Resolution`."""

    dropped: Any
    rounding: Any


class Turns(NamedTuple):
    """What the turns on the pilots start from."""

    count: Any
    adapts: Any
    rule: NoiseRule
    least_power: Any
    counted: Any  # the samples
    shape: Any  # [B, K, R, R]
    powers: Any
    prior: Prior
    weight: Any
    level: Any
    floor: Floor


class Turned(NamedTuple):
    """What they give beside their last solve."""

    centre: Prior
    level: Any
    least_level: Any


class Symbols(NamedTuple):
    """The moments of the data, [B, K, Td]."""

    mean: Any
    variance: Any


class Refit(NamedTuple):
    """What a fit to the data starts from."""

    adapts: Any
    rule: NoiseRule
    suspect_misfit: Any
    samples: Any
    symbols: Symbols
    unit: Any
    noise_var: Any
    least_level: Any
    pilot_level: Any
    centre: Any  # its covariance
    weight: Any
    prior: Prior
    scatter: Any
    spread: Any


class Refitted(NamedTuple):
    """What it gives beside its solve. Each is [B]."""

    solved_level: Any
    level: Any  # after the solve
    is_suspect: Any  # of offsets


class Believed(NamedTuple):
    """Of a belief, what the estimates on the data's places follow from."""

    unit: Any
    level: Any
    centre: Any  # its covariance
    dropped: Any
    mean: Any
    blocks: Any


class OnData(NamedTuple):
    response: Any  # [B, N, K, Td]
    variance: Any  # of its error, [B, 1, Td]
    noise_var: Any  # [B]


class Screened(NamedTuple):
    """A fit to the pilots, beside its solve."""

    has_noise: Any
    noise_var: Any  # the caller's
    shares_pilots: Any
    unit: Any
    samples: Any
    level: Any
    least_level: Any
    stated_level: Any
    counted: Any
    digamma: Any  # of the number of antennas
    floor: Floor
    first_powers: Any
    first_prior: Prior
    centre: Any  # its covariance


class Leftovers(NamedTuple):
    """A fit to the data, as far as the signs of a disturbance need it."""

    received: Any  # [B, N, Td]
    response: Any
    symbols: Symbols
    earlier_variance: Any  # of the channel's error, [B, 1, Td]
    unit: Any
    pilot_level: Any
    floor: Floor
    centre: Any
