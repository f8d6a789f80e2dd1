"""Other spellings of a convolutional code. This module needs no torch."""

from collections.abc import Sequence
from typing import TypeVar

T = TypeVar("T")


def octal_to_binary(
    generators: Sequence[str], feedback: str | None
) -> tuple[tuple[str, ...], str | None]:
    """Both in binary, right-aligned to the longest."""
    numbers = [int(text, 8) for text in (*generators, feedback or "0")]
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
