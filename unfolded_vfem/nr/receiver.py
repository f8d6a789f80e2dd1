"""The turbo receiver, set up for the transport blocks of a slot."""

import inspect
import itertools
import warnings
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..channel.arguments import Numbers
from ..channel.observation import Observation
from ..channel.records import Disturbances, Offsets, with_frames
from ..estimation.pilots.channel_em import ChannelEM
from ..estimation.pilots.groups import nothing_found
from ..estimation.pilots.least_squares import PilotLS
from ..kernels.library import has_values
from ..kernels.limits import CERTAIN
from ..receiver.layer import estimates_of, our_layers
from ..receiver.output import ReceiverOutput, merged, summary_of
from ..receiver.running import running_results
from ..receiver.stack import Estimates, Modules, as_list
from ..receiver.start import blank_state, with_first_decoding, with_first_estimates
from ..receiver.state import ReceiverState
from ..receiver.turbo import TurboReceiver
from ..support.limits import MAX_ITERATIONS
from ..support.messages import count_within, one_of
from ..support.registry import DETECTORS, PILOT_ESTIMATORS, PUSCH_DEFAULTS, load
from .decoder import TransportDecoder
from .harq import SoftBuffer
from .pusch import PUSCH
from .slot import Slot, slot_of
from .slot_code import SlotDecoder

Versions = int | Sequence[int]
Buffers = Sequence[SoftBuffer | None] | None
ByPass = Mapping[str, Any] | Sequence[Mapping[str, Any]]
_ENOUGH_BITS = 200  # reliable ones, to tell other data from noise
_LEAST_AGREEMENT = 0.25


class _Fields(NamedTuple):
    bits: tuple[Tensor, ...]
    """The payloads, [B, payload_bits] of bool."""
    crc_ok: Tensor
    """Whether all CRCs of each transport block hold, [B, U]."""
    llr: tuple[Tensor, ...]
    """The payloads' posterior LLRs, which carry the gradient."""
    harq: tuple[SoftBuffer, ...]
    """The soft buffers, to be handed back with a retransmission."""
    passes: Tensor
    """How many each slot took, [B]."""
    noise_var: Tensor
    """Its mean as last estimated, [B]. If it was given, no M step follows a slot's last pass."""
    offsets: Offsets | None
    """Each layer's `delay`, `carrier_offset` and `phase`, if the M step estimates them."""


class PUSCHOutput(_Fields):
    """The results of B slots. The tuples have an entry for each of the U users."""

    disturbances: Disturbances | None = None
    """What the M step has found on the allocation. It is no field: programs unpack those."""


class _Ending(NamedTuple):
    """What is kept of the frames that a pass has worked on."""

    buffers: tuple[SoftBuffer, ...]
    passes: Tensor
    noise_var: Tensor
    offsets: Offsets | None
    disturbances: Disturbances


class _Pass(NamedTuple):
    results: ReceiverOutput
    ending: _Ending


