"""The LDPC code of 5G NR: 3GPP TS 38.212, 5.2.2, 5.3.2 and 5.4.2, for one code block."""

import warnings
from functools import cache, lru_cache
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...support.limits import MAX_CODE_BITS
from ...support.messages import count_within
from .matrix import BlockMatrix

_SETS = (2, 3, 5, 7, 9, 11, 13, 15)  # a lifting size is one of these times a power of two
LIFTINGS = dict(
    sorted((a << j, index) for index, a in enumerate(_SETS) for j in range(8) if a << j <= 384)
)
LONGEST_BLOCK = {1: 8448, 2: 3840}  # by the base graph
_CRC_BITS = 16
_LONGEST_WITH_CRC = 3824  # longer payloads have a CRC of 24 bits
CORE_ROWS = 4  # each later row has a parity column of its own


class _Graph(NamedTuple):
    columns: int
    message_columns: int
    starts: tuple[int, ...]  # of the redundancy versions in the circular buffer, in blocks


GRAPHS = {1: _Graph(68, 22, (0, 17, 33, 56)), 2: _Graph(52, 10, (0, 13, 25, 43))}


class Block(NamedTuple):
    matrix: BlockMatrix  # without the rows whose own parity bits are never sent
    sent: np.ndarray  # the column of each coded bit
    base_graph: int

    @property
    def message_bits(self) -> int:
        """With the fillers. They are the matrix's first columns."""
        return GRAPHS[self.base_graph].message_columns * self.matrix.lifting


@cache
def _shifts() -> np.ndarray:
    return np.loadtxt(Path(__file__).with_name("nr_base_graphs.txt"), int)


@cache
def _rows(base_graph: int) -> list[np.ndarray]:
    """Each one's entries: a column, and its shift in each set of lifting sizes."""
    table = _shifts()[_shifts()[:, 0] == base_graph]
    return [table[table[:, 1] == row, 2:] for row in np.unique(table[:, 1])]


@cache
def check_degrees(base_graph: int) -> tuple[int, ...]:
    return tuple(sorted(set(map(len, _rows(base_graph)))))


@lru_cache(maxsize=256)
def _matrix(base_graph: int, size: int, columns: tuple[int, ...]) -> BlockMatrix:
    """Of these block columns, and the rows whose own parity bits they hold."""
    first_parity = GRAPHS[base_graph].message_columns
    rows = [_rows(base_graph)[column - first_parity] for column in columns[first_parity:]]
    table = np.concatenate(rows)
    shifts = table[:, 1 + LIFTINGS[size]] % size
    entries = iter((np.searchsorted(columns, table[:, 0]) * size + shifts).tolist())
    return BlockMatrix(size, len(columns), tuple(tuple(islice(entries, len(x))) for x in rows))


def _used_columns(info_bits: int, base_graph: int) -> int:
    """The standard's K_b."""
    if base_graph == 1:
        return 22
    for most_bits, columns in (192, 6), (560, 8), (640, 9):
        if info_bits <= most_bits:
            return columns
    return 10


@lru_cache(maxsize=1024)
def lifting_size(info_bits: int, base_graph: int) -> int:
    columns = _used_columns(info_bits, base_graph)
    return next(size for size in LIFTINGS if columns * size >= info_bits)


def standard_base_graph(bits: int, rate: float) -> int:
    """For a payload of so many `bits`, without its CRC, and the MCS's target `rate`."""
    is_small = bits <= 292 or (bits <= 3824 and rate <= 0.67)
    return 2 if is_small or rate <= 0.25 else 1


def _base_graph(info_bits: int, rate: float) -> int:
    """For one code block, which cannot be segmented to fit graph 2."""
    return standard_base_graph(info_bits, rate) if info_bits <= LONGEST_BLOCK[2] else 1


def _usual_graph(info_bits: int, coded_bits: int) -> int:
    """Chosen for `info_bits`, although the standard chooses before it adds the CRC."""
    number = _base_graph(info_bits, info_bits / coded_bits)
    payload = info_bits - _CRC_BITS
    if 0 < payload <= _LONGEST_WITH_CRC and _base_graph(payload, payload / coded_bits) != number:
        warnings.warn(
            f"{info_bits} information bits get base graph {number}. If they are a payload of "
            f"{payload} bits and its CRC, the standard uses graph {3 - number}; pass base_graph=1 "
            "or 2 to LDPCCode.nr to choose",
            stacklevel=4,
        )
    return number


def nr_block(
    info_bits: int,
    coded_bits: int,
    bits_per_symbol: int,
    redundancy_version: int,
    base_graph: int | None,
) -> Block:
    count_within("coded_bits", coded_bits, 1, MAX_CODE_BITS)
    longest = LONGEST_BLOCK[2 if base_graph == 2 else 1]
    count_within("info_bits of one NR code block", info_bits, 1, longest)
    count_within("redundancy_version", redundancy_version, 0, 3)
    if coded_bits % count_within("bits_per_symbol", bits_per_symbol, 1, 16):
        raise ValueError(
            f"{coded_bits} coded bits do not fill whole symbols of {bits_per_symbol} bits"
        )
    number = _usual_graph(info_bits, coded_bits) if base_graph is None else base_graph
    graph = GRAPHS[count_within("base_graph", number, 1, 2)]
    size = lifting_size(info_bits, number)
    buffer = np.roll(
        np.arange(2 * size, graph.columns * size), -graph.starts[redundancy_version] * size
    )
    is_filler = (buffer >= info_bits) & (buffer < graph.message_columns * size)
    sent = np.resize(buffer[~is_filler], coded_bits).reshape(bits_per_symbol, -1).T.ravel()
    columns = sent // size
    is_kept = np.arange(graph.columns) < graph.message_columns + CORE_ROWS
    is_kept[columns] = True
    matrix = _matrix(number, size, tuple(np.flatnonzero(is_kept).tolist()))
    return Block(matrix, sent - (size * np.cumsum(~is_kept))[columns], number)
