"""The values that a setting is swept over."""

import math
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from ..support.limits import MAX_POINTS
from . import values as read
from .parse import parse_value, warn_of_decimal_comma
from .stage_lists import label_of, read_amplifiers, read_impairments


class Step(NamedTuple):
    value: object  # typed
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
    if step and count == 1 and stop != start:
        order = f"{start:g}:{stop:g}:{size:g}"
        message = f"{key}: {text} is the one value {start:g}, because the order is start:step:stop"
        warnings.warn(f"{message}; did you mean {order}?", stacklevel=2)
    return [f"{round(start + i * size, 10):.12g}" for i in range(count)]


def _shown(value: object) -> float | str:
    if isinstance(value, list | tuple | Mapping):
        return " ".join(map(str, value.values() if isinstance(value, Mapping) else value))[:60]
    try:
        return read.real(-math.inf, math.inf)(value)
    except ValueError:
        return str(value)


def sweep_steps(key: str, value: object, folder: Path) -> list[Step]:
    """From a list, in which MATLAB's start:step:stop may stand."""
    items: list[object] = []
    warn_of_decimal_comma(key, value)
    if isinstance(value, list | tuple) and len(value) == 1 and isinstance(value[0], str):
        value = value[0] if re.fullmatch(r"[-+0-9., ]+", value[0]) else value
    for item in read.items(value.tolist() if hasattr(value, "tolist") else value):
        item = item.strip() if isinstance(item, str) else item
        if isinstance(item, str) and re.fullmatch(r"[-+0-9.,e]+(:[-+0-9.,e]+)+", item):
            items += _range(key, item)
        else:
            items.append(item)
        if len(items) > MAX_POINTS:
            break
    if not items:
        raise ValueError(f"the sweep of {key} has no values")
    if key in ("impairments", "amplifiers"):
        read_stages = read_impairments if key == "impairments" else read_amplifiers
        stages = [read_stages(item or (), folder) for item in items]
        return [Step(each, label_of(each), label_of(each)) for each in stages]
    return [Step(parse_value(key, item, folder), _shown(item), _label(item)) for item in items]


def _label(item: object) -> str:
    return str(item if isinstance(item, str | int | float) else _shown(item))
