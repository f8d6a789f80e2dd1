"""The demodulation reference signal, and the elements that it leaves: 3GPP TS 38.211, 6.4.1.1."""

import math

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


def _group_of(user: Fields, subcarriers: np.ndarray) -> np.ndarray:
    return subcarriers % 2 if user.dmrs_type == 1 else subcarriers % 6 // 2


def data_mask(user: Fields) -> np.ndarray:
    """[S, F] of the carrier, True where the user sends data."""
    subcarriers = np.arange(user.subcarriers)
    is_data = np.zeros((user.slot_symbols, user.subcarriers), bool)
    is_data[user.symbol_range] = np.isin(subcarriers // PRB, user.allocated_prbs)
    is_data[pilot_symbols(user)] &= _group_of(user, subcarriers) >= user.cdm_groups
    return is_data


def identity(user: Fields) -> int:
    return user.cell_id if user.dmrs_id is None else user.dmrs_id


def sequence_key(user: Fields) -> tuple[object, ...]:
    """Equal for users of one allocation whose pilots differ by their ports alone."""
    if user.transform_precoding:
        return tuple(_low_papr_pilots(user, symbol).tobytes() for symbol in pilot_symbols(user))
    return identity(user), user.n_scid


def _gold_pilots(user: Fields, symbol: int) -> np.ndarray:
    """For one CDM group of the whole carrier."""
    groups = CDM_GROUPS[user.dmrs_type]
    skipped = user.carrier_start * PRB // groups  # the sequence starts at common resource block 0
    own = 2 * identity(user)
    number = user.slot_symbols * user.slot + symbol + 1
    seed = ((number * (own + 1) << 17) + own + user.n_scid) % (1 << 31)
    signs = 1 - 2.0 * gold_sequence(seed, 2 * (skipped + user.subcarriers // groups))
    return (signs[0::2] + 1j * signs[1::2])[skipped:] / math.sqrt(2)


def _low_papr_pilots(user: Fields, symbol: int) -> np.ndarray:
    """The same with transform precoding, whose sequence starts with the allocation."""
    symbol -= pilot_symbols(user).index(symbol) % user.dmrs_length  # a double symbol hops once
    number = user.slot_symbols * user.slot + symbol
    by_prb = np.zeros((user.subcarriers // PRB, PRB // 2), complex)
    length = len(user.allocated_prbs) * PRB // 2
    sequence = hopping_sequence(length, identity(user), user.dmrs_hopping, number)
    by_prb[user.allocated_prbs] = sequence.reshape(-1, PRB // 2)
    return by_prb.ravel()


def pilots(user: Fields) -> np.ndarray:
    """Each layer's, [layers, S, F] of the carrier. They take over the unused elements' power."""
    groups = CDM_GROUPS[user.dmrs_type]
    subcarriers = np.arange(user.subcarriers)
    is_allocated = np.isin(subcarriers // PRB, user.allocated_prbs)
    sequence_in = _low_papr_pilots if user.transform_precoding else _gold_pilots
    values = np.zeros((user.layers, user.slot_symbols, user.subcarriers), complex)
    for index, symbol in enumerate(pilot_symbols(user)):
        sequence = sequence_in(user, symbol)
        for layer, port in enumerate(user.ports):
            in_frequency = np.resize([1, -1 if port % 2 else 1], len(sequence))
            in_time = -1 if port >= 2 * groups and index % 2 else 1
            is_own = _group_of(user, subcarriers) == port // 2 % groups
            values[layer, symbol, is_own] = sequence * in_frequency * in_time
    return values * is_allocated * math.sqrt(user.cdm_groups)
