"""The LightningModule that trains a receiver."""

import copy
import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sized
from functools import partial
from pathlib import Path
from typing import Any, cast

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRSchedulerConfig
from torch import Tensor, nn

from ..kernels.checks import NotFinite
from ..kernels.precision import full_precision
from ..link.frames import Frames
from ..link.link import Link
from ..receiver.driver import Transmission
from ..receiver.layer import Layer
from ..receiver.state import ReceiverState
from ..settings.describe import driver_of
from ..settings.impairments import by_class_name
from ..settings.values import Impairments
from ..simulation.diagnostics import trace
from ..support.hashing import as_json
from ..support.limits import MAX_ITERATIONS
from ..support.messages import count_within, one_of
from ..viz.tensorboard import write_trace
from .batches import as_frames
from .losses import LOSSES
from .resuming import match_optimiser

_MOST_SKIPS = 20  # in a row
_SIMULATE = "simulate"  # the batch that stands for frames drawn from the link


def _fixed_twin(model: nn.Module) -> nn.Module:
    """A copy without the layers' learnable values. Other weights stay as they are now."""
    twin = copy.deepcopy(model).requires_grad_(False).eval()
    for layer in driver_of(twin).receiver.layers:
        layer.raw = nn.ParameterDict()
    return twin


class ReceiverTraining(LightningModule):
    """Trains a receiver in place: its `learn` values, and the weights of its modules.

    `trainer.fit(module)` draws frames from `link`. `trainer.fit(module, loader)` takes yours, each
    batch a dict of `Observation`'s arguments with `bits` [B, K, k] and perhaps `interleaver`, the
    tensors (received, signatures, noise_var, bits), or (observation, bits).

    Args:
        receiver: or a module that holds one, and is called as it is. All its weights are trained.
        link: from `build_link`; for training without a loader, and for validation without one.
        ebn0_db: Each simulated frame's Eb/N0 is uniform between these two.
        snr_db: The same for the SNR, E|Hx|^2 / E|n|^2. If it is given, `ebn0_db` is not used.
        batch: Simulated frames in a step, on each process.
        loss: info, coded, detector, frame-error, root-entropy, free-energy, or a function of
            (state, frames).
        loss_layers: last or all.
        learning_rate: Of Adam; it falls to zero along a cosine.
        validation_frames: The same simulated frames each time, none of them used in training.
        gradient_layers: Gradients flow back through at most this many layers; by default all.
    """

    def __init__(
        self,
        receiver: nn.Module,
        link: Link | None = None,
        *,
        ebn0_db: tuple[float, float] = (2.5, 4.5),
        snr_db: tuple[float, float] | None = None,
        batch: int = 32,
        loss: str | Callable[[ReceiverState, Frames], Tensor] = "info",
        loss_layers: str = "last",
        learning_rate: float = 0.02,
        validation_frames: int = 256,
        gradient_layers: int | None = None,
    ) -> None:
        super().__init__()
        inner = driver_of(receiver).receiver
        if not (link is None or isinstance(link, Link)):
            raise TypeError(f"link must come from build_link, got {type(link).__name__}")
        if inner.early_exit:
            raise ValueError("early_exit is for simulation; leave it out when training")
        if not any(parameter.requires_grad for parameter in receiver.parameters()):
            raise ValueError(
                f"this receiver has none of the parameters {list(inner.learn)}"
                if inner.learn
                else "this receiver has no parameters; build it with learn='all'"
            )
        noise = ebn0_db if snr_db is None else snr_db
        is_range = isinstance(noise, Sized) and len(noise) == 2
        if not (is_range and -100 <= noise[0] <= noise[1] <= 200 and 0 < learning_rate < math.inf):
            name = "ebn0_db" if snr_db is None else "snr_db"
            raise ValueError(
                f"{name} must be [low, high] in dB, and learning_rate must be positive"
            )
        if snr_db is not None and link is not None:
            ebn0_db = link.as_ebn0_db(snr_db[0]), link.as_ebn0_db(snr_db[1])
        self.receiver = receiver
        self.link = link
        self._version = 0 if link is None else link.transmitter.versions[0]
        self.ebn0_db = ebn0_db
        self.learning_rate = learning_rate
        self.batch = count_within("batch", batch, 1, 1 << 20)
        self.validation_frames = count_within("validation_frames", validation_frames, 1, 1 << 24)
        self.criterion = loss if callable(loss) else one_of("loss", loss, LOSSES)
        self.loss_layers = one_of("loss_layers", loss_layers, ("last", "all"))
        self.gradient_layers = gradient_layers
        if gradient_layers is not None:
            count_within("gradient_layers", gradient_layers, 1, MAX_ITERATIONS)
            if loss_layers != "all":
                raise ValueError("gradient_layers needs loss_layers='all', to reach every layer")
        if link is None:
            self.val_dataloader = None  # type: ignore[assignment,method-assign]
        else:
            inner.trained_on = link.described
            if link.coded_bits % link.transmitter.bits_a_symbol:
                inner.coded_bits = link.coded_bits
        self._fixed = [_fixed_twin(receiver)]  # in a list, so that it is no submodule
        impairments = link.described.get("impairments", ()) if link else ()
        stages = by_class_name(cast(Impairments, impairments))
        # What decides the frames and the meaning of the weights.
        self.stream = as_json([link and link.identity, ebn0_db, self.batch, *stages])
        self.skipped = self._skipped_in_a_row = 0

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["vfem"] = {"format": 1, "stream": self.stream}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stored = checkpoint.get("vfem", {}).get("stream")
        if stored != self.stream:
            raise ValueError(f"cannot resume a run with other settings, ebn0_db or batch: {stored}")
        match_optimiser(checkpoint, [name for name, _ in self.named_parameters()])

    def train_dataloader(self) -> Iterator[str]:
        """Only ticks. Frames follow from the step and the rank, so resuming needs no data state."""
        if self.link is None:
            raise ValueError(
                "there is nothing to train on: give ReceiverTraining a link, as in "
                "build_link(receiver, users=4), or give trainer.fit a DataLoader"
            )
        return itertools.cycle([_SIMULATE])

    def val_dataloader(self) -> list[str]:
        return [_SIMULATE]

    def _draw(self, first: int, count: int, purpose: str) -> Frames:
        assert self.link is not None
        self.link.stages.modules.to(self.device)
        with torch.no_grad():  # a stage's own weights are not trained
            return self.link.frames_at(first, count, self.device, purpose, self.ebn0_db)

    def _frames(self, batch: object) -> Frames:
        receiver = driver_of(self.receiver).receiver
        frames = as_frames(batch, receiver, with_coded=self.criterion in ("coded", "detector"))
        needs_bits = isinstance(self.criterion, str) and self.criterion != "free-energy"
        if needs_bits and frames.bits is None:
            raise ValueError(f"the loss {self.criterion!r} needs `bits` in each batch")
        return frames

    def loss(self, receiver: nn.Module, frames: Frames) -> tuple[Tensor, Tensor]:
        """The loss, and the last layer's BER, which is NaN without bits."""
        driver = driver_of(receiver)
        cuts = range(0)
        if span := self.gradient_layers:
            # They move with the step, so that each layer's M step is often inside a window.
            cuts = range(-self.global_step % span, MAX_ITERATIONS, span)
        sent = Transmission(frames.observation, frames.interleaver, self._version)
        losses = []
        for layer, state in driver.states(sent, gradient_cuts=cuts):
            assert state.info is not None
            if frames.bits is not None and frames.bits.shape != state.info.shape:
                shapes = f"{list(state.info.shape)}, got {list(frames.bits.shape)}"
                raise ValueError(f"bits must have shape {shapes}")
            if self.loss_layers == "all" or layer is driver.receiver.layers[-1]:
                losses.append(self._layer_loss(layer, state, frames))
        loss = torch.stack(losses).mean()
        if frames.bits is None or state.info is None:
            return loss, loss.detach() * math.nan
        return loss, ((state.info < 0) != frames.bits).to(loss.dtype).mean()

    def _layer_loss(self, layer: Layer, state: ReceiverState, frames: Frames) -> Tensor:
        if callable(self.criterion):
            return self.criterion(state, frames)
        with full_precision(state.prior.device):
            loss = LOSSES[self.criterion](layer, state, frames)
        # Error losses span decades; their logarithm gives every layer and batch a like say.
        return loss if self.criterion in ("free-energy", "root-entropy") else (loss + 1e-5).log()

    def training_step(self, batch: object, batch_index: int) -> Tensor:
        if isinstance(batch, str):
            repeats = self.trainer.accumulate_grad_batches
            index = self.global_step * repeats + batch_index % repeats
            first = (index * self.trainer.world_size + self.global_rank) * self.batch
            batch = self._draw(first, self.batch, "training")
        try:
            loss = self.loss(self.receiver, self._frames(batch))[0]
        except NotFinite:
            loss = torch.full((), math.nan, device=self.device)
        self.log("training/loss", loss.detach(), prog_bar=True, batch_size=1)
        # Zero, or NaN if the loss is not finite. So every rank sees it in its gradients, and skips.
        witness = sum(p.sum() for p in self.parameters() if p.requires_grad)
        return loss + loss.detach() * 0 * witness

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        gradients = [p.grad.flatten() for p in self.parameters() if p.grad is not None]
        if torch.cat(gradients).isfinite().all():
            self._skipped_in_a_row = 0
            return
        optimizer.zero_grad(set_to_none=True)
        self.skipped = self.skipped + 1
        self._skipped_in_a_row = self._skipped_in_a_row + 1
        self.log("training/skipped steps", float(self.skipped))
        message = f"step {self.global_step} is skipped: its loss or gradient is not finite"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        if self._skipped_in_a_row == _MOST_SKIPS:
            raise ValueError(
                f"the loss or gradient was not finite for {_MOST_SKIPS} steps in a row"
            )

    def _both(self) -> dict[str, nn.Module]:
        return {"learned": self.receiver, "fixed": self._fixed[0].to(self.device)}

    def validation_step(self, batch: object, *_: int) -> None:
        batches: Iterable[object] = [batch]
        if isinstance(batch, str):
            size = 4 * self.batch
            count = self.validation_frames
            starts = range(0, count, size)
            batches = (self._draw(at, min(size, count - at), "validation") for at in starts)
        for frames in map(self._frames, batches):
            log = partial(self.log, batch_size=len(frames.observation.received), sync_dist=True)
            for name, receiver in self._both().items():
                loss, ber = self.loss(receiver, frames)
                log(f"validation/loss, {name}", loss)
                log(f"validation/BER, {name}", ber, prog_bar=True)

    def on_validation_end(self) -> None:
        self.write_traces()

    def on_train_end(self) -> None:
        self.write_traces()

    def write_traces(self) -> None:
        folder = getattr(self.logger, "save_dir", None)
        if self.trainer.is_global_zero and folder and self.link is not None:
            frames = self._draw(0, min(4 * self.batch, self.validation_frames), "validation")
            for name, receiver in self._both().items():
                found = trace(receiver, frames, self._version)
                write_trace(Path(folder, name), driver_of(receiver).receiver, found)

    def configure_optimizers(self) -> OptimizerLRSchedulerConfig:
        optimizer = torch.optim.Adam(self.parameters(), self.learning_rate)
        steps: float = self.trainer.max_steps
        if steps < 0 and (self.trainer.max_epochs or -1) > 0:
            steps = self.trainer.estimated_stepping_batches

        def cosine(step: int) -> float:
            return (1 + math.cos(math.pi * min(1, step / steps))) / 2 if steps > 0 else 1.0

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, cosine)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}
