"""Checkpoints: a receiver's weights together with the settings that rebuild it."""

import os
import re
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..coding.interleaver import Interleaver
from ..estimation.pilots.prior import ChannelPrior
from ..receiver.parameters import ONLY_WEIGHTS
from ..receiver.stack import as_list
from ..receiver.turbo import TurboReceiver
from ..support.files import locate
from ..support.messages import count_within
from ..support.registry import PUSCH_DEFAULTS
from .amplifiers import describe_amplifiers
from .build import build_receiver
from .describe import describe, is_describable, under
from .own_modules import NO_MODULES, ByLayer, OwnModules
from .parse import CLASS_KEYS, Given, named, parse
from .resolve import resolve
from .schema import FIELDS, Settings, Stop
from .trust import as_stored, stacked_classes, with_trusted_classes
from .values import is_import_path
from .weights import (
    OBJECT_KEY,
    TIES_KEY,
    assign_weights,
    read_weights,
    tie_weights,
    ties_of,
    weights_of,
    write_weights,
)

_STRUCTURE = ("detector", "sweeps", "schedule", "iterations", "m_step", "learn", "share")
_OF_LAYERS = ("schedule", "iterations", "m_step")
_OF_PRIOR = ("prior", "max_delay", "max_doppler")
_PRIOR_TENSOR = re.compile(r"layers\.\d+\.estimator\.(.*\.)?prior\.(time|frequency|tolerance)")
_ORDER = "interleaver.permutation"


class Checkpoint(NamedTuple):
    path: Path
    given: Given
    settings: Settings  # those, resolved
    weights: dict[str, Tensor]
    ties: dict[str, str]  # other names of the weights, where the layers have modules of their own
    # What the receiver object held itself, where a link would otherwise say it.
    interleaver: Interleaver | None
    coded_bits: int | None


def read_checkpoint(name: str | os.PathLike[str]) -> Checkpoint:
    path = locate(name, "checkpoint", "checkpoints", ".safetensors")
    weights, stored = read_weights(path)
    try:
        own = stored.pop(OBJECT_KEY, None)
        ties = dict(stored.pop(TIES_KEY, {}))
        if not all(isinstance(name, str) and name in weights for name in ties.values()):
            raise ValueError("it ties a weight to one that it does not have")
        given = {key: value for key, value in parse(stored, None).items() if key in FIELDS}
        for key in "impairments", "amplifiers":
            if given.get(key):
                given[key] = as_stored(given[key])
        order = None if own is None else weights.pop(_ORDER, None)
        interleaver = None if order is None else Interleaver(order)
        if order is not None and (order.dim() < 3 or len(order) == 1):
            given["interleaver"] = tuple(map(tuple, order.reshape(-1, order.shape[-1]).tolist()))
        length = None if own is None else own.get("coded_bits")
        coded_bits = None if length is None else count_within("coded_bits", length, 1, 1 << 40)
        settings = resolve(given)[0]
    except (ValueError, TypeError, AttributeError) as error:
        raise ValueError(f"{path.name}: {error}") from None
    return Checkpoint(path, given, settings, weights, ties, interleaver, coded_bits)


def resolve_with_checkpoint(
    given: Given, base: Given | None = None, handed: Collection[str] = ()
) -> tuple[Settings, Stop]:
    """`resolve`, on top of the settings of any checkpoint that `given` names.

    Args:
        handed: the parts that the caller has modules for, whose stored classes are never imported.
    """
    if given.get("checkpoint") is None:
        return resolve(given, base)
    checkpoint = read_checkpoint(given["checkpoint"])
    given = with_trusted_classes(checkpoint.given, given, checkpoint.path, handed)
    settings, stop = resolve(given, checkpoint.given | (base or {}))
    for key in _fixed_by(checkpoint):
        theirs = getattr(checkpoint.settings, key)
        ours = getattr(settings, key)
        if theirs != ours and not is_import_path(str(theirs)):
            name = checkpoint.path.name
            raise ValueError(f"{name} was trained with {key} = {theirs}, not {ours}")
    return settings, stop


def _fixed_by(checkpoint: Checkpoint) -> list[str]:
    """The settings without which its weights would mean something else."""
    keys = [*_STRUCTURE, "per_layer"]
    trained = checkpoint.settings
    if trained.learn == (ONLY_WEIGHTS,) and not (trained.per_layer or trained.stack):
        keys = [key for key in keys if key not in _OF_LAYERS]  # all layers share all its weights
    if not any(stacked_classes(checkpoint.given, key) for key in CLASS_KEYS):
        keys.append("stack")
    if _stored_priors(checkpoint):
        keys += _OF_PRIOR
    return keys


def _stored_priors(checkpoint: Checkpoint) -> dict[int, ChannelPrior]:
    """By the index of each layer that has one."""
    aliases = {alias: checkpoint.weights[name] for alias, name in checkpoint.ties.items()}
    weights = aliases | checkpoint.weights
    priors = {}
    for index in range(checkpoint.settings.iterations):
        names = [f"layers.{index}.estimator.prior.{axis}" for axis in ("time", "frequency")]
        if all(name in weights for name in names):
            try:
                time, frequency = (torch.view_as_complex(weights[x].double()) for x in names)
                priors[index] = ChannelPrior(time, frequency)
            except (ValueError, RuntimeError) as error:
                raise ValueError(f"{checkpoint.path.name}: its prior is damaged: {error}") from None
    return priors


def _fill(receiver: TurboReceiver, checkpoint: Checkpoint) -> None:
    tie_weights(receiver, checkpoint.ties)
    assign_weights(receiver, checkpoint.weights, checkpoint.path)


