"""The edge: keys and values as a file, a flag or a call gives them become typed settings here.

Everything after this works on a `Given`, and sees no text.
"""

import os
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from ..coding.ldpc.encoder import plan_encoder
from ..coding.ldpc.files import read_matrix
from ..formats.tables import read_table
from ..link.stages.values import as_plain
from ..support.files import shipped
from ..support.limits import MAX_ITERATIONS
from ..support.messages import naming, one_of, unknown
from ..support.registry import PRESETS
from . import values as read
from .plugins import name_of
from .schema import FIELDS, PART_SETTINGS, SCENARIOS
from .stage_lists import read_amplifiers, read_impairments

Given = dict[str, Any]
"""Typed values by setting, or by "detector_options.name". None stands for the default."""

_ALIASES = {"ebn0": "ebn0_db", "snr": "snr_db", "antennas": "chips", "decoder": "code"}
KEYS = (*FIELDS, "scenario", "octal", *_ALIASES)
CLASS_KEYS = tuple(PART_SETTINGS)  # these may name a user's module
IMPORTING_KEYS = (*CLASS_KEYS, "channel")


def key_name(key: object, also: tuple[str, ...] = ()) -> str:
    """A setting's own spelling, whatever the letter case and dashes."""
    head, dot, option = read.text(key).partition(".")
    name = re.sub(r"[-\s]", "_", head.lower())
    has_options = name.endswith(("_options", "pusch", "impairments"))
    if name not in (*KEYS, *also) or (dot and not has_options):
        raise unknown("key", read.text(key)[:60], (*KEYS, *also))
    return _ALIASES.get(name, name) + dot + option


def _plain(value: object) -> object:
    """Python's arrays, ranges and paths as what a file would hold."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, range):
        return list(value)
    return value.tolist() if hasattr(value, "tolist") else value


def named(raw: object, also: tuple[str, ...] = ()) -> dict[str, object]:
    """A mapping with its keys checked and respelled."""
    if not isinstance(raw, Mapping):
        raise ValueError(f"expected `key: value` lines, got {str(raw)[:60]!r}")
    result = {key_name(key, also): _plain(value) for key, value in raw.items()}
    if len(result) < len(raw):
        raise ValueError(f"a key stands twice among {', '.join(map(str, raw))}")
    return result


class MatrixFile(NamedTuple):
    """What `code: FILE` is read as. `merged` spreads it over the settings of these names."""

    parity_checks: read.BlockTable
    info_bits: int


def _matrix_file(path: Path) -> MatrixFile:
    matrix = read_matrix(path)
    with naming(path):
        return MatrixFile((*matrix,), len(plan_encoder(matrix).message))


def _from_folder(key: str, value: object, folder: Path) -> object:
    """The table that a value names, or its path as seen from `folder`."""
    if not isinstance(value, str):
        return value
    name = value.strip().replace("\\", "/")
    is_file = len(name) < 200 and (folder / name).is_file()
    if key in ("signatures", "taps", "points", "interleaver"):
        if (is_file or Path(name).suffix[1:].isalpha()) and name.lower() not in ("random", "none"):
            is_vector = key in ("taps", "points")
            are_whole = key == "interleaver"
            return read_table(folder / name, is_vector=is_vector, are_whole=are_whole)
    elif key == "code" and (name.lower().endswith((".alist", ".qc")) or (is_file and "." in name)):
        ours = {path.name: path for path in shipped("eval", ".alist").values()}
        return _matrix_file(folder / name if is_file else ours.get(name, folder / name))
    elif (key in ("checkpoint", "channel_set") and is_file) or (
        key in IMPORTING_KEYS and ".py:" in name
    ):
        return str(folder / name)
    return value


def _is_unset(key: str, value: object) -> bool:
    may_be_empty = key in FIELDS and FIELDS[key].default in (None, ())
    is_empty = isinstance(value, str) and value.strip().lower() in ("", "~", "null", "none")
    return value is None or (may_be_empty and is_empty)


def _scenario(value: object) -> str:
    name = read.text(value).upper()
    name = {"1": "I", "2": "II"}.get(name, name)
    if name not in SCENARIOS:
        raise unknown("scenario", name[:60], SCENARIOS)
    return name


def warn_of_decimal_comma(key: str, value: object) -> None:
    """Where a list may stand, a lone "10,15" has two readings."""
    alone = value[0] if isinstance(value, list | tuple) and len(value) == 1 else value
    if isinstance(alone, str) and (pair := re.fullmatch(r"\s*([-+]?\d+),([1-9]\d*|0)\s*", alone)):
        warnings.warn(
            f"{key}: {alone.strip()} is read as the one number {pair[1]}.{pair[2]}; for two "
            f"values write {pair[1]} {pair[2]}, or in a file [{pair[1]}, {pair[2]}]",
            stacklevel=2,
        )


def _one_layer(entry: object, folder: Path | None) -> read.Options:
    """From a mapping, its pairs as JSON stores them, or a detector's name."""
    if isinstance(entry, str):
        entry = {"detector": entry} if entry.strip() else {}
    if isinstance(entry, list | tuple):
        pairs = [read.items(pair) for pair in entry]
        if all(len(pair) == 2 for pair in pairs):
            entry = {read.text(key): value for key, value in pairs}
    raw = named(entry)
    allowed = [name for names in PART_SETTINGS.values() for name in names]
    for key in raw:
        one_of("setting of one layer", key, allowed)
    if "code" in raw and not read.is_import_path(read.text(raw["code"])):
        raise ValueError("all layers decode one code; a layer's `decoder` can only be your class")
    own = parse(raw, folder)
    if own.get("detector") in PRESETS:
        raise ValueError(f"{own['detector']} is a whole receiver, not one layer's detector")
    return tuple(sorted(own.items()))


def _stack(value: object, folder: Path | None) -> tuple[read.Options, ...]:
    layers = []
    for number, entry in enumerate(read.items(value), 1):
        with naming(f"layer {number}"):
            layers.append(_one_layer(entry, folder))
    if len(layers) > MAX_ITERATIONS:
        raise ValueError(f"it has more than the limit of {MAX_ITERATIONS} layers")
    return tuple(layers)


def parse_value(key: str, value: object, folder: Path | None) -> object:
    """Without a `folder`, as for what a data file stores, no other file is read."""
    value = value if folder is None else _from_folder(key, value, folder)
    if _is_unset(key, value) and "." not in key:
        return None
    if isinstance(value, MatrixFile):
        return value
    if key == "channel" and (isinstance(value, type) or hasattr(value, "draw")):
        return name_of(value)
    if key == "powers_db":
        warn_of_decimal_comma(key, value)
    if key == "scenario":
        return _scenario(value)
    with naming(key):
        if key == "impairments":
            return read_impairments(value, folder)
        if key == "amplifiers":
            return read_amplifiers(value, folder)
        if key.startswith("impairments."):  # its stage gives it a type
            return as_plain(value)
        if "." in key:
            return read.guess(value)
        if key == "stack":
            return _stack(value, folder)
        return (read.several(read.octal) if key == "octal" else FIELDS[key].metadata["read"])(value)


def parse(raw: object, folder: Path | None = Path()) -> Given:
    return {key: parse_value(key, value, folder) for key, value in named(raw).items()}
