"""Other spellings of a convolutional code. This module needs no torch."""

import warnings
from collections.abc import Sequence
from typing import TypeVar

T = TypeVar("T")


def _warn_of_left_alignment(generators: Sequence[str], common_factor: int) -> None:
    aligned = [f"{int(text, 8) // common_factor:o}" for text in generators]
    warnings.warn(
        f"no generator of the octal {list(generators)} taps the last stage. They are read as "
        f"aligned to the right; if they are left-justified, as in some books, write {aligned}",
        stacklevel=4,
    )


def octal_to_binary(
    generators: Sequence[str], feedback: str | None
) -> tuple[tuple[str, ...], str | None]:
    """Both in binary, right-aligned to the longest."""
    numbers = [int(text, 8) for text in (*generators, feedback or "0")]
    if all(number % 2 == 0 for number in numbers) and any(numbers):
        _warn_of_left_alignment(generators, min(n & -n for n in numbers if n))
    *binary, last = [f"{number:0{max(numbers).bit_length()}b}" for number in numbers]
    return tuple(binary), None if feedback is None else last


def by_generator(pattern: Sequence[T | Sequence[T]], outputs: int) -> tuple[tuple[T, ...], ...]:
    """A puncturing pattern with a row for each generator, also if it is given flat, by columns."""
    rows = [row if isinstance(row, Sequence) else [row] for row in pattern]
    is_flat = len(rows) == 1 or all(len(row) == 1 for row in rows)
    flat = [kept for row in rows for kept in row]
    if not is_flat or len(rows) == outputs or len(flat) % outputs:
        return tuple(map(tuple, rows))
    return tuple(tuple(flat[output::outputs]) for output in range(outputs))
