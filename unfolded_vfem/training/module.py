"""The LightningModule that trains a receiver."""

import copy
import itertools
import math
import warnings
from collections.abc import Iterator, Sequence, Sized
from functools import partial
from pathlib import Path
from typing import Any, cast

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRSchedulerConfig
from torch import Tensor, nn

from ..kernels.checks import NotFinite
from ..link.footprint import check_memory
from ..link.frames import Frames
from ..link.link import Link
from ..parts.modes import evaluating
from ..settings.describe import driver_of
from ..settings.impairments import by_class_name
from ..settings.values import Impairments
from ..simulation.diagnostics import Trace, trace
from ..support.hashing import as_json
from ..support.limits import MAX_ITERATIONS
from ..support.messages import count_within, one_of
from ..viz.tensorboard import write_trace
from .batches import Example, examples_in
from .losses import LOSSES
from .objective import MEASURES, Criterion, Objective, Score
from .resuming import match_optimiser
from .verdict import doubt_about

_MOST_SKIPS = 20  # in a row
_SIMULATE = "simulate"  # the batch that stands for frames drawn from the link


def _twins_of(model: nn.Module) -> dict[str, nn.Module]:
    """What a run is compared with. Both keep the modules' weights as they are now.

    "fixed" has none of the layers' learnable values. "start" has them, if they were trained before.
    """
    fixed = copy.deepcopy(model).requires_grad_(False).eval()
    layers = driver_of(fixed).receiver.layers
    is_trained = any(value.any() for layer in layers for value in layer.raw.values())
    twins = {"fixed": fixed, "start": copy.deepcopy(fixed)} if is_trained else {"fixed": fixed}
    for layer in layers:
        layer.raw = nn.ParameterDict()
    return twins


