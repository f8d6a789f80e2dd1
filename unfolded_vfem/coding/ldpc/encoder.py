"""Plans the encoder of a parity-check matrix, after Richardson and Urbanke.

Back-substitution finds a parity bit from each check that has one unknown left. Where it sticks, a
bit is set aside as if known. The checks that are left over then fix those few bits by a dense
solve. Parity bits are taken from the last columns as far as they can be, so the message leads.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...support.limits import MAX_GAP
from .matrix import BlockMatrix

Checks = Sequence[Sequence[int]]


class Plan(NamedTuple):
    """A program of kernels/parity."""

    message: np.ndarray  # the columns of the information bits
    starts: np.ndarray
    sources: np.ndarray
    columns: np.ndarray  # the value that each column gets
    levels: list[int]


def _substitute(checks: Checks, columns: int) -> tuple[list[tuple[int, int]], list[int]]:
    """The (check, the bit that it gives) in order, and the checks left over."""
    first = max(0, columns - len(checks))
    unknown = [{bit for bit in check if bit >= first} for check in checks]
    checks_of: list[list[int]] = [[] for _ in range(columns)]
    by_count: list[set[int]] = [set() for _ in range(max(map(len, unknown)) + 1)]
    for index, bits in enumerate(unknown):
        by_count[len(bits)].add(index)
        for bit in bits:
            checks_of[bit].append(index)
    solved = []
    while (count := next((n for n in range(1, len(by_count)) if by_count[n]), 0)) > 0:
        index = by_count[count].pop()
        bit = max(unknown[index], key=lambda bit: (len(checks_of[bit]), bit))
        if count == 1:
            solved.append((index, bit))
        for other in checks_of[bit]:
            by_count[len(unknown[other])].discard(other)
            unknown[other].discard(bit)
            by_count[len(unknown[other])].add(other)
    used = {index for index, _ in solved}
    return solved, [index for index in range(len(checks)) if index not in used]


def _solve_gap(
    checks: Checks, columns: int, solved: list[tuple[int, int]], rest: list[int]
) -> dict[int, int]:
    """For each bit that the checks `rest` fix, the set of them whose sum it is, as a bit mask."""
    if len(rest) > MAX_GAP:
        raise ValueError(
            f"encoding would need a dense solve of {len(rest)} checks; the limit is {MAX_GAP}. "
            "Put the parity bits last, and leave out redundant checks"
        )
    effects = [0] * columns  # the checks of `rest` that each bit flips, directly or through others
    for place, index in enumerate(rest):
        for bit in checks[index]:
            effects[bit] ^= 1 << place
    for index, given in reversed(solved):
        effect = effects[given]
        for bit in checks[index] if effect else ():
            effects[bit] ^= effect  # which clears that of `given` itself
    free = [1 << place for place in range(len(rest))]
    fixed = dict[int, int]()
    for bit in range(columns - 1, -1, -1):
        effect = effects[bit]
        hit = (
            [i for i, sums in enumerate(free) if (sums & effect).bit_count() & 1] if effect else []
        )
        if hit:
            pivot = free[hit[0]]
            for i in hit:
                free[i] ^= pivot
            del free[hit[0]]
            fixed = {b: s ^ pivot if (s & effect).bit_count() & 1 else s for b, s in fixed.items()}
            fixed[bit] = pivot
    return fixed


def _members(mask: int) -> Iterator[int]:
    digits = np.frombuffer(mask.to_bytes(mask.bit_length() // 8 + 1, "little"), np.uint8)
    return iter(np.flatnonzero(np.unpackbits(digits, bitorder="little")).tolist())


def _by_level(message: list[int], sums: list[list[int]], columns: list[int]) -> Plan:
    """The program with the sums that do not depend on each other side by side."""
    given = len(message)
    depths = [0] * given
    for terms in sums:
        depths.append(1 + max((depths[term] for term in terms), default=0))
    order = np.argsort(depths, kind="stable")
    place = order.argsort()
    ordered = [sums[index - given] for index in order[given:]]
    starts = np.cumsum([0, *map(len, ordered)])
    sources = place[np.fromiter((term for terms in ordered for term in terms), int)]
    ends = np.bincount(depths)[1:].cumsum()
    levels = np.stack([ends, starts[ends]], 1).ravel().tolist()
    return Plan(np.array(message), starts, sources, place[columns], levels)


@lru_cache(maxsize=8)
def plan_encoder(matrix: BlockMatrix) -> Plan:
    checks = matrix.checks()
    columns = matrix.columns * matrix.lifting
    solved, rest = _substitute(checks, columns)
    gap = _solve_gap(checks, columns, solved, rest)
    parity = {bit for _, bit in solved} | gap.keys()
    message = [bit for bit in range(columns) if bit not in parity]
    if not message:
        advice = "; is it transposed?" if len(checks) > columns else ""
        raise ValueError(f"the {len(checks)} checks leave none of the {columns} bits free{advice}")
    value_of = {bit: index for index, bit in enumerate(message)}
    sums = list[list[int]]()

    def append(terms: Iterable[int]) -> int:
        sums.append(list(terms))
        return len(message) + len(sums) - 1

    def known(index: int, but: int = -1) -> list[int]:
        return [value_of[bit] for bit in checks[index] if bit != but and bit in value_of]

    for fills_gap in (False, True) if gap else (False,):
        if fills_gap:  # the first round took these bits as zeros
            syndromes = [append(known(index)) for index in rest]
            value_of |= {
                bit: append(syndromes[i] for i in _members(mask)) for bit, mask in gap.items()
            }
        for index, bit in solved:
            value_of[bit] = append(known(index, bit))
    return _by_level(message, sums, [value_of[bit] for bit in range(columns)])
