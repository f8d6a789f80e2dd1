"""The pseudo-random sequence of 3GPP TS 38.211, 5.2.1."""

import numpy as np

_DEGREE = 31
_SKIPPED = 1600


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


def gold_sequence(seed: int, length: int) -> np.ndarray:
    """c(0) to c(length - 1) as bool, for the standard's c_init `seed`."""
    total = _SKIPPED + length
    return (_register(1, (0, 3), total) ^ _register(seed, (0, 1, 2, 3), total))[_SKIPPED:]