class ReceiverTraining(LightningModule):
    """Trains a receiver in place: its `learn` values, and the weights of its modules.

    `trainer.fit(module)` draws frames from `link`. `trainer.fit(module, loader)` takes yours, each
    batch a dict of `Observation`'s arguments with `bits` [B, K, k] and perhaps `interleaver`, the
    tensors (received, signatures, noise_var, bits), or (observation, bits). A `PUSCHReceiver` also
    takes whole slots: `received`, (received, bits), (received, noise_var, bits), or a dict of those
    with `slot` and `rv`. Without bits, the blocks that pass their CRC teach the detector's LLRs.

    A run that ends clearly worse than it began gives a warning.

    Args:
        receiver: or a module that holds one, and is called as it is. All its weights are trained.
        link: from `build_link`; for training without a loader, and for validation without one.
        ebn0_db: Each simulated frame's Eb/N0 is uniform between these two.
        snr_db: The same for the SNR, E|Hx|^2 / E|n|^2. If it is given, `ebn0_db` is not used.
        batch: Simulated frames in a step, on each process.
        loss: info, coded, detector, frame-error, root-entropy, free-energy, or a function of
            (state, frames).
        loss_layers: last or all. The loss `detector` always counts all.
        learning_rate: Of Adam; it falls to zero along a cosine.
        validation_frames: The same simulated frames each time, none of them used in training.
        gradient_layers: Gradients flow back through at most this many layers; by default all.

    Examples:
        >>> import unfolded_vfem as vfem
        >>> decoder = vfem.BCJR(vfem.ConvCode(["111", "101"]))
        >>> receiver = vfem.TurboReceiver(vfem.GaussianSISO(), decoder, 2, learn="temperature")
        >>> module = vfem.ReceiverTraining(receiver, vfem.build_link(receiver), ebn0_db=(2, 5))
        >>> from lightning import Trainer
        >>> Trainer(max_steps=2, barebones=True).fit(module)
        >>> receiver.layers[0].values()["temperature"].item() != 1
        True
    """

    def __init__(
        self,
        receiver: nn.Module,
        link: Link | None = None,
        *,
        ebn0_db: tuple[float, float] = (2.5, 4.5),
        snr_db: tuple[float, float] | None = None,
        batch: int = 32,
        loss: Criterion = "info",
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
            if loss_layers != "all" and loss != "detector":
                raise ValueError("gradient_layers needs loss_layers='all', to reach every layer")
        if link is None:
            self.val_dataloader = None  # type: ignore[assignment,method-assign]
        else:
            inner.trained_on = link.described
            if link.coded_bits % link.transmitter.bits_a_symbol:
                inner.coded_bits = link.coded_bits
        self._twins = _twins_of(receiver)  # in a dict, so that they are no submodules
        self._first_examples: list[Example] = []
        self._validated_step: int | None = None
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
        check_memory(self.link, driver_of(self.receiver).receiver, self.batch, self.device)
        return itertools.cycle([_SIMULATE])

    def val_dataloader(self) -> list[str]:
        return [_SIMULATE]

    def _draw(self, first: int, count: int, purpose: str) -> Frames:
        assert self.link is not None
        self.link.stages.modules.to(self.device)
        with torch.no_grad():  # a stage's own weights are not trained
            return self.link.frames_at(first, count, self.device, purpose, self.ebn0_db)

    def _examples(self, batch: object) -> list[Example]:
        with_coded = self.criterion in ("coded", "detector")
        return examples_in(batch, driver_of(self.receiver), self._version, with_coded=with_coded)

    def _score(self, receiver: nn.Module, examples: Sequence[Example]) -> Score:
        cuts = range(0)
        if span := self.gradient_layers:
            # They move with the step, so that each layer's M step is often inside a window.
            cuts = range(-self.global_step % span, MAX_ITERATIONS, span)
        objective = Objective(self.criterion, has_all_layers=self.loss_layers == "all")
        return objective.mean_score(receiver, examples, cuts)

    def loss(self, receiver: nn.Module, frames: Frames) -> tuple[Tensor, Tensor]:
        """The loss, and the last layer's BER, which is NaN without bits."""
        return self._score(receiver, [Example.of(frames, self._version)])[:2]

    def training_step(self, batch: object, batch_index: int) -> Tensor:
        if isinstance(batch, str):
            repeats = self.trainer.accumulate_grad_batches
            index = self.global_step * repeats + batch_index % repeats
            first = (index * self.trainer.world_size + self.global_rank) * self.batch
            batch = self._draw(first, self.batch, "training")
        try:
            examples = self._examples(batch)
            loss = self._score(self.receiver, examples).loss
            self._keep_for_the_end(examples)
        except NotFinite:
            loss = torch.full((), math.nan, device=self.device)
        self.log("training/loss", loss.detach(), prog_bar=True, batch_size=1)
        # Zero, or NaN if the loss is not finite. So every rank sees it in its gradients, and skips.
        witness = sum(p.sum() for p in self.parameters() if p.requires_grad)
        return loss + loss.detach() * 0 * witness

    def _keep_for_the_end(self, examples: list[Example]) -> None:
        """Without a validation, the first batches show whether the run has done harm."""
        if sum(example.size for example in self._first_examples) < self.validation_frames:
            self._first_examples += examples

    def on_train_batch_end(self, *_: object) -> None:
        trainer = self.trainer
        is_last_epoch = trainer.current_epoch + 1 == trainer.max_epochs
        if self.global_step == trainer.max_steps or (is_last_epoch and trainer.is_last_batch):
            trainer.should_stop = True  # it would anyway, but this way it validates once more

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

    def _compared(self) -> dict[str, nn.Module]:
        twins = {name: twin.to(self.device) for name, twin in self._twins.items()}
        return {"learned": self.receiver, **twins}

    def _validation_batches(self, batch: object) -> Iterator[list[Example]]:
        if not isinstance(batch, str):
            yield self._examples(batch)
            return
        size = 4 * self.batch
        count = self.validation_frames
        for first in range(0, count, size):
            yield self._examples(self._draw(first, min(size, count - first), "validation"))

    def validation_step(self, batch: object, *_: int) -> None:
        for examples in self._validation_batches(batch):
            log = partial(self.log, batch_size=sum(x.size for x in examples), sync_dist=True)
            for name, receiver in self._compared().items():
                for measure, value in self._score(receiver, examples).comparable().items():
                    log(f"validation/{measure}, {name}", value, prog_bar=measure != "loss")

    def on_validation_end(self) -> None:
        self._validated_step = self.global_step
        self.write_traces()

    def on_train_end(self) -> None:
        self.write_traces()
        if self.trainer.is_global_zero and self._first_examples:
            start = self._final_measures("start" if "start" in self._twins else "fixed")
            if doubt := doubt_about(start, self._final_measures("learned")):
                warnings.warn(doubt, stacklevel=1)
        self._first_examples = []

    @torch.no_grad()
    def _final_measures(self, name: str) -> dict[str, float]:
        if self._validated_step == self.global_step:
            logged = self.trainer.callback_metrics
            keys = {measure: f"validation/{measure}, {name}" for measure in MEASURES}
            return {measure: float(logged[key]) for measure, key in keys.items() if key in logged}
        try:
            with evaluating(self._compared()[name]) as receiver:
                found = self._score(receiver, self._first_examples).comparable()
        except NotFinite:
            return {}
        return {measure: float(value) for measure, value in found.items()}

    def write_traces(self) -> None:
        folder = getattr(self.logger, "save_dir", None)
        if not (self.trainer.is_global_zero and folder):
            return
        frames = None
        if self.link is not None:
            frames = self._draw(0, min(4 * self.batch, self.validation_frames), "validation")
        for name, receiver in self._compared().items():
            found = Trace({}, {}, {}) if frames is None else trace(receiver, frames, self._version)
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
