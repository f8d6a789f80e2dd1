"""A training run and its folder."""

import logging
import pickle
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger

from ..support.files import make_folder, refuse_existing
from ..viz.tensorboard import clear_run

_NOISE = (
    "Checkpoint directory",
    "The number of training batches",
    "You're resuming",
    ".*LeafSpec",
    ".*have no `val_dataloader`",
)


def trainer_defaults() -> dict[str, object]:
    return {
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
        "enable_progress_bar": sys.stdout.isatty() or "ipykernel" in sys.modules,
    }


class _Logger(TensorBoardLogger):
    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        """Frames never repeat, so there are no epochs to chart."""
        super().log_metrics({key: value for key, value in metrics.items() if key != "epoch"}, step)


class _SaveAtEnd(Callback):
    """In the process that trained, which alone has the optimiser."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        trainer.save_checkpoint(self.path, weights_only=False)


@contextmanager
def quietly() -> Iterator[None]:
    """Without Lightning's notes on hardware and on what we do on purpose."""
    logger = logging.getLogger("lightning.pytorch.utilities.rank_zero")
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            for noise in _NOISE:
                warnings.filterwarnings("ignore", noise)
            yield
    finally:
        logger.setLevel(level)


def build_trainer(options: Mapping[str, Any], out: Path | None) -> Trainer:
    """With a folder it logs there and keeps last.ckpt. Without, it writes nothing of its own."""
    options = dict(options)
    if options["accelerator"] in ("cuda", "gpu") and not torch.cuda.is_available():
        raise ValueError(f"this torch ({torch.__version__}) sees no GPU")
    given = options.get("callbacks") or []
    callbacks = list(given) if isinstance(given, list | tuple) else [given]
    if options.get("logger") is None:
        logs = out and _Logger(out / "tensorboard", "", "training", default_hp_metric=False)
        options["logger"] = logs or False
    if out is None:
        options["enable_checkpointing"] = any(isinstance(c, ModelCheckpoint) for c in callbacks)
    else:
        callbacks.append(_SaveAtEnd(out / "last.ckpt"))
        if options["enable_checkpointing"]:
            callbacks.append(
                ModelCheckpoint(out, "last", every_n_train_steps=20, enable_version_counter=False)
            )
    options["callbacks"] = callbacks
    return Trainer(**options)


def start_afresh(weights: Path, *, overwrite: bool) -> None:
    out = weights.parent
    make_folder(out)
    if not overwrite:
        refuse_existing(weights)
        if (out / "last.ckpt").exists():
            raise FileExistsError(f"{out} holds an unfinished run; pass --resume, or --overwrite")
    clear_run(out / "tensorboard" / "training")


def check_resumable(path: Path) -> None:
    try:
        torch.load(path, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, KeyError, IndexError):
        raise ValueError(
            f"{path} is damaged, or holds more than tensors and plain values"
        ) from None
