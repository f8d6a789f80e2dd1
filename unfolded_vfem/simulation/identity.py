"""What a point's counts depend on, so that those of different receivers never mix."""

import hashlib
import inspect
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from torch import Tensor, nn

from ..parts.base import Part, Use
from ..receiver.layer import our_layers
from ..receiver.watching import is_users
from ..settings.describe_parts import is_plain
from ..settings.impairments import by_class_name
from ..settings.parse import CLASS_KEYS
from ..settings.plugins import import_class
from ..settings.schema import Settings
from ..settings.trust import stacked_classes
from ..settings.values import is_import_path
from ..settings.weights import checksum, weights_of
from ..support.hashing import as_json
from ..support.registry import OFDM_CHANNELS


def _source_hash(class_path: str) -> str:
    source = Path(inspect.getfile(import_class(class_path))).read_bytes()
    return hashlib.sha256(source).hexdigest()


def _revisions(settings: Settings, receiver: nn.Module) -> list[str]:
    has_errors = settings.amplitude_error or settings.channel_error
    is_known = settings.estimate == "none" and not has_errors
    use = Use(
        estimates_a_grid=settings.channel in OFDM_CHANNELS and not settings.known_channel,
        has_true_llrs=is_known and settings.users == 1 and settings.detector == Settings.detector,
    )
    parts = [module for module in receiver.modules() if isinstance(module, Part)]
    for layer in our_layers(receiver.modules()):
        parts += layer.parts.by_owner.values()  # an adapter need not be a submodule
    return [word for part in parts for word in part.revisions(use)]


def identity_of(settings: Settings, receiver: nn.Module, *, imports: bool) -> dict[str, object]:
    """The settings, the weights, and if the receiver `imports` users' classes, their files."""
    named = replace(settings, checkpoint=None, amplifiers=by_class_name(settings.amplifiers))
    identity: dict[str, object] = {"settings": named.changed()}
    weights = weights_of(receiver)
    weights.pop("interleaver.permutation", None)  # the settings have the link's
    if weights:
        identity["weights"] = checksum(weights)
    identity |= dict.fromkeys(_revisions(settings, receiver), True)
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
        if is_users(kind):
            with suppress(OSError, TypeError):  # a notebook's classes have no file
                sources.append(inspect.getsource(kind))
    return checksum({"output": output.detach().cpu().contiguous()}, "".join(sources))


def behaviour_of_stages(stages: nn.Module, received: Tensor) -> str:
    """Also their plain attributes, since a rare effect may not show in a few frames."""
    attributes = [
        {name: value for name, value in vars(stage).items() if is_plain(value)}
        for stage in stages.modules()
    ]
    return checksum(weights_of(stages), as_json(attributes) + behaviour_of(stages, received))
