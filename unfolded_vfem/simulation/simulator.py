"""Simulates blocks of frames at one point."""

import copy
import time

import torch
from torch import Tensor, nn

from ..link.footprint import frame_bytes
from ..link.frames import Frames
from ..link.own_channel import OwnChannel
from ..receiver.driver import Reception, Transmission
from ..receiver.layer import estimates_of, our_layers
from ..receiver.watching import is_users, is_watched
from ..settings.build_link import by_content, link_of
from ..settings.checkpoints import trained_receiver
from ..settings.describe import driver_of, is_describable
from ..settings.own_modules import NO_MODULES, OwnModules
from ..settings.schema import Settings
from ..settings.values import is_import_path
from ..settings.weights import checksum
from ..support.hashing import digest
from ..support.registry import STAGES
from .counts import Counts, tally
from .harq import deliver
from .identity import behaviour_of, behaviour_of_stages, identity_of
from .information import InformationMeter
from .outcome import Scope

_BLOCK_VALUES = 1 << 18  # a block's arrays then stay in a CPU's cache
_BLOCK_BYTES = 200e6


class Simulator:
    """`run` may be called from several threads.

    A copy of a user's `model`, which is or holds a receiver, replaces that of `settings`.
    """

    def __init__(
        self,
        settings: Settings,
        device: str = "cpu",
        own: OwnModules = NO_MODULES,
        model: nn.Module | None = None,
    ) -> None:
        self.settings = settings
        self.device = device
        self.link = link_of(settings, own)
        stages = copy.deepcopy(self.link.stages.modules).eval().to(device)
        self.link.stages.modules = stages
        has_own_amplifiers = any(is_import_path(name) for name, _ in settings.amplifiers)
        self.model = trained_receiver(settings, copy.deepcopy(own)) if model is None else model
        if model is not None or has_own_amplifiers:
            self.model = copy.deepcopy(self.model)
        self.driver = driver_of(self.model.eval())
        self.receiver = self.driver.receiver
        self.receiver.coded_bits = self.link.coded_bits
        self.receiver.interleaver = None
        self.scope = Scope(settings, self.link, estimates=bool(estimates_of(self.receiver.layers)))
        self.bits_a_frame = self.scope.bits
        self.model.to(device)
        self.meter = InformationMeter(self.model, self.scope) if settings.information else None
        self.iterations = settings.iterations
        described = by_content(settings, self.link.channel)
        self.identity = identity_of(described, self.model, imports=own == NO_MODULES)
        is_ours = model is None or (is_describable(model) and not is_watched(model))
        if own != NO_MODULES or has_own_amplifiers or not is_ours:
            infos = self._probed_llrs()
            self.iterations = len(infos)
            self.identity["behaviour"] = behaviour_of(self.model, infos)
        if any(name not in STAGES for name, _ in settings.impairments):
            self.identity["stages"] = behaviour_of_stages(stages, self._probed_samples())
        self.key = "k" + digest(self.identity)  # a letter first, or spreadsheets may see a number

    def _probed_samples(self) -> Tensor:
        with torch.inference_mode():
            draws = (self.link.frames_at(0, 4, self.device, "probe") for _ in range(2))
            first, again = (frames.truth.received for frames in draws)
        if not torch.equal(first, again):
            raise ValueError(
                "a stage must take its random numbers from its argument `random`, as in "
                "random.complex_normal(4, 4), so that a frame can be drawn again"
            )
        return first

    def _probed_llrs(self) -> Tensor:
        """Those of the information bits after each iteration, on four fixed frames."""
        with torch.inference_mode():
            frames = self.link.frames_at(0, 4, self.device, "probe")
            results = self._received(frames, with_energy=False).results
            return torch.stack([each.info for each in results])

    @property
    def has_users_code(self) -> bool:
        parts = *self.model.modules(), *self.link.stages.modules.modules(), self.link.channel
        kinds = set(map(type, parts))
        return "behaviour" in self.identity or OwnChannel in kinds or any(map(is_users, kinds))

    def probe(self) -> str:
        """Tells whether a copy in another process does the same."""
        return checksum({"output": self._probed_llrs().cpu().contiguous()})

    def frame_bytes(self) -> float:
        """An upper estimate of the working memory that one frame takes."""
        return frame_bytes(self.link, self.receiver, self.device)

    def default_batch(self) -> int:
        """A power of two that depends on the settings and the kind of device alone."""
        scale = 1 if self.device == "cpu" else 16
        size = self.link.frame_size(self.device)
        values = self.link.coded_bits * max(size.users, size.chips)
        layers = our_layers(self.receiver.layers)
        values *= max(layer.parts.detector.relative_cost(size) for layer in layers)
        in_cache = 1.1 * scale * _BLOCK_VALUES / values
        in_cache *= 1 if self.link.layout is None else 4  # their M step is many small operations
        in_memory = scale**0.5 * _BLOCK_BYTES / self.frame_bytes()
        return 1 << max(0, int(min(in_cache, in_memory)).bit_length() - 1)

    def _sent(self, frames: Frames) -> Transmission:
        version = self.link.transmitter.versions[0]
        return Transmission(frames.observation, frames.interleaver, version)

    def _received(self, frames: Frames, *, with_energy: bool) -> Reception:
        coded = self.settings.counts_symbols
        return self.driver.receive(self._sent(frames), free_energy=with_energy, coded=coded)

    def _information(self, frames: Frames) -> list[Tensor]:
        """A model that returns only its last LLRs gets that of its last layer."""
        if self.meter is None:
            return []
        by_layer = self.meter.measure(self._sent(frames), frames)
        if len(by_layer) < self.iterations:
            raise ValueError("information needs a model with no more results than it runs layers")
        return by_layer[-self.iterations :]

    def seconds_for(self, count: int) -> float:
        """That the receiver takes for the first transmissions of so many frames."""
        with torch.inference_mode():
            frames = self.link.frames_at(0, count, self.device)
            frames.bits.sum().item()  # waits for a GPU
            started = time.perf_counter()
            *_, last = self._received(frames, with_energy=False).results
            last.info.sum().item()
            return time.perf_counter() - started

    def run(self, first: int, count: int, with_energy: bool = False) -> Counts:
        with torch.inference_mode():
            frames = self.link.frames_at(first, count, self.device)
            reception = self._received(frames, with_energy=with_energy)
            delivery = deliver(self.link, self.driver, frames, first, reception)
            return tally(reception.results, self.scope, frames, delivery, self._information(frames))
