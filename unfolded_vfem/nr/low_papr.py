"""The pilots of transform precoding: 3GPP TS 38.211, 5.2.2 and 6.4.1.1.1.2."""

import math
from collections import defaultdict
from functools import cache
from pathlib import Path

import numpy as np

from .gold import gold_sequence

HOPPINGS = ("group", "sequence")
_GROUPS = 30
_SHORTEST_PAIR = 72  # from this length on, a group has two sequences


@cache
def _short_phases() -> dict[int, np.ndarray]:
    """By the length, [groups, length]."""
    rows = defaultdict(list)
    for length, *phases in map(_numbers, _table_lines()):
        rows[length].append(phases)
    return {length: np.array(own) * math.pi / 4 for length, own in rows.items()}


def _table_lines() -> list[str]:
    lines = Path(__file__).with_name("low_papr_phases.txt").read_text("ascii").splitlines()
    return [line for line in lines if not line.startswith("#")]


def _numbers(line: str) -> list[int]:
    return [int(word) for word in line.split()]


def _prime_below(limit: int) -> int:
    candidates = range(limit - 1, 1, -1)
    return next(n for n in candidates if all(n % d for d in range(2, math.isqrt(n) + 1)))


def base_sequence(length: int, group: int, number: int = 0) -> np.ndarray:
    """From a table up to 24, from a formula at 30, and a Zadoff-Chu sequence beyond."""
    if length in _short_phases():
        return np.exp(1j * _short_phases()[length][group])
    places = np.arange(length)
    if length == _GROUPS:
        return np.exp(-1j * math.pi * (group + 1) * (places + 1) * (places + 2) / 31)
    prime = _prime_below(length)
    nominal_root = prime * (group + 1) / 31
    root = math.floor(nominal_root + 0.5) + number * (-1) ** math.floor(2 * nominal_root)
    places %= prime
    return np.exp(-1j * math.pi * (root * places * (places + 1) % (2 * prime)) / prime)


def hopping_sequence(length: int, identity: int, hopping: str | None, symbol: int) -> np.ndarray:
    """That of the OFDM `symbol`, which is counted from the radio frame's start."""
    hop = 0
    number = 0
    if hopping == "group":
        bits = gold_sequence(identity // _GROUPS, 8 * (symbol + 1))[-8:]
        hop = int(bits @ (1 << np.arange(8)))
    if hopping == "sequence" and length >= _SHORTEST_PAIR:
        number = int(gold_sequence(identity, symbol + 1)[-1])
    return base_sequence(length, (hop + identity) % _GROUPS, number)
