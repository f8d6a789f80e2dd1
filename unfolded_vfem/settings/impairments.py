"""From `impairments` and `amplifiers`, as `stage_lists.py` has read them, to the stages."""

import inspect
import re
from collections.abc import Mapping
from typing import cast

import yaml
from torch import nn

from ..link.stages.values import Span, as_plain
from ..support.messages import naming
from ..support.registry import AMPLIFIERS, load
from . import values as read
from .construct import construct
from .plugins import class_name, find
from .trust import refuse_stored_stage
from .values import Impairments, Options

_NUMBER = r"[-+]?[0-9]*\.?[0-9]+(?:e[-+]?[0-9]+)?"


def _listed(text: str) -> object:
    try:
        return as_plain(yaml.load(text, yaml.BaseLoader))
    except (yaml.YAMLError, RecursionError):
        raise ValueError(f"the brackets of {text[:60]} do not match") from None


def _typed(value: object) -> object:
    """Numbers, `low..high`, and lists such as 0,1,2 or [[1, 2j], [0, 1]], from their text."""
    if isinstance(value, tuple) and not isinstance(value, Span):
        return tuple(map(_typed, value))
    if not isinstance(value, str):
        return value if isinstance(value, Span) else read.guess(value)
    text = value.strip()
    if re.fullmatch(r"[-+]?\d+,\d+", text):
        low, high = text.split(",")
        readings = f"{low}.{high}, the list [{text}] or the range {low}..{high}"
        raise ValueError(f"{text} has several readings; write the number {readings}")
    if span := re.fullmatch(rf"({_NUMBER})\.\.({_NUMBER})", text):
        return Span(*cast(list[float], [read.guess(end) for end in span.groups()]))
    text = re.sub(r"\(([^()]*,[^()]*)\)", r"[\1]", text)  # Python's tuples
    if re.fullmatch(rf"{_NUMBER}(,{_NUMBER})+", text):
        return _typed(tuple(text.split(",")))
    if re.fullmatch(r"\[[-+.,()\[\]\w\s]*\]", text):
        return _typed(_listed(text))
    is_complex = re.fullmatch(r"\(?[-+0-9.e]*[0-9][ij]\)?", text)
    return read.number(text) if is_complex else read.guess(text)


def _resolved(name: str, options: Options) -> Options:
    typed = {key: _typed(value) for key, value in options}
    if name in AMPLIFIERS:  # it checks them, and equal stages get equal options
        kind = load(AMPLIFIERS[name])
        for key, parameter in inspect.signature(kind).parameters.items():
            if parameter.default is parameter.empty and key not in typed:
                raise ValueError(f"it needs the option {key}, as in {name}:{key}=...")
        typed = construct(kind, typed.items()).options()
    return tuple(sorted((key, (*x,) if isinstance(x, Span) else x) for key, x in typed.items()))


def resolved_stages(key: str, stages: Impairments) -> Impairments:
    resolved = []
    for name, options in stages:
        with naming(f"{key}: {name}"):
            resolved.append((name, _resolved(name, options)))
    return tuple(resolved)


def by_class_name(stages: Impairments) -> Impairments:
    """Without what depends on this process or on a file's folder."""
    return tuple(
        (f"own:{class_name(name)}" if read.is_import_path(name) else name, options)
        for name, options in stages
    )


def build_stage(key: str, name: str, options: Options, sizes: Mapping[str, int]) -> nn.Module:
    """One of the setting `key`. A user's class also gets those `sizes` that it names."""
    refuse_stored_stage(key, name)
    found = load(AMPLIFIERS[name]) if name in AMPLIFIERS else find(name)
    if isinstance(found, type) and issubclass(found, nn.Module):
        found = construct(found, options, sizes)
    elif options and isinstance(found, nn.Module):
        raise ValueError(f"options of {class_name(name)} need its class, not an instance of it")
    if not isinstance(found, nn.Module):
        raise ValueError(f"the stage {class_name(name)} must be an nn.Module")
    return found
