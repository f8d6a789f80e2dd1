"""Checkpoints: a receiver's weights together with the settings that rebuild it."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..coding.interleaver import Interleaver
from ..estimation.pilots.prior import ChannelPrior
from ..receiver.turbo import TurboReceiver
from ..support.files import locate
from ..support.messages import count_within
from .build import NO_PARTS, Parts, build_receiver
from .describe import describe, is_uniform, under
from .parse import CLASS_KEYS, Given, named, parse
from .resolve import resolve
from .schema import FIELDS, Settings, Stop
from .values import is_import_path
from .weights import OBJECT_KEY, assign_weights, read_weights, weights_of, write_weights

_STRUCTURE = ("detector", "sweeps", "schedule", "iterations", "m_step", "learn", "share")
_OF_PRIOR = ("prior", "max_delay", "max_doppler")
_PRIOR = "layers.0.estimator.prior."
_ORDER = "interleaver.permutation"


class Checkpoint(NamedTuple):
    path: Path
    given: Given
    weights: dict[str, Tensor]
    # What the receiver object held itself, where a link would otherwise say it.
    interleaver: Interleaver | None
    coded_bits: int | None


def read_checkpoint(name: str | os.PathLike[str]) -> Checkpoint:
    path = locate(name, "checkpoint", "checkpoints", ".safetensors")
    weights, stored = read_weights(path)
    try:
        own = stored.pop(OBJECT_KEY, None) if isinstance(stored, dict) else None
        given = {key: value for key, value in parse(stored, None).items() if key in FIELDS}
        order = None if own is None else weights.pop(_ORDER, None)
        interleaver = None if order is None else Interleaver(order)
        if order is not None and (order.dim() < 3 or len(order) == 1):
            given["interleaver"] = tuple(map(tuple, order.reshape(-1, order.shape[-1]).tolist()))
        length = None if own is None else own.get("coded_bits")
        coded_bits = None if length is None else count_within("coded_bits", length, 1, 1 << 40)
        resolve(given)
    except (ValueError, TypeError, AttributeError) as error:
        raise ValueError(f"{path.name}: {error}") from None
    return Checkpoint(path, given, weights, interleaver, coded_bits)


def refuse_code(stored: Given, given: Given, path: Path) -> None:
    """A data file may name a user's class, but only the user can have it imported."""
    for key in CLASS_KEYS:
        if is_import_path(name := stored.get(key) or "") and given.get(key) is None:
            raise ValueError(
                f"{path.name} was made with the {key} {name}, and loading a file runs no "
                f"code. If you trust that class, name it yourself as `{key}`"
            )


def resolve_with_checkpoint(given: Given, base: Given | None = None) -> tuple[Settings, Stop]:
    """`resolve`, on top of the settings of any checkpoint that `given` names."""
    if given.get("checkpoint") is None:
        return resolve(given, base)
    checkpoint = read_checkpoint(given["checkpoint"])
    refuse_code(checkpoint.given, given, checkpoint.path)
    trained = resolve(checkpoint.given)[0]
    settings, stop = resolve(given, checkpoint.given | (base or {}))
    for key in (*_STRUCTURE, *_OF_PRIOR * (_PRIOR + "time" in checkpoint.weights)):
        theirs = getattr(trained, key)
        ours = getattr(settings, key)
        if theirs != ours and not is_import_path(str(theirs)):
            name = checkpoint.path.name
            raise ValueError(f"{name} was trained with {key} = {theirs}, not {ours}")
    return settings, stop


def _stored_prior(checkpoint: Checkpoint) -> ChannelPrior | None:
    stored = [checkpoint.weights.get(_PRIOR + name) for name in ("time", "frequency")]
    if stored[0] is None or stored[1] is None:
        return None
    try:
        return ChannelPrior(*(torch.view_as_complex(x.double()) for x in stored))  # type: ignore[union-attr]
    except (ValueError, RuntimeError) as error:
        raise ValueError(f"{checkpoint.path.name}: its prior is damaged: {error}") from None


