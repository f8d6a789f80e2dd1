"""Octal generators. This module needs no torch."""

from collections.abc import Sequence


def octal_to_binary(
    generators: Sequence[str], feedback: str | None
) -> tuple[tuple[str, ...], str | None]:
    """Both in binary, right-aligned to the longest."""
    numbers = [int(text, 8) for text in (*generators, feedback or "0")]
    *binary, last = [f"{number:0{max(numbers).bit_length()}b}" for number in numbers]
    return tuple(binary), None if feedback is None else last
