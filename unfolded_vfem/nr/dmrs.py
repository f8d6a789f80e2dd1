"""The demodulation reference signal, and the elements that it leaves: 3GPP TS 38.211, 6.4.1.1."""

import math
from functools import lru_cache

import numpy as np

from ..channel.grid import PRB
from .fields import Fields
from .gold import gold_sequence
from .low_papr import hopping_sequence

CDM_GROUPS = {1: 2, 2: 3}  # by the DMRS type
# Tables 6.4.1.1.3-3 and -4, by the mapping type and the DMRS's length. From each duration on, the
# further positions when one, two or three are asked for.
_FURTHER: dict[tuple[str, int], dict[int, list[tuple[int, ...]]]] = {
    ("A", 1): {
        8: [(7,)],
        10: [(9,), (6, 9)],
        12: [(9,), (6, 9), (5, 8, 11)],
        13: [(11,), (7, 11), (5, 8, 11)],
    },
    ("B", 1): {
        5: [(4,)],
        8: [(6,), (3, 6)],
        10: [(8,), (4, 8), (3, 6, 9)],
        12: [(10,), (5, 10), (3, 6, 9)],
    },
    ("A", 2): {10: [(8,)], 13: [(10,)]},
    ("B", 2): {8: [(5,)], 10: [(7,)], 12: [(9,)]},
}


def pilot_symbols(user: Fields) -> list[int]:
    """Counted from the slot's start."""
    rows = user.symbol_range
    origin = 0 if user.mapping == "A" else rows.start
    table = _FURTHER[user.mapping, user.dmrs_length]
    durations = [least for least in table if least <= rows.stop - origin]
    choices = [(), *(table[durations[-1]] if durations else [])]
    further = choices[min(user.dmrs_additional, len(choices) - 1)]
    first = user.dmrs_position if user.mapping == "A" else 0
    return [origin + at + lag for at in (first, *further) for lag in range(user.dmrs_length)]


def has_one_position(user: Fields) -> bool:
    """Whether its DMRS is a single or a double symbol, which cannot show a change over time."""
    return len(pilot_symbols(user)) == user.dmrs_length


def allowed_ports(user: Fields) -> list[int]:
    """Those in the CDM groups that carry no data."""
    groups = CDM_GROUPS[user.dmrs_type]
    ports = range(2 * groups * user.dmrs_length)
    return [port for port in ports if port // 2 % groups < user.cdm_groups]


def _groups_in_prb(user: Fields) -> np.ndarray:
    """The CDM group of each subcarrier of a resource block."""
    subcarriers = np.arange(PRB)
    return subcarriers % 2 if user.dmrs_type == 1 else subcarriers % 6 // 2


def _on_carrier(user: Fields, by_prb: np.ndarray) -> np.ndarray:
    """From [..., 1 or its PRBs, 12] to [..., F], with zeros off its allocation."""
    leading = by_prb.shape[:-2]
    whole = np.zeros((*leading, user.subcarriers // PRB, PRB), by_prb.dtype)
    whole[..., user.allocated_prbs, :] = by_prb
    return whole.reshape(*leading, -1)


def data_in_prb(user: Fields) -> np.ndarray:
    """[S, 12], True where the user sends data in each of its resource blocks."""
    is_data = np.zeros((user.slot_symbols, PRB), bool)
    is_data[user.symbol_range] = True
    is_data[pilot_symbols(user)] &= _groups_in_prb(user) >= user.cdm_groups
    return is_data


def data_mask(user: Fields) -> np.ndarray:
    """The same for the carrier, [S, F]."""
    return _on_carrier(user, data_in_prb(user)[:, None])


def data_elements(user: Fields) -> int:
    """Of each layer."""
    unused = len(pilot_symbols(user)) * user.cdm_groups * PRB // CDM_GROUPS[user.dmrs_type]
    return (len(user.symbol_range) * PRB - unused) * len(user.allocated_prbs)


def identity(user: Fields) -> int:
    return user.cell_id if user.dmrs_id is None else user.dmrs_id


def sequence_key(user: Fields) -> tuple[object, ...]:
    """Equal for users of one allocation whose pilots differ by their ports alone."""
    if user.transform_precoding:
        return tuple(_low_papr_pilots(user, symbol).tobytes() for symbol in pilot_symbols(user))
    return identity(user), user.n_scid


@lru_cache(maxsize=256)
def _gold_values(seed: int, count: int) -> np.ndarray:
    """All grants of a slot have the same, as a rule."""
    return (1 - 2.0 * gold_sequence(seed, 2 * count)).view(complex) / math.sqrt(2)


def _gold_pilots(user: Fields, symbol: int) -> np.ndarray:
    """For one CDM group of each of its resource blocks."""
    own = 2 * identity(user)
    number = user.slot_symbols * user.slot + symbol + 1
    seed = ((number * (own + 1) << 17) + own + user.n_scid) % (1 << 31)
    in_prb = PRB // CDM_GROUPS[user.dmrs_type]
    skipped = user.carrier_start * in_prb  # the sequence starts at common resource block 0
    values = _gold_values(seed, skipped + user.subcarriers // PRB * in_prb)
    return values[skipped:].reshape(-1, in_prb)[user.allocated_prbs]


def _low_papr_pilots(user: Fields, symbol: int) -> np.ndarray:
    """The same with transform precoding, whose sequence starts with the allocation."""
    symbol -= pilot_symbols(user).index(symbol) % user.dmrs_length  # a double symbol hops once
    number = user.slot_symbols * user.slot + symbol
    length = len(user.allocated_prbs) * PRB // 2
    return hopping_sequence(length, identity(user), user.dmrs_hopping, number).reshape(-1, PRB // 2)


def _places_in_group(user: Fields) -> np.ndarray:
    """Which of its CDM group's subcarriers each of a resource block's is."""
    subcarriers = np.arange(PRB)
    return subcarriers // 2 if user.dmrs_type == 1 else subcarriers // 6 * 2 + subcarriers % 2


def sequence(user: Fields) -> np.ndarray:
    """The factor of unit size that all its layers' pilots share, [DMRS symbols, its PRBs, 12]."""
    of_symbol = _low_papr_pilots if user.transform_precoding else _gold_pilots
    by_group = np.stack([of_symbol(user, symbol) for symbol in pilot_symbols(user)])
    return by_group[..., _places_in_group(user)]


def covers(user: Fields) -> np.ndarray:
    """The other factor, [layers, DMRS symbols, 1, 12]. It takes over the unused elements' power."""
    groups = CDM_GROUPS[user.dmrs_type]
    ports = np.reshape(user.ports, (-1, 1, 1, 1))
    symbols = np.arange(len(pilot_symbols(user))).reshape(-1, 1, 1)
    in_frequency = (-1) ** (ports * _places_in_group(user))
    in_time = (-1) ** ((ports >= 2 * groups) * symbols)
    is_own = _groups_in_prb(user) == ports // 2 % groups
    return is_own * in_frequency * in_time * math.sqrt(user.cdm_groups)


def in_slot(user: Fields, values: np.ndarray) -> np.ndarray:
    """From [layers, DMRS symbols, 1 or its PRBs, 12] to [layers, S, F] of the carrier."""
    whole = np.zeros((len(values), user.slot_symbols, user.subcarriers), complex)
    whole[:, pilot_symbols(user)] = _on_carrier(user, values)
    return whole


def pilots(user: Fields) -> np.ndarray:
    """Each layer's, [layers, S, F] of the carrier."""
    return in_slot(user, covers(user) * sequence(user))
