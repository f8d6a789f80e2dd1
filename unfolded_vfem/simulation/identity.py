"""What a point's counts depend on, so that those of different receivers never mix."""

import hashlib
import inspect
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from torch import Tensor, nn

from ..coding.ldpc.decoder import BeliefPropagation
from ..coding.turbo import TurboDecoder
from ..estimation.pilots.channel_em import ChannelEM
from ..receiver.layer import our_layers
from ..settings.parse import CLASS_KEYS
from ..settings.plugins import import_class
from ..settings.schema import Settings
from ..settings.trust import stacked_classes
from ..settings.values import is_import_path
from ..settings.weights import checksum, weights_of
from ..support.registry import OFDM_CHANNELS

OUR_PACKAGES = "torch.", "unfolded_vfem."  # the classes of all others are a user's


def _source_hash(class_path: str) -> str:
    source = Path(inspect.getfile(import_class(class_path))).read_bytes()
    return hashlib.sha256(source).hexdigest()


def _mended_parts(settings: Settings, receiver: nn.Module) -> Iterator[str]:
    """What parts do that those of an earlier release did not, where that can change the counts."""
    modules = list(receiver.modules())
    estimates_a_grid = settings.channel in OFDM_CHANNELS and not settings.known_channel
    if estimates_a_grid and any(isinstance(module, ChannelEM) for module in modules):
        yield "finds_offsets"
    # One user's LLRs on a known channel are never both very large and wrong.
    has_errors = settings.amplitude_error or settings.channel_error
    is_known = settings.estimate == "none" and not has_errors
    has_true_llrs = is_known and settings.users == 1 and settings.detector == Settings.detector
    retries = any(isinstance(module, BeliefPropagation | TurboDecoder) for module in modules)
    if retries and not has_true_llrs:
        yield "retries_stuck_words"


def identity_of(settings: Settings, receiver: nn.Module, *, imports: bool) -> dict[str, object]:
    """The settings, the weights, and if the receiver `imports` users' classes, their files."""
    identity: dict[str, object] = {"settings": replace(settings, checkpoint=None).changed()}
    weights = weights_of(receiver)
    weights.pop("interleaver.permutation", None)  # the settings have the link's
    if weights:
        identity["weights"] = checksum(weights)
    layers = our_layers(receiver.modules())
    if any(part.relays_state for layer in layers for part in layer.parts.by_owner.values()):
        identity["relays_state"] = True  # older counts of such a wrapper are of another algorithm
    identity |= dict.fromkeys(_mended_parts(settings, receiver), True)
    for key in CLASS_KEYS if imports else ():
        if is_import_path(name := getattr(settings, key)):
            identity[f"{key}_source"] = _source_hash(name)
        for name in stacked_classes(vars(settings), key):
            identity[f"{name}_source"] = _source_hash(name)
    return identity


def behaviour_of(model: nn.Module, output: Tensor) -> str:
    """For an object that settings do not describe: its classes' source, and its `output`."""
    sources = []
    for kind in dict.fromkeys(type(module) for module in model.modules()):
        if not kind.__module__.startswith(OUR_PACKAGES):
            with suppress(OSError, TypeError):  # a notebook's classes have no file
                sources.append(inspect.getsource(kind))
    return checksum({"output": output.detach().cpu().contiguous()}, "".join(sources))
