"""Weights files: safetensors, with a format version, settings and a checksum in the metadata."""

import hashlib
import json
import re
from collections.abc import Mapping
from pathlib import Path

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor, nn

from ..receiver.turbo import TurboReceiver
from ..support.files import written_whole
from ..support.hashing import as_json
from .parse import Given

# Format 2 adds OBJECT_KEY to the settings, format 3 layers that differ, with TIES_KEY, and format 4
# amplifiers. A file is written in the lowest format that holds it, so older releases read it too.
FORMATS = ("1", "2", "3", "4")
OBJECT_KEY = "receiver_object"
TIES_KEY = "tied_weights"
_LARGEST_FILE = 1 << 32
_TABLE = re.compile(r"amplifiers\.\d+\.(coefficients|gains)")


def _tensors(module: nn.Module) -> dict[str, Tensor]:
    stored = module.state_dict(keep_vars=True)
    return {name: x for name, x in stored.items() if not _is_a_setting(name, x)}


def _is_a_setting(name: str, tensor: Tensor) -> bool:
    """As learned points are, and the table of an amplifier that does not learn."""
    is_fixed = tensor.is_complex() and not isinstance(tensor, nn.Parameter)
    return name.endswith("detector.scheme.points") or (is_fixed and bool(_TABLE.fullmatch(name)))


def _first_names(module: nn.Module) -> dict[int, str]:
    """By the id of each tensor."""
    return {id(x): name for name, x in reversed(module.state_dict(keep_vars=True).items())}


def weights_of(module: nn.Module) -> dict[str, Tensor]:
    """The state dict, with tensors that layers share listed once."""
    first = _first_names(module)
    unique = {name: x for name, x in _tensors(module).items() if first[id(x)] == name}
    return {name: unique[name].detach().cpu().contiguous() for name in sorted(unique)}


def ties_of(module: nn.Module) -> dict[str, str]:
    """Each further name of a shared tensor, with the name that `weights_of` lists it by."""
    first = _first_names(module)
    tensors = _tensors(module)
    names = {alias: first[id(x)] for alias, x in tensors.items()}
    return {alias: name for alias, name in names.items() if alias != name and name in tensors}


def tie_weights(module: nn.Module, ties: Mapping[str, str]) -> None:
    """Let a rebuilt module share the tensors that the saved one shared."""
    tensors = _tensors(module)
    for alias, name in ties.items():
        own = tensors.get(alias)
        shared = tensors.get(name)
        if own is None or shared is None or own is shared:
            continue
        if type(own) is type(shared) and own.shape == shared.shape:  # else assigning says so
            owner, _, attribute = alias.rpartition(".")
            setattr(module.get_submodule(owner), attribute, shared)


def checksum(weights: dict[str, Tensor], text: str = "") -> str:
    total = hashlib.sha256(text.encode())
    for name, tensor in sorted(weights.items()):
        total.update(f"{name}{list(tensor.shape)}{tensor.dtype}".encode())
        total.update(tensor.reshape(-1).view(torch.uint8).numpy().tobytes())
    return total.hexdigest()


def write_weights(
    path: Path, weights: dict[str, Tensor], stored: Mapping[str, object], *, overwrite: bool
) -> None:
    settings = as_json(stored)
    for name, tensor in weights.items():
        if not tensor.isfinite().all():
            raise ValueError(f"{name} is not finite, so {path} was not written")
    version = "2" if OBJECT_KEY in stored else "1"
    if TIES_KEY in stored:
        version = "4" if "amplifiers" in stored else "3"
    metadata = {
        "vfem_format": version,
        "settings": settings,
        "sha256": checksum(weights, settings),
    }
    with written_whole(path, overwrite) as scratch:
        scratch.write_bytes(save(weights, metadata))


def read_weights(path: Path) -> tuple[dict[str, Tensor], Given]:
    """The weights and the settings."""
    if path.stat().st_size > _LARGEST_FILE:
        raise ValueError(f"{path} is larger than the limit of {_LARGEST_FILE} bytes")
    try:
        with safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            weights = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except (SafetensorError, RuntimeError) as error:
        raise ValueError(
            f"{path} is damaged or is no safetensors file ({error}). Pickled files, "
            "such as .pt and .ckpt, are never loaded as weights"
        ) from None
    if "vfem_format" not in metadata:
        raise ValueError(f"{path} is a safetensors file, but not a checkpoint of unfolded-vfem")
    if metadata["vfem_format"] not in FORMATS:
        version = metadata["vfem_format"][:20]
        raise ValueError(
            f"{path} has format {version}; this release reads formats 1 to 4. Upgrade it"
        )
    if metadata.get("sha256") != checksum(weights, metadata.get("settings", "")):
        raise ValueError(f"{path} is damaged: its checksum does not match")
    try:
        return weights, dict(json.loads(metadata["settings"]))
    except (KeyError, ValueError, TypeError, RecursionError):
        raise ValueError(f"{path} is damaged: its settings cannot be read") from None


def _wrapped_values(receiver: TurboReceiver) -> set[str]:
    """Older files have no values for a wrapped part, so these may be missing."""
    return {
        f"layers.{layer.index}.raw.{name}"
        for layer in receiver.layers
        for name in layer.parts.wrapped_values()
    }


def _without_amplifiers(weights: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name: x for name, x in weights.items() if not name.startswith("amplifiers.")}


def _has_amplifiers(weights: dict[str, Tensor]) -> bool:
    return len(_without_amplifiers(weights)) < len(weights)


def assign_weights(module: TurboReceiver, weights: dict[str, Tensor], path: Path) -> None:
    expected = weights_of(module)
    # A receiver may estimate more or less than it was trained to; its M step is then undamped.
    for name in expected.keys() ^ weights.keys():
        if name.endswith(("raw.noise_damping", "raw.channel_damping")):
            weights = {k: v for k, v in weights.items() if k != name}
            expected.pop(name, None)
    # It may also be given amplifiers that it was trained without, or the reverse.
    if _has_amplifiers(expected) != _has_amplifiers(weights):
        expected, weights = map(_without_amplifiers, (expected, weights))
    for name in _wrapped_values(module) - weights.keys():
        expected.pop(name, None)
    for name in sorted(expected.keys() | weights.keys()):
        shapes = [
            list(side[name].shape) if name in side else "none" for side in (expected, weights)
        ]
        if shapes[0] != shapes[1]:
            raise ValueError(
                f"{path.name} does not fit this receiver: for {name} it has {shapes[1]}, "
                f"where the receiver has {shapes[0]}"
            )
        if not weights[name].isfinite().all():
            raise ValueError(f"{path.name} is damaged: {name} is not finite")
    module.load_state_dict(weights, strict=False)