def trained_receiver(settings: Settings, parts: Parts = NO_PARTS) -> TurboReceiver:
    """The receiver of `settings`, with the weights of its checkpoint if it has one."""
    if settings.checkpoint is None:
        return build_receiver(settings, parts)
    checkpoint = read_checkpoint(settings.checkpoint)
    receiver = build_receiver(settings, parts, _stored_prior(checkpoint))
    assign_weights(receiver, checkpoint.weights, checkpoint.path)
    return receiver


def load_checkpoint(name_or_path: str | os.PathLike[str], **settings: Any) -> TurboReceiver:
    """A trained receiver, from a shipped name such as "ep-I-3" or a .safetensors file.

    It runs no code from the file. It has an interleaver if it was saved with one; otherwise pass
    that when you call the receiver.

    Args:
        settings: replace stored settings, as in an experiment file: `octal=["171", "133"]` or
            `early_exit=True`. Give your own `detector`, `decoder` or `estimate` as a module, which
            then gets its stored weights, or as "my_module:MyClass" to allow that import.
    """
    raw = named(settings)
    checkpoint = read_checkpoint(name_or_path)
    parts = Parts(
        **{key: raw.pop(key) for key in CLASS_KEYS if isinstance(raw.get(key), nn.Module)}
    )
    given = parse(raw) | {"checkpoint": os.fspath(checkpoint.path)}
    for key, part in parts._asdict().items():
        if part is not None:
            given[key] = checkpoint.given.get(key, FIELDS[key].default)
    resolved = resolve_with_checkpoint(given)[0]
    receiver = build_receiver(resolved, parts, _stored_prior(checkpoint))
    learned = [x for name, x in checkpoint.weights.items() if not name.startswith(_PRIOR)]
    if any(weight.dtype == torch.float64 for weight in learned):
        receiver.double()
    assign_weights(receiver, checkpoint.weights, checkpoint.path)
    receiver.coded_bits = checkpoint.coded_bits
    receiver.trained_on = resolved.changed("link")
    if "interleaver" not in given:
        receiver.interleaver = checkpoint.interleaver
    elif not isinstance(resolved.interleaver, str) and checkpoint.interleaver is not None:
        receiver.interleaver = Interleaver(resolved.interleaver)
    return receiver


def write_checkpoint(
    receiver: TurboReceiver, settings: Settings, path: Path, *, overwrite: bool
) -> None:
    weights = weights_of(receiver)
    stored = replace(settings, checkpoint=None).changed("link", "receiver", "training")
    stored |= {"estimate": settings.estimate} if settings.has_pilots else {}  # even if it is none
    if receiver.interleaver is not None:
        stored.pop("interleaver", None)  # it is among the weights
    if receiver.interleaver is not None or receiver.coded_bits:
        stored[OBJECT_KEY] = {"coded_bits": receiver.coded_bits}
    write_weights(path, weights, stored, overwrite=overwrite)


def save_checkpoint(
    receiver: TurboReceiver, path: str | os.PathLike[str], *, overwrite: bool = False, **link: Any
) -> None:
    """Write a receiver's structure, weights and interleaver to a .safetensors file.

    `load_checkpoint` and `vfem ber --checkpoint` read it. Of a module of your own it keeps the
    weights, the class's name, and the constructor arguments that it has as attributes.

    Args:
        link: settings such as `channel="rayleigh", users=2`, which `vfem ber` then defaults to.
    """
    if not is_uniform(receiver):
        raise TypeError(
            "save_checkpoint takes a TurboReceiver whose layers share their detector, decoder and "
            f"M step, got a {type(receiver).__name__} that is not one. Save its state_dict instead"
        )
    description = describe(receiver)
    settings = resolve(under(description, parse(link)), description.given)[0]
    rebuilt = build_receiver(settings, description.parts)
    if extra := weights_of(receiver).keys() - weights_of(rebuilt).keys() - {_ORDER}:
        raise ValueError(f"{min(extra)} was added to the receiver, and could not be loaded again")
    write_checkpoint(receiver, settings, Path(path), overwrite=overwrite)
