"""Training, as `vfem train` does it."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import nn

from ..settings.checkpoints import save_checkpoint, write_checkpoint
from ..settings.describe import driver_of, is_describable
from ..settings.parse import parse
from ..settings.resolve import merged
from ..support.files import locate
from ..support.messages import one_of
from ..training.fit import build_trainer, check_resumable, quietly, start_afresh, trainer_defaults
from ..training.module import ReceiverTraining
from ..training.recipe import RecipeTraining, read_recipes

Name = str | os.PathLike[str]


class Trained(NamedTuple):
    receiver: nn.Module
    metrics: dict[str, float]
    """The last validation's loss and BER, learned and fixed."""
    weights: Path | None
    """The file written, if any."""


def recipe_paths(names: Sequence[Name]) -> tuple[list[Path], str]:
    """The recipes' files, and the run's name."""
    paths = [locate(name, "recipe", "train", ".yaml") for name in names]
    return paths, paths[0].stem if paths else "receiver"


def train_receiver(
    source: Name | nn.Module | None = None,
    *,
    data: Iterable[object] | None = None,
    validation_data: Iterable[object] | None = None,
    out: Name | None = None,
    name: str | None = None,
    resume: bool | Name = False,
    overwrite: bool = False,
    device: str | None = None,
    seed: int = 0,
    trainer: Mapping[str, object] | None = None,
    impairments: object = None,
    **model: Any,
) -> Trained:
    """Train with Lightning. Returns the `receiver`, its validation `metrics` and `weights` file.

    Args:
        source: a recipe's name or file; a receiver or a module that holds one, which is
            trained in place; or nothing.
        data, validation_data: DataLoaders, in place of simulated frames.
        out: a folder for NAME.safetensors, last.ckpt and TensorBoard; else nothing is written.
        resume: go on from the folder's last.ckpt, or from this file.
        seed: of torch's generator during the run. The frames have a seed among the settings.
        trainer: arguments of Lightning's `Trainer`, such as {"max_steps": 100}.
        impairments: stages, in place of those of the recipe or of `settings`.
        model: the arguments of `ReceiverTraining`. Without a receiver, `settings` holds the keys
            of an experiment file in place of `link`. All win over the recipe's.
    """
    options = trainer_defaults()
    stem = "receiver"
    if impairments is not None:
        if isinstance(source, nn.Module) or data is not None:
            raise ValueError("impairments belong to a link: pass link=build_link(impairments=...)")
        model["settings"] = {**model.get("settings", {}), "impairments": impairments}
    if isinstance(source, str | os.PathLike):
        paths, stem = recipe_paths([source])
        recipe = read_recipes(paths, [], stem)
        settings = merged(parse(recipe["model"]["settings"]), parse(model.get("settings", {})))
        options = recipe["trainer"]
        model = recipe["model"] | model | {"settings": settings}
    if trainer and "max_epochs" in trainer and "max_steps" not in trainer:
        options["max_steps"] = -1
    options |= trainer or {}
    if device:
        options["accelerator"] = one_of("device", device, ("cpu", "cuda"))
    folder = None if out is None else Path(out)
    weights = folder and folder / f"{name or stem}.safetensors"
    with quietly(), torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        module = _module(source, model, is_saved=weights is not None)
        lightning = build_trainer(options, folder)
        start = _resumed(resume, folder)
        if weights and start is None and lightning.is_global_zero:
            start_afresh(weights, overwrite=overwrite)
        lightning.fit(module, data, validation_data, ckpt_path=start, weights_only=True)
    receiver = driver_of(module.receiver).receiver
    if not lightning.is_global_zero:
        weights = None
    elif weights and isinstance(module, RecipeTraining):
        write_checkpoint(receiver, module.settings, weights, overwrite=True)
    elif weights:
        save_checkpoint(receiver, weights, overwrite=True)
    logged = sorted(lightning.callback_metrics.items())
    metrics = {key: float(value) for key, value in logged if key.startswith("validation")}
    return Trained(module.receiver, metrics, weights)


def _module(
    source: Name | nn.Module | None, model: dict[str, Any], *, is_saved: bool
) -> ReceiverTraining:
    if not isinstance(source, nn.Module):
        return RecipeTraining(model.pop("settings", {}), **model)
    if is_saved and not is_describable(source):
        raise TypeError("this receiver cannot be saved as a checkpoint, so leave out `out`")
    return ReceiverTraining(source, **model)


def _resumed(resume: bool | Name, folder: Path | None) -> Path | None:
    if not resume:
        return None
    if isinstance(resume, bool):
        if folder is None:
            raise ValueError("resume=True needs the run's folder as `out`")
        resume = folder / "last.ckpt"
    check_resumable(Path(resume))
    return Path(resume)
