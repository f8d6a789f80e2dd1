"""Readers from what people type, or what JSON stores, to the values of settings.

YAML scalars arrive as the text that was typed, so `023` and `1e-3` keep their meaning.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from typing import TypeVar

from ..support.messages import one_of, unknown, usual_name
from ..support.numbers import REAL, brief, plain_number
from ..support.numbers import number as number
from ..support.numbers import text as text
from ..support.numbers import word as word
from ..support.registry import TDL_PROFILES

T = TypeVar("T")
Reader = Callable[[object], object]
Vector = tuple[float | complex, ...]
Matrix = tuple[Vector, ...]
Permutations = tuple[tuple[int, ...], ...]
Options = tuple[tuple[str, object], ...]  # keyword arguments, sorted by name
Impairments = tuple[tuple[str, Options], ...]  # each stage's name and arguments
BlockTable = tuple[int, int, tuple[tuple[int, ...], ...], tuple[int, ...]]

NAMED_TAPS = {"proakis-b": (0.407, 0.815, 0.407), "proakis-c": (0.227, 0.46, 0.688, 0.46, 0.227)}
_IMPORT_PATH = re.compile(r"[\w.]+[:.]\w+|.+\.py:\w+")
_SWITCHES = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def real(low: float, high: float) -> Callable[[object], float]:
    def read(value: object) -> float:
        result = number(value)
        if isinstance(result, complex) or not low <= result <= high:
            raise ValueError(f"expected a number from {low:g} to {high:g}, got {brief(value)}")
        return result

    return read


def whole(low: int, high: int) -> Callable[[object], int]:
    def read(value: object) -> int:
        typed = plain_number(value)
        result = Decimal(typed) if REAL.fullmatch(typed) else None
        if result is None or not low <= result <= high or result != int(result):
            raise ValueError(f"expected a whole number from {low} to {high}, got {brief(value)}")
        return int(result)

    return read


def switch(value: object) -> bool:
    if word(value) not in _SWITCHES:
        raise ValueError(f"expected true or false, got {brief(value)}")
    return _SWITCHES[word(value)]


def _squashed(name: str) -> str:
    return re.sub(r"[-_\s]", "", name.lower())


def is_import_path(name: str) -> bool:
    return bool(_IMPORT_PATH.fullmatch(name))


def choice(choices: Sequence[str], *, or_import_path: bool = False) -> Callable[[object], str]:
    def read(value: object) -> str:
        for name in choices:
            if _squashed(name) == _squashed(usual_name(text(value))):
                return name
        if or_import_path and is_import_path(text(value)):
            return text(value)
        raise unknown("value", text(value)[:60], choices)

    read.choices = choices  # type: ignore[attr-defined]
    return read


def tdl_profile(value: object) -> str:
    return choice(TDL_PROFILES)(re.sub(r"^tdl[-_ ]?", "", word(value)))


def items(value: object) -> list[object]:
    """A list from a list, one value, or text such as "3 4", "3; 4" or "3, 4"."""
    if isinstance(value, list | tuple):
        return list(value)
    parts = [part for part in re.split(r",\s+|[;\s]+", text(value)) if part]
    # No number has two commas, or a comma and a point, or a sign after its comma.
    is_list = len(parts) == 1 and re.search(r",.*[,.]|\..*,|,[-+a-zA-Z]", parts[0])
    if is_list and not re.search("[=:]", parts[0]):
        return [*parts[0].split(",")]
    return [*parts]


def several(reader: Callable[[object], T]) -> Callable[[object], tuple[T, ...]]:
    def read(value: object) -> tuple[T, ...]:
        return tuple(map(reader, items(value)))

    read.is_list = True  # type: ignore[attr-defined]
    return read


def layer_parts(value: object) -> tuple[str, ...]:
    """Some of a layer's three parts, by the settings that name them; or true for all."""
    settings = {"detector": "detector", "decoder": "code", "code": "code", "estimate": "estimate"}
    words = [word(item) for item in items(value)]
    if len(words) == 1 and words[0] in (*_SWITCHES, "all"):
        words = list(settings) if _SWITCHES.get(words[0], True) else []
    chosen = {settings[one_of("part", each, settings)] for each in words}
    return tuple(key for key in dict.fromkeys(settings.values()) if key in chosen)


layer_parts.is_list = True  # type: ignore[attr-defined]


def binary(value: object) -> str:
    if not isinstance(value, str) or not re.fullmatch(r"[01]{1,64}", value.strip()):
        raise ValueError(
            f"{brief(value)} is not binary; write `generators: [10011, 11101]` in binary or "
            "`octal: [23, 35]` in octal"
        )
    return value.strip()


def octal(value: object) -> str:
    """Digits that are octal, or binary if that is what the generators beside them are."""
    if not re.fullmatch(r"[0-7]{1,64}", text(value)):
        raise ValueError(f"expected digits 0 to 7, as in [23, 35], got {brief(value)}")
    return text(value)


