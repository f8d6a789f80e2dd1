"""Training, as `vfem train` does it."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, TypeGuard

import torch
from torch import nn

from ..nr.recorded import Recorded
from ..receiver.parameters import ONLY_WEIGHTS
from ..settings.amplifiers import may_learn_amplifiers
from ..settings.checkpoints import save_checkpoint, trained_receiver, write_checkpoint
from ..settings.describe import driver_of, is_describable
from ..settings.parse import parse
from ..settings.resolve import merged
from ..settings.schema import Settings
from ..support.files import locate
from ..support.messages import one_of
from ..training.fit import build_trainer, check_resumable, quietly, start_afresh, trainer_defaults
from ..training.module import ReceiverTraining
from ..training.recipe import RecipeTraining, read_recipes
from .decode_job import DecodeJob, Name, Reading
from .recorded_slots import Batches, read_recording, with_validation

Capture = Name | Sequence[Name]
Data = Iterable[object] | Capture | None


class Trained(NamedTuple):
    """The trained `receiver`, and how it did."""

    receiver: nn.Module
    metrics: dict[str, float]
    """The last validation's loss and BER, learned and fixed. Of recorded slots also the BLER."""
    weights: Path | None
    """The file written, if any."""


def recipe_paths(names: Sequence[Name]) -> tuple[list[Path], str]:
    """The recipes' files, and the run's name."""
    paths = [locate(name, "recipe", "train", ".yaml") for name in names]
    return paths, paths[0].stem if paths else "receiver"


def train_receiver(
    source: Name | nn.Module | None = None,
    *,
    data: Data = None,
    validation_data: Data = None,
    out: Name | None = None,
    name: str | None = None,
    resume: bool | Name = False,
    overwrite: bool = False,
    device: str | None = None,
    seed: int = 0,
    trainer: Mapping[str, object] | None = None,
    impairments: object = None,
    grants: Name | None = None,
    reading: Mapping[str, Any] | None = None,
    **model: Any,
) -> Trained:
    """Train with Lightning. Returns the `receiver`, its validation `metrics` and `weights` file.

    Args:
        source: a recipe's name or file; a receiver or a module that holds one, which is
            trained in place; or nothing.
        data, validation_data: in place of simulated frames: a DataLoader, or a capture of 5G slots
            as `decode_capture` takes it. By default an eighth of a capture is for validation.
        out: a folder for NAME.safetensors, last.ckpt and TensorBoard; else nothing is written.
        resume: go on from the folder's last.ckpt, or from this file.
        seed: of torch's generator during the run. The frames have a seed among the settings.
        trainer: arguments of Lightning's `Trainer`, such as {"max_steps": 100}.
        impairments: stages, in place of those of the recipe or of `settings`.
        grants: the table of the grants in the capture `data`.
        reading: what `decode_capture` would need to read it, such as {"fft_size": 768}.
        model: the arguments of `ReceiverTraining`. Without a receiver, `settings` holds the keys
            of an experiment file in place of `link`. All win over the recipe's.

    Examples:
        >>> import unfolded_vfem as vfem
        >>> decoder = vfem.BCJR(vfem.ConvCode(["111", "101"]))
        >>> receiver = vfem.TurboReceiver(vfem.GaussianSISO(), decoder, 2, learn="temperature")
        >>> link = vfem.build_link(receiver)
        >>> trained = vfem.train_receiver(receiver, link=link, trainer={"max_steps": 2})
        >>> "validation/BER, learned" in trained.metrics
        True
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
        if _is_capture(data):
            run = _on_capture(source, model, data, grants, reading or {}, validation_data)
        elif grants is not None or reading or _is_capture(validation_data):
            raise ValueError(
                "grants, reading and a capture for validation need a capture as `data`"
            )
        else:
            run = _on_frames(source, model, data, validation_data)
        module = run.module
        if weights and run.settings is None and not is_describable(module.receiver):
            raise TypeError("this receiver cannot be saved as a checkpoint, so leave out `out`")
        lightning = build_trainer(options, folder)
        start = _resumed(resume, folder)
        if weights and start is None and lightning.is_global_zero:
            start_afresh(weights, overwrite=overwrite)
        lightning.fit(module, run.data, run.validation_data, ckpt_path=start, weights_only=True)
    receiver = driver_of(module.receiver).receiver
    if not lightning.is_global_zero:
        weights = None
    elif weights and run.settings is not None:
        write_checkpoint(receiver, run.settings, weights, overwrite=True)
    elif weights:
        save_checkpoint(receiver, weights, overwrite=True)
    logged = sorted(lightning.callback_metrics.items())
    metrics = {key: float(value) for key, value in logged if key.startswith("validation")}
    return Trained(module.receiver, metrics, weights)


class _Run(NamedTuple):
    module: ReceiverTraining
    settings: Settings | None  # that built its receiver, unless that is the caller's object
    data: object
    validation_data: object


def _is_capture(data: Data) -> TypeGuard[Capture]:
    names = data if isinstance(data, list | tuple) and data else [data]
    return all(isinstance(name, str | os.PathLike) for name in names)


def _on_frames(
    source: Name | nn.Module | None, model: dict[str, Any], data: Data, validation_data: Data
) -> _Run:
    if isinstance(source, nn.Module):
        return _Run(ReceiverTraining(source, **model), None, data, validation_data)
    module = RecipeTraining(model.pop("settings", {}), **model)
    return _Run(module, module.settings, data, validation_data)


def _on_capture(
    source: Name | nn.Module | None,
    model: dict[str, Any],
    capture: Capture,
    grants: Name | None,
    reading: Mapping[str, Any],
    validation_data: Data,
) -> _Run:
    """No link is built: the capture's users need not fit one."""
    how = Reading(
        **{one_of("key of reading", key, Reading._fields): reading[key] for key in reading}
    )
    own = driver_of(source).receiver if isinstance(source, nn.Module) else None
    flags = model.pop("settings", {})
    job = DecodeJob(how.sources(capture), how.sampling(), None, flags, own, "cpu")
    settings, slots = read_recording(job, None if grants is None else Path(grants))
    usual = ONLY_WEIGHTS if may_learn_amplifiers(settings) else "all"
    settings = replace(settings, learn=settings.learn or (usual,))
    trained = source if isinstance(source, nn.Module) else trained_receiver(settings)
    module = ReceiverTraining(trained, **model)
    held: list[Recorded] = []
    if validation_data is None:
        slots, held = with_validation(slots, module.validation_frames)
    elif _is_capture(validation_data):
        if grants is not None:
            raise ValueError("with grants, validation_data cannot be a file; leave it out")
        held = read_recording(job._replace(sources=how.sources(validation_data)), None).slots
    checks = Batches(held, module.batch) if held else validation_data
    return _Run(module, settings if own is None else None, Batches(slots, module.batch), checks)


def _resumed(resume: bool | Name, folder: Path | None) -> Path | None:
    if not resume:
        return None
    if isinstance(resume, bool):
        if folder is None:
            raise ValueError("resume=True needs the run's folder as `out`")
        resume = folder / "last.ckpt"
    check_resumable(Path(resume))
    return Path(resume)
