"""The LightningModule that trains a receiver on frames simulated on the fly."""

import itertools
import math
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from ..kernels.checks import NotFinite
from ..link.link import Frames, Link, as_json
from ..messages import count_within, one_of
from ..receiver.turbo import TurboReceiver
from ..settings.build import build_receiver
from ..settings.checkpoints import resolve_with_checkpoint, trained_receiver
from ..settings.experiment_file import with_files
from ..settings.resolve import named
from ..simulation.diagnostics import trace
from ..viz.tensorboard import write_trace
from .losses import LOSSES

_MOST_SKIPS = 20  # in a row


class ReceiverTraining(LightningModule):
    """Learns a receiver's temperatures, dampings and scales.

    Args:
        settings: The link and the receiver, with the keys of an experiment file. `learn` chooses
            the parameters, and a `checkpoint` gives their starting values.
        ebn0_db: Each frame's Eb/N0 is uniform between these two.
        batch: Frames in a step, on each process.
        loss: info, coded, frame-error or free-energy.
        loss_layers: last or all.
        learning_rate: Of Adam; it falls to zero along a cosine.
        validation_frames: The same frames each time, none of them used in training.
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
    ) -> None:
        super().__init__()
        given = with_files(named(settings), Path())
        resolved = resolve_with_checkpoint(given)[0]
        self.settings = replace(resolved, learn=resolved.learn or ("all",))
        if self.settings.early_exit:
            raise ValueError("early_exit is for simulation; leave it out when training")
        if not -100 <= ebn0_db[0] <= ebn0_db[1] <= 200 or not 0 < learning_rate < math.inf:
            raise ValueError(
                "ebn0_db must be [low, high] in dB, and learning_rate must be positive"
            )
        self.ebn0_db, self.learning_rate = ebn0_db, learning_rate
        self.batch = count_within("batch", batch, 1, 1 << 20)
        self.validation_frames = count_within("validation_frames", validation_frames, 1, 1 << 24)
        self.loss_name = one_of("loss", loss, LOSSES)
        self.loss_layers = one_of("loss_layers", loss_layers, ("last", "all"))
        self.link, self.receiver = Link(self.settings), trained_receiver(self.settings)
        if not list(self.receiver.parameters()):
            raise ValueError(
                f"this receiver has none of the parameters {list(self.settings.learn)}"
            )
        # In a list, so that it is no submodule: a user's detector in it must not be trained.
        self._fixed = [build_receiver(replace(self.settings, learn=())).eval()]
        self.receiver.coded_bits = self._fixed[0].coded_bits = self.link.coded_bits
        self.skipped = self._skipped_in_a_row = 0

    def _stream(self) -> str:
        """What decides the frames and the meaning of the weights."""
        return as_json([self.settings.changed(), self.ebn0_db, self.batch])

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["vfem"] = {"format": 1, "stream": self._stream()}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stored = checkpoint.get("vfem", {}).get("stream")
        if stored != self._stream():
            raise ValueError(f"cannot resume a run with other settings, ebn0_db or batch: {stored}")

    def train_dataloader(self) -> Any:
        """Only ticks. Frames follow from the step and the rank, so resuming needs no data state."""
        return itertools.cycle([0])

    def val_dataloader(self) -> Any:
        return [0]

    def _draw(self, first: int, count: int, purpose: str) -> Frames:
        return self.link.draw(first, count, self.device, purpose, self.ebn0_db)

    def frames_of_step(self, index: int) -> Frames:
        first = (index * self.trainer.world_size + self.global_rank) * self.batch
        return self._draw(first, self.batch, "training")

    def loss(self, receiver: TurboReceiver, frames: Frames) -> tuple[Tensor, Tensor]:
        """The loss, and the last layer's BER."""
        steps = receiver._iterate(
            frames.observation, frames.interleaver, False, lambda state, _: state
        )
        layers = list(zip(receiver.layers, steps, strict=True))
        chosen = layers if self.loss_layers == "all" else layers[-1:]
        losses = torch.stack([LOSSES[self.loss_name](*both, frames) for both in chosen])
        # Error losses span decades; their logarithm gives every layer and batch a like say.
        losses = losses if self.loss_name == "free-energy" else (losses + 1e-5).log()
        return losses.mean(), ((layers[-1][1].info < 0) != frames.bits).float().mean()

    def training_step(self, _: int, batch_index: int) -> Tensor:
        repeats = self.trainer.accumulate_grad_batches
        frames = self.frames_of_step(self.global_step * repeats + batch_index % repeats)
        try:
            loss = self.loss(self.receiver, frames)[0]
        except NotFinite:
            loss = torch.full((), math.nan, device=self.device)
        self.log("training/loss", loss.detach(), prog_bar=True)
        # Zero, or NaN if the loss is not finite. So every rank sees it in its gradients, and skips.
        witness = sum(p.sum() for p in self.parameters() if p.requires_grad)
        return loss + loss.detach() * 0 * witness

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        gradients = [p.grad.flatten() for p in self.parameters() if p.grad is not None]
        if torch.cat(gradients).isfinite().all():
            self._skipped_in_a_row = 0
            return
        optimizer.zero_grad(set_to_none=True)
        self.skipped, self._skipped_in_a_row = self.skipped + 1, self._skipped_in_a_row + 1
        self.log("training/skipped steps", float(self.skipped))
        message = f"step {self.global_step} is skipped: its loss or gradient is not finite"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        if self._skipped_in_a_row == _MOST_SKIPS:
            raise ValueError(
                f"the loss or gradient was not finite for {_MOST_SKIPS} steps in a row"
            )

    def validation_step(self, *_: int) -> None:
        receivers, size = (
            {"learned": self.receiver, "fixed": self._fixed[0].to(self.device)},
            4 * self.batch,
        )
        totals = {name: torch.zeros(2, device=self.device) for name in receivers}
        for first in range(0, self.validation_frames, size):
            frames = self._draw(first, min(size, self.validation_frames - first), "validation")
            for name, receiver in receivers.items():
                totals[name] += torch.stack(self.loss(receiver, frames)) * len(frames.bits)
        for name, total in totals.items():
            loss, ber = total / self.validation_frames
            self.log(f"validation/loss, {name}", loss, batch_size=1, sync_dist=True)
            self.log(f"validation/BER, {name}", ber, batch_size=1, sync_dist=True, prog_bar=True)
        self.write_traces()

    def on_train_end(self) -> None:
        self.write_traces()

    def write_traces(self) -> None:
        folder = getattr(self.logger, "save_dir", None)
        if self.trainer.is_global_zero and folder:
            frames = self._draw(0, min(4 * self.batch, self.validation_frames), "validation")
            for name, receiver in (
                ("fixed", self._fixed[0].to(self.device)),
                ("learned", self.receiver),
            ):
                write_trace(Path(folder, name), receiver, trace(receiver, frames))

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self.parameters(), self.learning_rate)
        steps = self.trainer.max_steps

        def cosine(step: int) -> float:
            return (1 + math.cos(math.pi * min(1, step / steps))) / 2 if steps > 0 else 1.0

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, cosine)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}
