"""The pseudo-random sequence of 3GPP TS 38.211, 5.2.1."""

from functools import cache

import numpy as np

_DEGREE = 31
_SKIPPED = 1600
_SHORTEST_TABLE = 16  # as a power of two


def _register(start: int, taps: tuple[int, ...], length: int) -> np.ndarray:
    """x(n + 31) is the XOR of x(n + tap), and the bits of `start` are the first 31 values.

    Squaring its polynomial doubles every lag, so each step can almost double the sequence.
    """
    values = np.zeros(length, bool)
    values[:_DEGREE] = start >> np.arange(_DEGREE) & 1
    done = _DEGREE
    while done < length:
        stride = 1 << (done // _DEGREE).bit_length() - 1
        count = min((_DEGREE - max(taps)) * stride, length - done)
        for tap in taps:
            first = done - (_DEGREE - tap) * stride
            values[done : done + count] ^= values[first : first + count]
        done += count
    return values


@cache
def _terms(length: int) -> np.ndarray:
    """As bytes, what each bit of a seed adds to the sequence, and last what is always there."""
    total = _SKIPPED + length
    registers = [_register(1 << bit, (0, 1, 2, 3), total) for bit in range(_DEGREE)]
    registers.append(_register(1, (0, 3), total))
    return np.stack([np.packbits(values[_SKIPPED:]) for values in registers])


def gold_sequence(seed: int, length: int) -> np.ndarray:
    """c(0) to c(length - 1) as bool, for the standard's c_init `seed`."""
    terms = _terms(1 << max(length.bit_length(), _SHORTEST_TABLE))
    chosen = [bit for bit in range(_DEGREE) if seed >> bit & 1] + [_DEGREE]
    packed = np.bitwise_xor.reduce(terms[chosen, : -(-length // 8)])
    return np.unpackbits(packed, count=length).view(bool)
