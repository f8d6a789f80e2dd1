"""Tells the stages of `impairments` and `amplifiers` apart, in text, files and Python's objects.

Their options stay as they were given, since a sweep may still change one.
"""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import cast

from torch import nn

from ..link.stages.base import Stage
from ..link.stages.values import as_plain, has_gradient
from ..receiver.watching import is_watched
from ..support.registry import AMPLIFIERS, NO_STAGE, STAGES, name_in
from . import values as read
from .plugins import class_name, name_of
from .values import Impairments

_OTHER_NAMES = {"rapp": "amplifier", "neighbor": "neighbour", "adc": "converter"}
_OUTSIDE_BRACKETS = r"(?![^\[(]*[\])])"
_FORMS = "write interferer:power_db=5, or in a file `- interferer: {power_db: 5}`"


def _name(given: object, folder: Path | None, known: Mapping[str, str]) -> str:
    if isinstance(given, type):
        return name_in(known, given) or name_of(given)
    typed = read.text(given).replace("\\", "/")
    if read.is_import_path(typed):
        return str(folder / typed) if folder is not None and ".py:" in typed else typed
    return read.choice(list(known))(_OTHER_NAMES.get(typed.lower(), typed))


def _options(given: object) -> dict[str, object]:
    """From a mapping, from its pairs as JSON stores them, or from "a=1,b=2"."""
    if isinstance(given, str):
        given = [
            pair.split("=", 1) for pair in re.split(r"[,\s]+(?=[\w-]+=)", given.strip()) if pair
        ]
    pairs = list(given.items()) if isinstance(given, Mapping) else read.items(given or [])
    found = {}
    for pair in pairs:
        if not (isinstance(pair, list | tuple) and len(pair) == 2):
            raise ValueError(f"expected a stage's options as name=value; {_FORMS}")
        name = read.text(pair[0]).replace("-", "_")
        if name in found:
            raise ValueError(f"the option {name} stands twice")
        found[name] = as_plain(pair[1])
    return found


def _of_module(stage: nn.Module) -> tuple[object, object]:
    """One of ours is the same as its flag, unless it has more than its options."""
    name = name_in(STAGES, type(stage))
    if name is None or is_watched(stage):
        return name_of(stage), ()
    options = cast(Stage, stage).options()
    return (name_of(stage), ()) if has_gradient(tuple(options.values())) else (name, options)


def _is_option(key: object, value: object) -> bool:
    """Options that are indented too little stand beside their stage's name in YAML."""
    if not isinstance(key, str) or read.is_import_path(key):
        return False
    is_stage = key.lower().replace("_", "-") in (*AMPLIFIERS, *_OTHER_NAMES)
    is_empty = str(value) in ("", "None")
    return not (is_stage or is_empty or isinstance(value, Mapping) or "=" in str(value))


def _entries(item: object) -> Iterator[tuple[object, object]]:
    """(name, options) of the stages that one item holds. Options alone have the name None."""
    if item is None:
        yield NO_STAGE, ()
    elif isinstance(item, nn.Module):
        yield _of_module(item)
    elif isinstance(item, Mapping):
        for key, value in item.items():
            yield (None, {key: value}) if _is_option(key, value) else (key, value)
    elif isinstance(item, list | tuple) and len(item) == 2:
        yield item[0], item[1]
    elif isinstance(item, str) and "=" in item:
        name = item.partition("=")[0].rpartition(":")[0]
        yield name or None, item[len(name) :].removeprefix(":")
    elif isinstance(item, str) and item.partition(":")[0].lower() in AMPLIFIERS:
        yield item.partition(":")[::2]
    elif isinstance(item, str | type):
        yield item, ()
    else:
        raise ValueError(
            f"expected a stage, got {str(item)[:60]}; a stage of yours is an nn.Module"
        )


def read_impairments(value: object, folder: Path | None) -> Impairments:
    """It imports no class of a user's."""
    return tuple(stage for stage in _read(value, folder, STAGES) if stage[0] != NO_STAGE)


def read_amplifiers(value: object, folder: Path | None) -> Impairments:
    """The same, but `none` keeps the place of a user."""
    return _read(value, folder, AMPLIFIERS)


def _read(value: object, folder: Path | None, known: Mapping[str, str]) -> Impairments:
    if isinstance(value, str):
        value = re.split(rf"[,;]?\s+{_OUTSIDE_BRACKETS}", value.strip())
    is_listed = isinstance(value, list | tuple) or type(value) in (nn.ModuleList, nn.Sequential)
    items = list(cast(list[object], value)) if is_listed else [value]
    stages: list[tuple[str, dict[str, object]]] = []
    for name, options in (entry for item in items for entry in _entries(item)):
        if name is None and not stages:
            raise ValueError(f"{options} belongs to no stage; {_FORMS}")
        if name is None:  # a shell or YAML has split the stage's options
            stages[-1][1].update(_options(options))
        elif str(name).strip().lower() == NO_STAGE:
            stages.append((NO_STAGE, {}))
        else:
            stages.append((_name(name, folder, known), _options(options)))
    return tuple((name, tuple(options.items())) for name, options in stages)


def _short_name(name: str) -> str:
    return class_name(name) if read.is_import_path(name) else name


def with_option(stages: Impairments, place: str, value: object) -> Impairments:
    """`place` is "stage.option", where the stage is a name, or its number in the list from 0."""
    which, _, option = place.rpartition(".")
    names = [_short_name(name) for name, _ in stages]
    found = [i for i, name in enumerate(names) if which in (name, name.replace("-", "_"), str(i))]
    if len(found) != 1:
        raise ValueError(
            f"impairments.{place} must name one stage and its option, as in impairments.interferer."
            f"power_db or impairments.0.power_db; the stages are {', '.join(names) or 'none'}"
        )
    name, options = stages[found[0]]
    changed = name, tuple((dict(options) | _options({option: value})).items())
    return *stages[: found[0]], changed, *stages[found[0] + 1 :]


def label_of(stages: Impairments) -> str:
    """As a flag would give them."""
    texts = [
        f"{_short_name(name)}:" + ",".join(f"{k}={v}" for k, v in options)
        for name, options in stages
    ]
    return " ".join(text.removesuffix(":") for text in texts) or "none"
