"""Turns layers of raw settings (a scenario, a checkpoint, a file, flags) into checked ones."""

import re
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from ..messages import unknown
from . import values as read
from .schema import FIELDS, SCENARIOS, Settings, Stop

_ALIASES = {"ebn0": "ebn0_db", "antennas": "chips", "decoder": "code"}
KEYS = (*FIELDS, "scenario", "octal", *_ALIASES)
_OPTIONS = ("detector_options", "decoder_options")
# The settings that mean something on some channels only.
_CHANNEL_OF = {
    "correlation": "correlated",
    **dict.fromkeys(("antenna_correlation", "fading", "paths"), "rayleigh"),
    "signatures": "signatures",
    "taps": "taps",
}


def key_name(key: Any, also: tuple[str, ...] = ()) -> str:
    """A setting's own spelling, whatever the letter case and dashes."""
    head, dot, option = read.text(key).partition(".")
    name = re.sub(r"[-\s]", "_", head.lower())
    if name not in (*KEYS, *also) or (dot and name not in _OPTIONS):
        raise unknown("key", read.text(key)[:60], (*KEYS, *also))
    return _ALIASES.get(name, name) + dot + option


def named(raw: Any, also: tuple[str, ...] = ()) -> dict[str, Any]:
    """A mapping with its keys checked and respelled."""
    if not isinstance(raw, Mapping):
        raise ValueError(f"expected `key: value` lines, got {str(raw)[:60]!r}")
    result = {key_name(key, also): value for key, value in raw.items()}
    if len(result) < len(raw):
        raise ValueError(f"a key stands twice among {', '.join(map(str, raw))}")
    return result


def merged(*layers: Mapping[str, Any]) -> dict[str, Any]:
    """Later layers win, also over the other spelling of the generators."""
    result: dict[str, Any] = {}
    for layer in layers:
        if "octal" in layer and "generators" in layer:
            raise ValueError("give either `generators` or `octal`")
        for one, other in ("octal", "generators"), ("generators", "octal"):
            if one in layer:
                result.pop(other, None)
        if "frame_errors" in layer or "max_bits" in layer:
            result.pop("frames", None)
        result |= layer
    return result


def _is_unset(name: str, value: Any) -> bool:
    nothing = ("", "~", "null", "none") if FIELDS[name].default in (None, ()) else ()
    return value is None or (isinstance(value, str) and value.strip().lower() in nothing)


def _from_octal(raw: dict[str, Any]) -> None:
    has_feedback = not _is_unset("feedback", raw.get("feedback"))
    texts = [
        read.text(x) for x in read.items(raw.pop("octal")) + [raw.get("feedback")] * has_feedback
    ]
    if not texts or not all(re.fullmatch(r"[0-7]{1,20}", text) for text in texts):
        raise ValueError(f"octal: expected digits 0 to 7, as in [23, 35], got {texts}")
    numbers = [int(text, 8) for text in texts]
    binary = [f"{number:0{max(numbers).bit_length()}b}" for number in numbers]
    raw["feedback"] = binary.pop() if has_feedback else None
    raw["generators"] = binary


def _typed(raw: Mapping[str, Any]) -> dict[str, Any]:
    typed: dict[str, Any] = {}
    for key in sorted(raw):
        name, dot, option = key.partition(".")
        try:
            if dot:
                typed[name] = read.options({**dict(typed.get(name, ())), option: raw[key]})
            elif not _is_unset(name, raw[key]):
                typed[name] = FIELDS[name].metadata["read"](raw[key])
        except ValueError as error:
            raise ValueError(f"{key}: {error}") from None
    return typed


def _infer_channel(typed: dict[str, Any]) -> None:
    for name in ("signatures", "taps"):
        if name in typed and typed.setdefault("channel", name) == name:
            rows = typed[name] if name == "signatures" else [[0]]
            for size, count in ("chips", len(rows)), ("users", len(rows[0])):
                if typed.setdefault(size, count) != count:
                    raise ValueError(f"{size} is {typed[size]}, but `{name}` has {count}")
    channel = typed.get("channel", Settings.channel)
    if channel in ("signatures", "taps") and channel not in typed:
        raise ValueError(f"channel {channel!r} needs the setting `{channel}`")
    for name, owner in _CHANNEL_OF.items():
        if channel != owner and typed.get(name, FIELDS[name].default) != FIELDS[name].default:
            raise ValueError(f"`{name}` belongs to channel {owner!r}, not to {channel!r}")


def resolve(raw: Mapping[str, Any], base: Mapping[str, Any] | None = None) -> tuple[Settings, Stop]:
    """`raw` has checked keys, and wins over its `scenario`, which replaces the link of `base`."""
    raw, base = dict(raw), dict(base or {})
    if "scenario" in raw:
        scenario = read.text(raw.pop("scenario")).upper()
        scenario = {"1": "I", "2": "II"}.get(scenario, scenario)
        if scenario not in SCENARIOS:
            raise unknown("scenario", scenario[:60], SCENARIOS)
        kept = {
            k: v for k, v in base.items() if FIELDS[k].metadata["group"] != "link" or "error" in k
        }
        base = kept | SCENARIOS[scenario]
    raw = merged(base, raw)
    if "octal" in raw:
        _from_octal(raw)
    typed = _typed(raw)
    _infer_channel(typed)
    stop = Stop(**{f.name: typed.pop(f.name) for f in fields(Stop) if f.name in typed})
    return Settings(**typed), stop