class PUSCHReceiver(TurboReceiver):
    """A `TurboReceiver` from the slots of 5G NR to the transport blocks of its `users`.

    They share an allocation, and each has its own MCS, layers and DMRS ports. A code block that
    has passed its checks is known to the detector and the M step, and a slot stops when all have.

    Args:
        detector: a name such as "ep", "tree" or "gaussian". Or a module for the users' largest
            modulation, or a list with one for each pass.
        iterations: the most passes; six by default.
        estimate: "channel-em", "pilot-lmmse" or "pilot-ls"; or an M step, or a list of them.
        decoder_options: those of `TransportDecoder`, or a list with those of each pass.
        options: `learn`, `share`, `schedule` and `early_exit`, as for `TurboReceiver`.

    >>> user = PUSCH(prbs=2, mcs=4)
    >>> bits = torch.randint(2, (3, user.payload_bits))
    >>> out = PUSCHReceiver([user])(0.5j * user.transmit(bits), noise_var=0.01)
    >>> out.crc_ok.flatten(), torch.equal(out.bits[0], bits.bool())
    (tensor([True, True, True]), True)
    """

    def __init__(
        self,
        users: PUSCH | Sequence[PUSCH],
        detector: str | Modules = PUSCH_DEFAULTS.detector,
        iterations: int | None = None,
        *,
        estimate: Estimates = "channel-em",
        decoder_options: ByPass | None = None,
        **options: Any,
    ) -> None:
        slot = slot_of(users)
        if iterations is None:
            listed = as_list(detector) or as_list(estimate) or as_list(decoder_options)
            iterations = len(listed) if listed else PUSCH_DEFAULTS.iterations
        count_within("iterations", iterations, 1, MAX_ITERATIONS)
        if isinstance(detector, str):
            kind = load(DETECTORS[one_of("detector", detector, DETECTORS)])
            detector = kind(slot.largest_modulation)
        assert not isinstance(detector, str)
        super().__init__(
            detector,
            _decoders(slot, iterations, decoder_options or {}),
            iterations,
            estimate=_m_step(slot, estimate),
            modulations=slot.modulations,
            **options,
        )
        self.users = slot.users

    def forward(  # type: ignore[override]
        self,
        received: Tensor,
        noise_var: Numbers | None = None,
        *,
        rv: Versions = 0,
        harq: Buffers = None,
        channel: Tensor | None = None,
        slot: int | None = None,
    ) -> PUSCHOutput:
        """Receive the slots `received`, [B, N, 14, F], in any units.

        Args:
            noise_var: a number, [B], or [B, N, 14, F] with any axis of length one. By default it
                is estimated.
            rv: the redundancy version, of all users or of each.
            harq: that of the result for the same blocks' last transmission. None among it stands
                for a user with new data.
            channel: for perfect CSI, that of all users' layers, [B, N, layers, 14, F].
            slot: the number in the radio frame, in place of the users' own.
        """
        layout = slot_of(tuple(user.in_slot(slot) for user in self.users))
        return self.receive(layout.observe(received, noise_var, channel), rv=rv, harq=harq)

    def receive(self, seen: Observation, *, rv: Versions = 0, harq: Buffers = None) -> PUSCHOutput:
        """The same from an observation, such as a link draws."""
        start = self._begin(seen, rv, harq, free_energy=False)
        # A caller who gives no noise gets the estimate that the decoded data have improved.
        steps = [layer.estimator for layer in our_layers(self.layers)]
        is_for_detection = all(isinstance(step, ChannelEM | PilotLS) for step in steps)
        last_estimates = seen.noise_var is None or not is_for_detection
        numbers = itertools.count(1)

        def summarise(state: ReceiverState) -> _Ending:
            number = next(numbers)
            if number == 1 and harq is not None:
                _warn_of_other_data(start, state)
            return self._ending(state, number)

        endings = running_results(
            self.layers,
            start,
            summarise,
            with_frames,
            early_exit=self.early_exit,
            last_estimates=last_estimates,
        )
        return _output(deque(endings, maxlen=1)[0])

    def each_pass(
        self, seen: Observation, *, rv: Versions = 0, free_energy: bool = True
    ) -> tuple[list[ReceiverOutput], PUSCHOutput]:
        """Of a first transmission: each pass's `results`, and the blocks of `receive`."""
        estimates = estimates_of(self.layers)
        numbers = itertools.count(1)

        def summarise(state: ReceiverState) -> _Pass:
            results = summary_of(state, estimates=estimates, coded=False)
            return _Pass(results, self._ending(state, next(numbers)))

        def merge(old: _Pass, new: _Pass, frames: Tensor) -> _Pass:
            ending = with_frames(old.ending, new.ending, frames)
            return _Pass(merged(old.results, new.results, frames), ending)

        start = self._begin(seen, rv, None, free_energy=free_energy)
        passes = list(
            running_results(self.layers, start, summarise, merge, early_exit=self.early_exit)
        )
        return [each.results for each in passes], _output(passes[-1].ending)

    def _blocks(self) -> list[TransportDecoder]:
        decoder = self.layers[0].decoder
        if not isinstance(decoder, SlotDecoder):
            raise TypeError("the first layer's decoder has been replaced, so it has no CRCs")
        return decoder.blocks

    def _begin(
        self, seen: Observation, rv: Versions, harq: Buffers, *, free_energy: bool
    ) -> ReceiverState:
        """As `start`. The decoders get `rv` first, since they judge the M step's rival starts."""
        count = len(self.users)
        versions = rv if isinstance(rv, Sequence) else [rv] * count
        buffers = [harq] if isinstance(harq, SoftBuffer) else harq or [None] * count
        for name, listed in ("rv", versions), ("harq", buffers):
            if not isinstance(listed, list | tuple) or len(listed) != count:
                raise ValueError(f"{name} must have an entry for each of the {count} users")
        state = blank_state(
            self.layers, seen, modulations=self.modulations, free_energy=free_energy
        )
        by_user = zip(self._blocks(), versions, buffers, strict=True)
        memory = tuple(block.begin(state.prior, rv, buffer) for block, rv, buffer in by_user)
        state = replace(state, decoder_memory=memory)
        if any(buffer is not None for buffer in buffers):
            state = with_first_decoding(self.layers, state)
        return with_first_estimates(self.layers, state)

    def _ending(self, state: ReceiverState, passes: int) -> _Ending:
        assert isinstance(state.decoder_memory, tuple)
        pairs = zip(self._blocks(), state.decoder_memory, strict=True)
        noise_var = state.observation.sample_noise().mean((1, 2))
        return _Ending(
            buffers=tuple(block.buffer(progress) for block, progress in pairs),
            passes=torch.full_like(noise_var, passes, dtype=torch.int64),
            noise_var=noise_var,
            offsets=state.offsets,
            disturbances=state.observation.disturbances or nothing_found(state.observation),
        )


