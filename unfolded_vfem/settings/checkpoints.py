"""Checkpoints: a receiver's weights together with the settings that rebuild it."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..files import locate
from ..link.link import as_json
from ..receiver.turbo import TurboReceiver
from .build import build_receiver
from .resolve import named, resolve
from .schema import FIELDS, Settings, Stop
from .values import is_import_path
from .weights import assign_weights, read_weights, write_weights

_STRUCTURE = ("detector", "sweeps", "schedule", "iterations", "m_step", "learn", "share")


def save_checkpoint(
    path: Path, receiver: TurboReceiver, settings: Settings, overwrite: bool
) -> None:
    stored = replace(settings, checkpoint=None).changed("link", "receiver", "training")
    write_weights(path, receiver, as_json(stored), overwrite)


def _locate(name: str | os.PathLike[str]) -> Path:
    return locate(name, "checkpoint", "checkpoints", ".safetensors")


def refuse_code(stored: dict[str, Any], given: dict[str, Any], path: Path) -> None:
    """A data file may name a user's class, but only the user can have it imported."""
    for key in ("detector", "code"):
        name = FIELDS[key].metadata["read"](stored.get(key) or FIELDS[key].default)
        if is_import_path(name) and key not in given:
            raise ValueError(
                f"{path.name} was made with the {key} {name}, and loading a file runs no "
                f"code. If you trust that class, name it yourself as `{key}`"
            )


def resolve_with_checkpoint(
    raw: dict[str, Any], base: dict[str, Any] | None = None
) -> tuple[Settings, Stop]:
    """`resolve`, on top of the settings of any checkpoint that `raw` names."""
    if str(raw.get("checkpoint")).strip().lower() in ("none", "null", "~", ""):
        return resolve(raw, base)
    path = _locate(str(raw["checkpoint"]).strip())
    stored = read_weights(path)[1]
    try:
        stored = {key: value for key, value in named(stored).items() if key in FIELDS}
        own = resolve(stored)[0]
    except ValueError as error:
        raise ValueError(f"{path.name}: {error}") from None
    refuse_code(stored, raw, path)
    settings, stop = resolve(raw, stored | (base or {}))
    for key in _STRUCTURE:
        theirs, ours = getattr(own, key), getattr(settings, key)
        if theirs != ours and not is_import_path(str(theirs)):
            raise ValueError(f"{path.name} was trained with {key} = {theirs}, not {ours}")
    return settings, stop


def trained_receiver(settings: Settings) -> TurboReceiver:
    """The receiver of `settings`, with the weights of its checkpoint if it has one."""
    receiver = build_receiver(settings)
    if settings.checkpoint is not None:
        path = _locate(settings.checkpoint)
        assign_weights(receiver, read_weights(path)[0], path)
    return receiver


def load_checkpoint(name_or_path: str | os.PathLike[str], **settings: Any) -> TurboReceiver:
    """A trained receiver, from a shipped name such as "ep-I-3" or a .safetensors file.

    It runs no code from the file. Pass the interleaver when you call the receiver.

    Args:
        settings: replace stored settings, as in an experiment file: `octal=["171", "133"]`,
            `early_exit=True`, or `detector="my_module:MyDetector"` to allow that import.
    """
    raw = named(settings) | {"checkpoint": os.fspath(name_or_path)}
    return trained_receiver(resolve_with_checkpoint(raw)[0])
