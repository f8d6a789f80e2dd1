"""Checks of names and counts whose errors say what would have been accepted."""

from collections.abc import Collection
from difflib import get_close_matches
from numbers import Integral
from typing import Any


def unknown(what: str, name: Any, valid: Collection[str]) -> ValueError:
    nearest = get_close_matches(str(name).lower(), list(valid), n=1, cutoff=0.0)
    if len(valid) > 12:
        return ValueError(f"unknown {what} {name!r}; the nearest is {nearest[0]!r}")
    hint = f"; the nearest is {nearest[0]!r}" if nearest else ""
    return ValueError(f"unknown {what} {name!r}{hint} (choose from {', '.join(valid)})")


def one_of(what: str, name: Any, valid: Collection[str]) -> str:
    if not isinstance(name, str) or name not in valid:
        raise unknown(what, name, valid)
    return name


def count_within(what: str, value: Any, low: int, high: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise ValueError(f"{what} must be a whole number from {low} to {high}, got {value!r}")
    return int(value)
