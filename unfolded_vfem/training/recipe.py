"""Recipes: a link, a receiver and Lightning's options, from files and flags."""

import argparse
import inspect
import json
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.cli import LightningArgumentParser

from ..settings.build_link import link_of
from ..settings.checkpoints import resolve_with_checkpoint, trained_receiver
from ..settings.groups import Stop, names_of
from ..settings.impairments import by_class_name
from ..settings.parse import parse
from ..settings.resolve import merged
from ..settings.values import guess
from ..settings.yaml_file import read_yaml
from ..support.hashing import as_json
from ..support.messages import one_of
from .fit import trainer_defaults
from .module import ReceiverTraining


class RecipeTraining(ReceiverTraining):
    """Learns a receiver's temperatures, dampings and scales.

    Args:
        settings: The link and the receiver, with the keys of an experiment file. `learn` chooses
            the parameters, and a `checkpoint` gives their starting values.
        ebn0_db: Each frame's Eb/N0 is uniform between these two.
        snr_db: The same for the SNR, E|Hx|^2 / E|n|^2. If it is given, `ebn0_db` is not used.
        batch: Frames in a step, on each process.
        loss: info, coded, detector, frame-error, root-entropy or free-energy.
        loss_layers: last or all. The loss `detector` always counts all.
        learning_rate: Of Adam; it falls to zero along a cosine.
        validation_frames: The same frames each time, none of them used in training.
        gradient_layers: Gradients flow back through at most this many layers; by default all.
    """

    def __init__(
        self,
        settings: dict[str, Any],
        ebn0_db: tuple[float, float] = (2.5, 4.5),
        batch: int = 32,
        loss: str = "info",
        loss_layers: str = "last",
        learning_rate: float = 0.02,
        validation_frames: int = 256,
        gradient_layers: int | None = None,
        snr_db: tuple[float, float] | None = None,
    ) -> None:
        given = parse(settings)
        resolved = resolve_with_checkpoint(given)[0]
        for key in sorted(given.keys() & {"counted_users", *names_of(Stop)}):
            warnings.warn(f"model.settings.{key} has no effect on training", stacklevel=2)
        resolved = replace(resolved, learn=resolved.learn or ("all",))
        link = link_of(resolved)
        super().__init__(
            trained_receiver(resolved),
            link,
            ebn0_db=ebn0_db,
            snr_db=snr_db,
            batch=batch,
            loss=loss,
            loss_layers=loss_layers,
            learning_rate=learning_rate,
            validation_frames=validation_frames,
            gradient_layers=gradient_layers,
        )
        self.settings = resolved
        named = replace(
            resolved,
            impairments=by_class_name(resolved.impairments),
            amplifiers=by_class_name(resolved.amplifiers),
        )
        self.stream = as_json([named.changed(), self.ebn0_db, self.batch])
        for key, name in ("ebn0_db", "Eb/N0"), ("snr_db", "SNR"):
            if given.get(key) is not None:
                self.ebn0_db = link.ebn0_db, link.ebn0_db
                message = f"every frame has the {name} of model.settings, {given[key]:g} dB"
                warnings.warn(f"{message}; for a range, give only model.{key}", stacklevel=2)


def _typed(value: object) -> object:
    if isinstance(value, dict):
        return {key: _typed(item) for key, item in value.items()}
    return [*map(_typed, value)] if isinstance(value, list) else guess(value)


def _lower_keys(section: object, name: str) -> dict[str, Any]:
    if not isinstance(section, dict):
        raise ValueError(f"`{name}` must hold `key: value` lines")
    return {key.lower().replace("-", "_"): value for key, value in section.items()}


def _as_json(path: Path) -> str:
    """The recipe as JSON, read like an experiment file, so that `023` stays a generator."""
    raw = _lower_keys(read_yaml(path), path.name)
    model = _lower_keys(raw.pop("model", {}), "model")
    settings = merged(parse(model.pop("settings", {}), path.parent))
    for key in raw:
        one_of("key", key, ("model", "trainer", "out", "seed_everything"))
    for key in model:
        one_of("key", key, list(inspect.signature(RecipeTraining).parameters))
    trainer = _lower_keys(raw.pop("trainer", {}), "trainer")
    typed_model = {key: _typed(value) for key, value in model.items()}
    if settings:
        typed_model["settings"] = settings
    recipe = {key: _typed(value) for key, value in raw.items()}
    return json.dumps(recipe | {"model": typed_model, "trainer": _typed(trainer)}, default=str)


def _parser(name: str) -> LightningArgumentParser:
    parser = LightningArgumentParser(
        prog="vfem train",
        description="Learn a receiver's parameters. The first argument may name a recipe.",
        exit_on_error=False,
    )
    parser.add_argument("-c", "--config", action="config", help="A recipe: a name or a file.")
    parser.add_argument("--out", type=str, default=f"runs/{name}", help="Folder of the run.")
    parser.add_argument("--resume", action="store_true", help="Go on from OUT/last.ckpt.")
    parser.add_argument("--ckpt_path", type=str | None, help="Go on from this checkpoint.")
    parser.add_argument("--overwrite", action="store_true", help="Replace the run in OUT.")
    parser.add_argument("--device", type=str | None, help="cpu or cuda.")
    parser.add_argument("--threads", type=int | None, help="By default, torch's number.")
    parser.add_argument("--seed_everything", type=bool | int, default=0, help="Of new weights.")
    parser.add_class_arguments(RecipeTraining, "model", instantiate=False, sub_configs=True)
    parser.add_class_arguments(
        Trainer, "trainer", instantiate=False, sub_configs=True, fail_untyped=False
    )
    parser.set_defaults({f"trainer.{key}": value for key, value in trainer_defaults().items()})
    return parser


def read_recipes(paths: Sequence[Path], flags: Sequence[str], name: str) -> dict[str, Any]:
    """The options of `vfem train`. `model` and `trainer` hold keyword arguments."""
    parser = _parser(name)
    try:
        config = parser.parse_args([*(f"--config={_as_json(path)}" for path in paths), *flags])
    except argparse.ArgumentError as error:
        raise ValueError(str(error)) from None
    instantiate = getattr(parser, "instantiate", None) or parser.instantiate_classes
    options = vars(instantiate(config))
    return options | {key: dict(vars(options[key])) for key in ("model", "trainer")}