def _rows(value: object, reader: Callable[[object], T]) -> tuple[tuple[T, ...], ...]:
    """Nested lists, also as text, or MATLAB's "1 0; 0 1"."""
    if isinstance(value, str) and re.match(r"\s*\[\s*\[", value):
        value = [
            row.split(",") if "," in row else row for row in re.findall(r"\[([^][]*)\]", value)
        ]
    rows = value.strip("[] ").split(";") if isinstance(value, str) else items(value)
    table = tuple(tuple(map(reader, items(row))) for row in rows)
    lengths = sorted({len(row) for row in table})
    if len(lengths) != 1 or not lengths[0]:
        raise ValueError(f"expected rows of one length, got lengths {lengths}")
    return table


def matrix(value: object) -> Matrix:
    return _rows(value, number)


def pattern(value: object) -> tuple[tuple[int, ...], ...]:
    """Rows of 0 and 1. No comma here is a decimal one, and the digits may stand together."""
    if isinstance(value, list | tuple) and any(
        ";" in str(item) or "[" in str(item) for item in value if isinstance(item, str)
    ):
        value = " ".join(map(str, value))  # a shell has split it
    if isinstance(value, list | tuple) and len(value) == 1 and isinstance(value[0], str):
        value = value[0]
    if isinstance(value, str) and not re.match(r"\s*\[\s*\[", value):
        value = re.sub(r"(?<=[01]),?(?=[01])", " ", value)
    return _rows(value, whole(0, 1))


pattern.is_list = True  # type: ignore[attr-defined]


def _vectors(table: Matrix) -> Matrix:
    """A column as a row."""
    return tuple(zip(*table, strict=True)) if len(table[0]) == 1 else table


def taps(value: object) -> Vector:
    for name, named in NAMED_TAPS.items():
        if isinstance(value, str) and _squashed(value) == _squashed(name):
            return named
    return vector(value)


def vector(value: object) -> Vector:
    rows = _vectors(matrix(value))
    if len(rows) != 1:
        raise ValueError(f"expected one row or column, got {len(rows)} rows of {len(rows[0])}")
    return rows[0]


def interleaver(value: object) -> str | Permutations:
    """ "random", "none", or permutations from zero, one row for each user or for all."""
    if isinstance(value, str) and word(value) in ("random", "none"):
        return word(value)
    table = _rows(value, whole(0, 1 << 30))
    rows = tuple(zip(*table, strict=True)) if len(table) > len(table[0]) else table
    first = min(1, min(map(min, rows)))  # MATLAB counts from one
    for index, row in enumerate(rows):
        missing = set(range(first, first + len(row))) - set(row)
        if missing:
            which = f"number {index + 1} of {len(rows)}"
            span = f"{first} to {first + len(row) - 1}"
            raise ValueError(f"{which} is not a permutation of {span}: {min(missing)} is missing")
    return tuple(tuple(place - first for place in row) for row in rows)


def block_matrix(value: object) -> BlockTable:
    """A parity-check matrix as it is stored: (lifting, columns, rows, unsent columns)."""

    def numbers(row: object) -> tuple[int, ...]:
        if not isinstance(row, list | tuple) or any(type(item) is not int for item in row):
            raise ValueError("this is set by `code: FILE`, not by hand")
        return tuple(row)

    lifting, columns, rows, unsent = items(value) if len(items(value)) == 4 else [None] * 4
    block, width = numbers([lifting, columns])
    return block, width, tuple(map(numbers, items(rows))), numbers(unsent)


def guess(value: object) -> object:
    """The type of a value that no setting describes."""
    if isinstance(value, list | tuple):
        return tuple(map(guess, value))
    if isinstance(value, Mapping):
        raise ValueError(f"expected a value or a list, got {brief(value)}")
    if not isinstance(value, str):
        return value
    if re.fullmatch(r"[+-]?(0|[1-9][0-9]{0,18})", value):
        return int(value)
    if REAL.fullmatch(word(value).replace(",", ".")) and not re.fullmatch(r"[0-9]+", value):
        return number(value)
    return {"true": True, "false": False, "null": None}.get(value.lower(), value)


def options(value: object) -> Options:
    """Keyword arguments from a mapping, from pairs, or from texts "name=value"."""
    pairs = value.items() if isinstance(value, Mapping) else items(value)
    found = {}
    for pair in pairs:
        split = pair.split("=", 1) if isinstance(pair, str) else pair
        if not (isinstance(split, list | tuple) and len(split) == 2):
            raise ValueError(f"expected name=value pairs, got {brief(value)}")
        found[text(split[0])] = guess(split[1])
    return tuple(sorted(found.items()))


def _with_listed_numbers(pair: str) -> object:
    """From "name=0,1" or "name=[0]". Any other pair stays as it is."""
    name, _, value = pair.partition("=")
    is_list = re.fullmatch(r"\d+(,\d+)+|\[\d+(,\d+)*\]", value)
    return (name, value.strip("[]").split(",")) if is_list else pair


def slot_fields(value: object) -> Options:
    """As `options`, where commas may also part the pairs, or list the numbers of one value."""
    pairs: list[object] = []
    for item in value.items() if isinstance(value, Mapping) else items(value):
        if isinstance(item, str):
            pairs += map(_with_listed_numbers, re.split(r",(?=[a-zA-Z])|\s+", item.strip()))
        else:
            pairs.append(item)
    respelled = {name.lower().replace("-", "_"): each for name, each in options(pairs)}
    return tuple(sorted(respelled.items()))


slot_fields.is_list = True  # type: ignore[attr-defined]