def _output(ending: _Ending) -> PUSCHOutput:
    verdicts = [buffer.verified() for buffer in ending.buffers]
    llr = tuple(buffer.segmentation.payload(buffer.info) for buffer in ending.buffers)
    output = PUSCHOutput(
        bits=tuple(each < 0 for each in llr),
        crc_ok=torch.stack([each.crc_ok for each in verdicts], 1),
        llr=llr,
        harq=tuple(each.buffer for each in verdicts),
        passes=ending.passes,
        noise_var=ending.noise_var,
        offsets=ending.offsets,
    )
    output.disturbances = ending.disturbances
    return output


def _decoders(slot: Slot, passes: int, options: ByPass) -> Modules:
    """Passes with equal options share a decoder."""
    listed = [options] * passes if isinstance(options, Mapping) else options
    keys = [tuple(sorted(own.items())) for own in listed]
    built = {key: SlotDecoder(slot, passes, dict(key)) for key in dict.fromkeys(keys)}
    decoders = [built[key] for key in keys]
    if len({decoder.memory_kind for decoder in decoders}) > 1:
        raise ValueError("the decoders of all passes must have the same schedule")
    return decoders


def _m_step(slot: Slot, estimate: Estimates) -> Estimates:
    """Those that take a prior get the slot's."""
    if not (isinstance(estimate, str) and estimate in PILOT_ESTIMATORS):
        return estimate
    kind = load(PILOT_ESTIMATORS[estimate])
    return kind(slot.prior()) if "prior" in inspect.signature(kind).parameters else kind()


def _warn_of_other_data(start: ReceiverState, first: ReceiverState) -> None:
    """Known blocks are never decoded again, so nothing else would show a buffer that is stale."""
    if not has_values(first.message):
        return
    known = start.framing.own_bits(start.prior.detach())
    message = first.framing.own_bits(first.message.detach())
    heard = torch.tanh(message / 2) * (known.abs() > CERTAIN / 2)
    expected = heard.square().sum(-1)  # what the agreement would be with the same data
    agreement = (heard * known.sign()).sum(-1)
    if ((expected > _ENOUGH_BITS) & (agreement < _LEAST_AGREEMENT * expected)).any():
        warnings.warn(
            "a slot contradicts the blocks that have passed in `harq`, whose bits are returned "
            "again. Check rv, and clear the buffer of a user with new data",
            stacklevel=1,
        )
