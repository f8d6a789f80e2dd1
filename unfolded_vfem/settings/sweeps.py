"""The values that a setting is swept over."""

import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from ..limits import MAX_POINTS
from . import values as read
from .parse import parse_value


class Step(NamedTuple):
    value: Any  # typed
    x: float | str  # on an axis
    label: str


def _range(key: str, text: str) -> list[str]:
    start, *step, stop = map(read.real(-1e18, 1e18), text.split(":"))
    size = step[0] if step else 1
    if len(step) > 1 or not size or not 0 <= (stop - start) / size < MAX_POINTS:
        raise ValueError(
            f"{key}: expected start:step:stop of up to {MAX_POINTS} values, got {text}"
        )
    count = int((stop - start) / size + 1e-9) + 1
    return [f"{round(start + i * size, 10):.12g}" for i in range(count)]


def _shown(value: Any) -> float | str:
    if isinstance(value, list | tuple | Mapping):
        return " ".join(map(str, value.values() if isinstance(value, Mapping) else value))[:60]
    try:
        return read.real(-math.inf, math.inf)(value)
    except ValueError:
        return str(value)


def sweep_steps(key: str, value: Any, folder: Path) -> list[Step]:
    """From a list, in which MATLAB's start:step:stop may stand."""
    items: list[Any] = []
    for item in read.items(value.tolist() if hasattr(value, "tolist") else value):
        is_range = isinstance(item, str) and re.fullmatch(r"[-+0-9.,e]+(:[-+0-9.,e]+)+", item)
        items += _range(key, item) if is_range else [item]
        if len(items) > MAX_POINTS:
            break
    if not items:
        raise ValueError(f"the sweep of {key} has no values")
    return [Step(parse_value(key, item, folder), _shown(item), _label(item)) for item in items]


def _label(item: Any) -> str:
    return str(item if isinstance(item, str | int | float) else _shown(item))
