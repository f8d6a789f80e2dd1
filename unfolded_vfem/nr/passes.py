"""Runs a receiver's layers on the users of one allocation."""

import itertools
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from ..channel.observation import Observation
from ..channel.records import Distortion, Pilots, with_frames
from ..estimation.base import MStep, SoftSymbols
from ..estimation.pilots.channel_em import ChannelEM
from ..estimation.pilots.groups import nothing_found
from ..estimation.pilots.least_squares import PilotLS
from ..receiver.layer import estimates_of, our_layers, starting_layer
from ..receiver.output import ReceiverOutput, merged, summary_of
from ..receiver.running import running_results
from ..receiver.start import blank_state, with_first_decoding, with_first_estimates
from ..receiver.state import ReceiverState
from .canceller import Canceller
from .details import details_of
from .harq import SoftBuffer
from .outcome import Ending, Outcome
from .slot import Slot
from .slot_code import SlotDecoder
from .stacks import Stack
from .stale import warn_of_other_data

T = TypeVar("T")
_PILOT_TURNS = 2  # of detecting the data beside a DMRS, whose distortion falls on it


class _Pass(NamedTuple):
    results: ReceiverOutput
    ending: Ending


class Passes:
    """Those over one transmission, for which each user has a version.

    Each may also have a buffer, and the receiver may know its amplifier.

    Attributes:
        scramblings: if the frames differ in theirs, the bits that each user inverts in each.
    """

    def __init__(
        self,
        stack: Stack,
        slot: Slot,
        versions: Sequence[int],
        buffers: Sequence[SoftBuffer | None],
        amplifiers: Sequence[nn.Module | None],
        *,
        early_exit: bool,
    ) -> None:
        decoder = stack.layers[0].decoder
        if not isinstance(decoder, SlotDecoder):
            raise TypeError("the first layer's decoder has been replaced, so it has no CRCs")
        self.layers = stack.layers
        self.modulations = stack.modulations
        self.early_exit = early_exit
        self.blocks = decoder.blocks
        self.slot = slot
        self.versions = versions
        self.buffers = buffers
        self.amplifiers = amplifiers
        self.scramblings: Sequence[Tensor] | None = None
        self.has_buffers = any(buffer is not None for buffer in buffers)
        first = starting_layer(self.layers)
        self.step = (None if first is None else first.parts.m_step) or MStep()

    def start(self, seen: Observation, *, free_energy: bool) -> ReceiverState:
        if all(stage is None for stage in self.amplifiers):
            return self._linear_start(seen, free_energy=free_energy)
        canceller = Canceller(self.slot, self.amplifiers, seen)
        distortion = canceller.blind
        if canceller.pilots_depend_on_data:
            for _ in range(_PILOT_TURNS):
                distortion = canceller.on_grid(self._detected(canceller, distortion))
        return self._cancelling_start(canceller, distortion, free_energy=free_energy)

    def _cancelling_start(
        self, canceller: Canceller, distortion: Distortion, *, free_energy: bool
    ) -> ReceiverState:
        state = self._linear_start(canceller.prepared(distortion), free_energy=free_energy)
        return replace(
            state,
            framing=state.framing._replace(distortion_of=canceller.distortion),
            observation=state.observation.replace(distortion=canceller.of_data(distortion)),
        )

    @torch.no_grad()
    def _detected(self, canceller: Canceller, distortion: Distortion) -> SoftSymbols:
        """The first layer's belief about the symbols, without its decoder."""
        state = self._cancelling_start(canceller, distortion, free_energy=False)
        iteration = self.layers[0].begin(state)
        found = iteration.prepare_detector(state.observation).run(state.prior, iteration.request)
        scheme = iteration.parts.detector.scheme
        return state.framing.own_symbols(scheme, found.extrinsic + state.prior, state.observation)

    def _linear_start(self, seen: Observation, *, free_energy: bool) -> ReceiverState:
        """The decoders get their versions first, since they judge the M step's rival starts."""
        state = blank_state(
            self.layers, seen, modulations=self.modulations, free_energy=free_energy
        )
        device = state.prior.device
        scramblings = self.scramblings or [user.code.scrambling(device) for user in self.slot.users]
        by_user = zip(self.blocks, self.versions, self.buffers, scramblings, strict=True)
        memory = tuple(
            block.begin(state.prior, rv, harq, bits) for block, rv, harq, bits in by_user
        )
        state = replace(state, decoder_memory=memory)
        if self.has_buffers:
            state = with_first_decoding(self.layers, state)
        return with_first_estimates(self.layers, state)

    def run(self, seen: Observation, *, details: bool = False, warns: bool = True) -> Outcome:
        """`warns` is whether a slot that fails may be blamed on its channel."""
        start = self.start(seen, free_energy=False)
        # A caller who gives no noise gets the estimate that the decoded data have improved.
        steps = [layer.estimator for layer in our_layers(self.layers)]
        is_for_detection = all(isinstance(step, ChannelEM | PilotLS) for step in steps)
        numbers = itertools.count(1)

        def summarise(state: ReceiverState) -> Ending:
            number = next(numbers)
            if number == 1 and self.has_buffers:
                warn_of_other_data(start, state)
            return self._ending(state, number, details=details)

        endings = running_results(
            self.layers,
            start,
            summarise,
            with_frames,
            early_exit=self.early_exit,
            last_estimates=details or seen.noise_var is None or not is_for_detection,
            warns=warns,
        )
        return self._outcome(start, deque(endings, maxlen=1)[0])

    def run_and_look(
        self, seen: Observation, look: Callable[[ReceiverState], T]
    ) -> tuple[Outcome, T]:
        """Also the tensors that `look` takes from each frame's last state. It gives no warning."""
        numbers = itertools.count(1)

        def summarise(state: ReceiverState) -> tuple[Ending, T]:
            return self._ending(state, next(numbers), details=False), look(state)

        start = self.start(seen, free_energy=False)
        results = running_results(
            self.layers, start, summarise, with_frames, early_exit=self.early_exit, warns=False
        )
        ending, found = deque(results, maxlen=1)[0]
        return self._outcome(start, ending), found

    def each(self, seen: Observation, *, free_energy: bool) -> tuple[list[ReceiverOutput], Outcome]:
        """Each pass's results, and the outcome of all."""
        estimates = estimates_of(self.layers)
        numbers = itertools.count(1)

        def summarise(state: ReceiverState) -> _Pass:
            results = summary_of(state, estimates=estimates, coded=False)
            return _Pass(results, self._ending(state, next(numbers), details=False))

        def merge(old: _Pass, new: _Pass, frames: Tensor) -> _Pass:
            ending = with_frames(old.ending, new.ending, frames)
            return _Pass(merged(old.results, new.results, frames), ending)

        start = self.start(seen, free_energy=free_energy)
        passes = list(
            running_results(self.layers, start, summarise, merge, early_exit=self.early_exit)
        )
        return [each.results for each in passes], self._outcome(start, passes[-1].ending)

    def buffers_after(self, state: ReceiverState) -> tuple[SoftBuffer, ...]:
        assert isinstance(state.decoder_memory, tuple)
        pairs = zip(self.blocks, state.decoder_memory, strict=True)
        return tuple(block.buffer(progress) for block, progress in pairs)

    def _ending(self, state: ReceiverState, passes: int, *, details: bool) -> Ending:
        noise_var = state.observation.sample_noise().mean((1, 2))
        return Ending(
            buffers=self.buffers_after(state),
            passes=torch.full_like(noise_var, passes, dtype=torch.int64),
            noise_var=noise_var,
            channel_power=self.step.channel_power(state.observation),
            offsets=state.offsets,
            disturbances=state.observation.disturbances or nothing_found(state.observation),
            details=details_of(self.slot, self.step, state) if details else None,
        )

    def _first_power(self, start: ReceiverState, ending: Ending) -> Tensor:
        steps = [layer.parts.m_step for layer in our_layers(self.layers)]
        if any(step is not None and step.refines for step in steps):
            return self.step.channel_power(start.observation)
        return ending.channel_power

    def _outcome(self, start: ReceiverState, ending: Ending) -> Outcome:
        verdicts = [buffer.verified() for buffer in ending.buffers]
        pilots = start.given.pilots
        assert isinstance(start.decoder_memory, tuple)
        pairs = zip(self.blocks, start.decoder_memory, strict=True)
        return Outcome(
            ending=ending._replace(buffers=tuple(each.buffer for each in verdicts)),
            crc_ok=torch.stack([each.crc_ok for each in verdicts], 1),
            was_known=torch.cat([block.passed(progress) for block, progress in pairs], 1),
            knows_noise=start.given.noise_var is not None,
            refines=self.step.refines,
            first_power=self._first_power(start, ending),
            pilots=None if pilots is None else Pilots(pilots.layout, pilots.received.detach()),
        )
