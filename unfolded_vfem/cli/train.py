"""`vfem train`, on LightningCLI."""

import argparse
import inspect
import json
import logging
import pickle
import sys
import warnings
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import TensorBoardLogger

from ..files import locate, refuse_existing
from ..messages import one_of
from ..settings.checkpoints import save_checkpoint
from ..settings.experiment_file import with_files
from ..settings.resolve import named
from ..settings.values import guess
from ..settings.yaml_file import read_yaml
from ..training.module import ReceiverTraining
from ..viz.tensorboard import clear_run
from .memory import tune_memory

_TRAINER = {
    "accelerator": "cpu",
    "devices": 1,
    "max_steps": 500,
    "val_check_interval": 100,
    "check_val_every_n_epoch": None,
    "num_sanity_val_steps": 0,
    "log_every_n_steps": 10,
    "gradient_clip_val": 5.0,
    "enable_model_summary": False,
    "enable_checkpointing": True,
}


def _typed(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _typed(item) for key, item in value.items()}
    return [*map(_typed, value)] if isinstance(value, list) else guess(value)


def _lower_keys(section: Any, name: str) -> dict[str, Any]:
    if not isinstance(section, dict):
        raise ValueError(f"`{name}` must hold `key: value` lines")
    return {key.lower().replace("-", "_"): value for key, value in section.items()}


def _recipe(path: Path) -> str:
    """The recipe as JSON, read like an experiment file, so that `023` stays a generator."""
    raw = _lower_keys(read_yaml(path), path.name)
    model = _lower_keys(raw.pop("model", {}), "model")
    settings = with_files(named(model.pop("settings", {})), path.parent)
    for key in raw:
        one_of("key", key, ("model", "trainer", "out", "seed_everything"))
    for key in model:
        one_of("key", key, list(inspect.signature(ReceiverTraining).parameters))
    recipe = _typed(
        raw | {"model": model, "trainer": _lower_keys(raw.get("trainer", {}), "trainer")}
    )
    if settings:
        recipe["model"]["settings"] = settings
    return json.dumps(recipe, default=str)


class _Logger(TensorBoardLogger):
    def log_metrics(self, metrics: Any, step: int | None = None) -> None:
        """Frames never repeat, so there are no epochs to chart."""
        super().log_metrics({key: value for key, value in metrics.items() if key != "epoch"}, step)


class _Command(LightningCLI):
    def __init__(self, arguments: list[str], name: str) -> None:
        self.name = name
        defaults = _TRAINER | {"enable_progress_bar": sys.stdout.isatty()}
        super().__init__(
            ReceiverTraining,
            args=arguments,
            run=False,
            save_config_callback=None,
            seed_everything_default=0,
            trainer_defaults=defaults,
            auto_configure_optimizers=False,
            parser_kwargs={"prog": "vfem train", "exit_on_error": False},
        )

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument(
            "--out", type=str, default=f"runs/{self.name}", help="Folder of the run."
        )
        parser.add_argument("--resume", action="store_true", help="Go on from OUT/last.ckpt.")
        parser.add_argument(
            "--ckpt_path", type=str | None, help="Go on from this Lightning checkpoint."
        )
        parser.add_argument("--overwrite", action="store_true", help="Replace the run in OUT.")
        parser.add_argument(
            "--device", type=str | None, help="cpu or cuda: sets --trainer.accelerator."
        )

    def instantiate_trainer(self, **options: Any) -> Any:
        out, trainer = Path(self.config["out"]), self.config_init["trainer"]
        if self.config["device"]:
            trainer["accelerator"] = one_of("device", self.config["device"], ("cpu", "cuda"))
        if trainer["accelerator"] in ("cuda", "gpu") and not torch.cuda.is_available():
            raise ValueError(f"this torch ({torch.__version__}) sees no GPU")
        if trainer["logger"] is None:
            trainer["logger"] = _Logger(
                out / "tensorboard", "", "training", default_hp_metric=False
            )
        last = ModelCheckpoint(out, "last", every_n_train_steps=20, enable_version_counter=False)
        trainer["callbacks"] = [
            *(trainer["callbacks"] or []),
            *[last] * trainer["enable_checkpointing"],
        ]
        return super().instantiate_trainer(**options)


def _check_resumable(path: Path) -> None:
    try:
        torch.load(path, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, KeyError, IndexError):
        raise ValueError(
            f"{path} is damaged, or holds more than tensors and plain values"
        ) from None


def run(options: argparse.Namespace) -> None:
    own = argparse.ArgumentParser("vfem train", add_help=False, allow_abbrev=False)
    own.add_argument("--config", "-c", action="append", default=[])
    known, arguments = own.parse_known_args(options.rest)
    paths = [locate(recipe, "recipe", "train", ".yaml") for recipe in known.config]
    name = paths[0].stem if paths else "receiver"
    logging.getLogger("lightning.pytorch.utilities.rank_zero").setLevel(logging.WARNING)
    for noise in (
        "LightningCLI's args parameter",
        "Checkpoint directory",
        "You're resuming",
        ".*LeafSpec",
    ):
        warnings.filterwarnings("ignore", noise)
    try:
        command = _Command([*(f"--config={_recipe(path)}" for path in paths), *arguments], name)
    except argparse.ArgumentError as error:
        raise ValueError(str(error)) from None
    config, trainer, module = command.config, command.trainer, command.model
    out = Path(config["out"])
    resume = config["ckpt_path"] or (out / "last.ckpt" if config["resume"] else None)
    weights = out / f"{name}.safetensors"
    if resume:
        _check_resumable(Path(resume))
    elif not config["overwrite"] and trainer.is_global_zero:
        refuse_existing(weights)
        if (out / "last.ckpt").exists():
            raise FileExistsError(f"{out} holds an unfinished run; pass --resume, or --overwrite")
    if not resume and trainer.is_global_zero:
        clear_run(out / "tensorboard" / "training")
    tune_memory()
    trainer.fit(module, ckpt_path=resume, weights_only=True)
    trainer.save_checkpoint(out / "last.ckpt", weights_only=False)  # with the optimiser
    if trainer.is_global_zero:
        save_checkpoint(weights, module.receiver, module.settings, overwrite=True)
        metrics = trainer.callback_metrics
        for key in sorted(key for key in metrics if key.startswith("validation")):
            print(f"{key}: {float(metrics[key]):.4g}")
        print(
            f"The weights are in {weights}. Watch with: tensorboard --logdir {out / 'tensorboard'}"
        )