def trained_receiver(settings: Settings, own: OwnModules = NO_MODULES) -> TurboReceiver:
    """The receiver of `settings`, with the weights of its checkpoint if it has one."""
    if settings.checkpoint is None:
        return build_receiver(settings, own)
    checkpoint = read_checkpoint(settings.checkpoint)
    receiver = build_receiver(settings, own, _stored_priors(checkpoint))
    _fill(receiver, checkpoint)
    return receiver


def _handed_over(key: str, value: object, checkpoint: Checkpoint) -> ByLayer:
    """The module, or each layer's, that an argument of `load_checkpoint` holds. Else None."""
    listed = as_list(value)
    if listed is None and not isinstance(value, nn.Module):
        return None
    stored = checkpoint.settings
    names = [getattr(stored.of_layer(index), key) for index in range(stored.iterations)]
    needed = f"{checkpoint.path.name} has {len(names)} layers, whose `{key}` is {', '.join(names)}"
    if isinstance(value, nn.Module) and listed is None:
        if any(stored.is_set_in(index, key) for index in range(len(names))):
            raise ValueError(f"{needed}; give a list of modules, with None for each of ours")
        return value
    modules = tuple(each for each in listed or () if each is None or isinstance(each, nn.Module))
    if not len(modules) == len(listed or ()) == len(names):
        raise ValueError(f"{needed}; give a list of as many modules, with None for each of ours")
    if any(is_import_path(name) and x is None for name, x in zip(names, modules, strict=True)):
        raise ValueError(f"{needed}. Loading a file runs no code, so each class needs its module")
    return modules


def load_checkpoint(name_or_path: str | os.PathLike[str], **settings: object) -> TurboReceiver:
    """A trained receiver, from a shipped name such as "ep-I-3" or a .safetensors file.

    It runs no code from the file. It has an interleaver if it was saved with one; otherwise pass
    that when you call the receiver.

    Args:
        settings: replace stored settings, as in an experiment file: `octal=["171", "133"]` or
            `early_exit=True`. Give your own `detector`, `decoder` or `estimate` as a module or as
            a list of each layer's, which then get their stored weights. Or give it as
            "my_module:MyClass", to allow that import. Stages of your own go into `amplifiers`.

    Examples:
        >>> import unfolded_vfem as vfem
        >>> type(vfem.load_checkpoint("ep-I-3", early_exit=True).layers[0].detector).__name__
        'EP'
    """
    raw = named(settings)
    checkpoint = read_checkpoint(name_or_path)
    own = OwnModules(*(_handed_over(key, raw.get(key), checkpoint) for key in OwnModules._fields))
    handed = [key for key, modules in own._asdict().items() if modules is not None]
    given = parse({key: value for key, value in raw.items() if key not in handed})
    given["checkpoint"] = os.fspath(checkpoint.path)
    resolved = resolve_with_checkpoint(given, handed=handed)[0]
    receiver = build_receiver(resolved, own, _stored_priors(checkpoint))
    learned = [x for name, x in checkpoint.weights.items() if not _PRIOR_TENSOR.fullmatch(name)]
    if any(weight.dtype == torch.float64 for weight in learned):
        receiver.double()
    _fill(receiver, checkpoint)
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
    settings = replace(settings, checkpoint=None, amplifiers=describe_amplifiers(receiver))
    stored = settings.changed("link", "receiver", "training")
    if settings.has_pilots:
        stored["estimate"] = settings.estimate  # even if it is none
    if settings.is_pusch:
        stored |= {name: getattr(settings, name) for name in PUSCH_DEFAULTS._fields}
    if receiver.interleaver is not None:
        stored.pop("interleaver", None)  # it is among the weights
    if receiver.interleaver is not None or receiver.coded_bits:
        stored[OBJECT_KEY] = {"coded_bits": receiver.coded_bits}
    if settings.stack or settings.per_layer or settings.amplifiers:
        stored[TIES_KEY] = ties_of(receiver)
    write_weights(path, weights_of(receiver), stored, overwrite=overwrite)


def save_checkpoint(
    receiver: TurboReceiver,
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    **link: object,
) -> None:
    """Write a receiver's structure, weights and interleaver to a .safetensors file.

    `load_checkpoint` and `vfem ber --checkpoint` read it. Of a module of your own it keeps the
    weights, the class's name, and the constructor arguments that it has as attributes.

    Args:
        link: settings such as `channel="rayleigh", users=2`, which `vfem ber` then defaults to.

    Examples:
        >>> import unfolded_vfem as vfem
        >>> decoder = vfem.BCJR(vfem.ConvCode(["111", "101"]))
        >>> receiver = vfem.TurboReceiver(vfem.GaussianSISO(), decoder, 2, learn="temperature")
        >>> vfem.save_checkpoint(receiver, "mine.safetensors", users=2)
        >>> len(vfem.load_checkpoint("mine.safetensors").layers)
        2
    """
    if not is_describable(receiver):
        raise TypeError(
            "save_checkpoint takes a TurboReceiver with the layers that it was built with, got a "
            f"{type(receiver).__name__} that is not one. Save its state_dict instead"
        )
    description = describe(receiver)
    settings = resolve(under(description, parse(link)), description.given)[0]
    own = weights_of(receiver).keys()
    rebuilt = weights_of(build_receiver(settings, description.own)).keys()
    if extra := own - rebuilt - {_ORDER}:
        raise ValueError(f"{min(extra)} was added to the receiver, and could not be loaded again")
    if missing := rebuilt - own if settings.stack else None:
        raise ValueError(
            f"the receiver lacks {min(missing)}, so it could not be loaded again. To change a "
            "layer's module, build the receiver from a list of modules"
        )
    write_checkpoint(receiver, settings, Path(path), overwrite=overwrite)
