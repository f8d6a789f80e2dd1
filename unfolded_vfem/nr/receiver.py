"""The turbo receiver, set up for the transport blocks of a slot."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, cast

import torch
from torch import Tensor, nn

from ..channel.arguments import Numbers
from ..channel.observation import Observation
from ..channel.size import FrameSize
from ..estimation.pilots.channel_em import ChannelEM
from ..kernels.compiling import outside_graphs
from ..link.stages.values import checked_number
from ..receiver.output import ReceiverOutput
from ..receiver.stack import Estimates, Modules, as_list
from ..receiver.turbo import TurboReceiver
from ..support.limits import MAX_ITERATIONS, MAX_STEPS
from ..support.messages import count_within, one_of
from ..support.registry import (
    DETECTORS,
    PASSES_WITH_AMPLIFIERS,
    PILOT_ESTIMATORS,
    PUSCH_DEFAULTS,
    load,
)
from .allocations import allocations_of, prior_of
from .harq import SoftBuffer
from .learning.adaptation import Adaptation, Learner, adapted
from .learning.amplifiers import AmplifierLearner, is_learnable
from .learning.parts import PartsLearner
from .outcome import Outcome
from .output import PUSCHOutput, Received, output_of
from .passes import Passes
from .pusch import PUSCH
from .recorded import Recorded, recorded_in
from .sender import held_values, listed_stages, own_stages
from .slot import Slot, listed_users, slot_of
from .slot_code import SlotDecoder, largest_modulation, modulations_of
from .slot_numbers import Group, by_slot_number
from .stacks import Stack, Stacks
from .whole_slot import Call, WholeSlot, outputs_of
from .wild_samples import naming_wild_samples

Versions = int | Sequence[int]
Buffers = Sequence[SoftBuffer | None] | None
ByPass = Mapping[str, Any] | Sequence[Mapping[str, Any]]


class PUSCHReceiver(TurboReceiver):
    """A `TurboReceiver` from the slots of 5G NR to the transport blocks of its `users`.

    They may have any PRBs, symbols and DMRS patterns. Those who share an allocation are detected
    jointly. A code block that has passed its checks is known to the detector and the M step, and an
    allocation's slot stops when all have.

    Each pass has eight LDPC iterations; one or two passes share 20. The default prior covers delays
    of 3 us, and proportionally less at spacings above 30 kHz. Its largest Doppler shift is 1/150 of
    the spacing, or 1/500 with one DMRS position. A wider prior serves faster users, but a change
    that the pilots cannot show then counts as noise in the first pass.

    All allocations share the parts and the learned values. Our detectors and the default prior are
    built again for each. A detector with weights, or one of yours, also serves the smaller QAMs.
    Allocations of one size, DMRS pattern, MCS and redundancy version form one batch, unless they
    overlap others, or have a HARQ buffer, an amplifier or `details`. For that the pilots are
    divided by their sequence, so a hook may see real pilots. A class of yours gets the true ones.

    Args:
        detector: a name such as "ep", "tree" or "gaussian". Or a module for the users' largest
            modulation, or a list with one for each pass.
        iterations: the most passes; six by default, and twelve with `amplifiers`.
        estimate: "channel-em", "pilot-lmmse" or "pilot-ls"; or an M step, or a list of them.
        decoder_options: those of `TransportDecoder`, or a list with those of each pass.
        amplifiers: for each user a sender's stage, as a link takes it, or None. Each pass cancels
            the distortion that the decoder's posterior predicts, and takes the rest for noise.
        options: `learn`, `share`, `schedule` and `early_exit`, as for `TurboReceiver`.

    Examples:
        >>> import torch, unfolded_vfem as vfem
        >>> user = vfem.PUSCH(prbs=2, mcs=4)
        >>> bits = torch.randint(2, (3, user.payload_bits))
        >>> out = vfem.PUSCHReceiver([user])(0.5j * user.transmit(bits), noise_var=0.01)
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
        amplifiers: Sequence[nn.Module | None] | None = None,
        **options: Any,
    ) -> None:
        users = listed_users(users)
        allocations_of(users)  # refuses users who do not fit together
        stages = listed_stages(users, amplifiers)
        if iterations is None:
            listed = as_list(detector) or as_list(estimate) or as_list(decoder_options)
            is_linear = all(stage is None for stage in stages)
            usual = PUSCH_DEFAULTS.iterations if is_linear else PASSES_WITH_AMPLIFIERS
            iterations = len(listed) if listed else usual
        count_within("iterations", iterations, 1, MAX_ITERATIONS)
        if isinstance(detector, str):
            kind = load(DETECTORS[one_of("detector", detector, DETECTORS)])
            detector = kind(largest_modulation(users))
        assert not isinstance(detector, str)
        super().__init__(
            detector,
            _decoders(users, iterations, decoder_options or {}),
            iterations,
            estimate=_m_step(users, estimate),
            modulations=modulations_of(users),
            **options,
        )
        self.users = users
        self.amplifiers = stages

    @property
    def allocations(self) -> tuple[Slot, ...]:
        """Each has the `users` who share it, their `grid`, and `observe(received)`."""
        return tuple(allocation.slot for allocation in allocations_of(self.users))

    @cached_property
    def _stacks(self) -> Stacks:
        return Stacks()

    @outside_graphs
    def forward(  # type: ignore[override]
        self,
        received: Tensor,
        noise_var: Numbers | None = None,
        *,
        rv: Versions = 0,
        harq: Buffers = None,
        channel: Tensor | None = None,
        slot: int | Numbers | None = None,
        details: bool = False,
    ) -> PUSCHOutput:
        """Receive the slots `received`, [B, N, 14, F], in any units.

        Args:
            noise_var: a number, [B], or [B, N, 14, F] with any axis of length one. By default it
                is estimated.
            rv: the redundancy version, of all users or of each.
            harq: that of the result for the same blocks' last transmission. None among it stands
                for a user with new data.
            channel: for perfect CSI, that of all users' layers, [B, N, layers, 14, F].
            slot: the number in the radio frame, or one for each slot, in place of the users' own.
            details: also give each user's channel, equalised symbols and detector's LLRs.
        """
        stages = own_stages(self.users, self.amplifiers)
        call = Call(received, noise_var, channel, *self._by_user(rv, harq), stages, details)
        return by_slot_number(self._in_slots, call, slot)

    def adapt(
        self,
        received: Tensor,
        noise_var: Numbers | None = None,
        *,
        rv: Versions = 0,
        slot: int | Numbers | None = None,
        steps: int = 100,
        learning_rate: float = 3e-3,
    ) -> Adaptation:
        """Learn in place from the blocks that pass their CRC, by encoding them again.

        First the `amplifiers` are fitted to what came out of them. Then the values of `learn`, and
        the weights of your own parts, take gradient steps on the cross-entropy of the LLRs. Each
        of the two is taken back unless it does better on a quarter of the slots, which is held out.

        Args:
            received, noise_var, rv, slot: as for `forward`.
            steps: of an optimiser. `Amplifier.learnable` needs none: it has a closed form.
            learning_rate: of Adam. The values that act before a detector get ten times it.

        Returns:
            What it used and gained: `blocks`, `passed`, `held_out`, `trials` and `is_changed`.
        """
        count_within("steps", steps, 1, MAX_STEPS)
        rate = checked_number("learning_rate", learning_rate, 1e-12, 1e3)
        learners: dict[str, Learner] = {}
        if is_learnable(self.amplifiers):
            learners["amplifiers"] = AmplifierLearner(self.amplifiers, self.passes_for, steps)
        layers = cast(nn.Module, self.layers)
        if is_learnable(layers):
            learners["parts"] = PartsLearner(layers, self.passes_for, steps, rate)
        if not learners:
            raise ValueError(
                "this receiver has nothing to learn: build it with learn=..., with "
                "amplifiers=[Amplifier.learnable()], or with a network of your own"
            )
        with torch.inference_mode(False):
            recorded = self.recorded(received, noise_var, rv=rv, slot=slot)
            return adapted(self, learners, recorded, self.passes_for)

    def recorded(
        self,
        received: Tensor,
        noise_var: Numbers | None = None,
        *,
        rv: Versions = 0,
        slot: int | Numbers | None = None,
        bits: Sequence[Tensor] | None = None,
    ) -> list[Recorded]:
        """Its users' slots, cut into their allocations, to learn from."""
        call = Call(received, noise_var, None, *self._by_user(rv, None), amplifiers=())
        return list(recorded_in(self.users, call, slot, bits))

    def working_values(self, size: FrameSize) -> float:
        pairs = zip(self.users, self.amplifiers, strict=True)
        of_stages = [held_values(user, stage) for user, stage in pairs if stage is not None]
        return super().working_values(size) + max(of_stages, default=0)

    def passes_for(
        self, recorded: Recorded, stages: Sequence[nn.Module | None] | None = None
    ) -> Passes:
        """The users' `numbers` choose among the `stages`, by default its own amplifiers."""
        stages = own_stages(self.users, self.amplifiers) if stages is None else stages
        return Passes(
            self._stack_source()(recorded.users),
            slot_of(recorded.users),
            recorded.versions,
            [None] * len(recorded.users),
            [None if number is None else stages[number] for number in recorded.numbers],
            early_exit=self.early_exit,
        )

    def _in_slots(self, groups: Sequence[Group]) -> list[PUSCHOutput]:
        slots = [(tuple(x.in_slot(number) for x in self.users), call) for number, _, call in groups]
        if len(self.allocations) == 1 and not groups[0].call.details and self._needs_receive():
            return [self._through_receive(*slot) for slot in slots]
        return self.receive_users(slots)

    def _needs_receive(self) -> bool:
        """It may be overridden. And in training, a call must round as a link's observation does."""
        if getattr(self.receive, "__func__", None) is not PUSCHReceiver.receive:
            return True
        return torch.is_grad_enabled() and any(x.requires_grad for x in self.parameters())

    def _through_receive(self, users: tuple[PUSCH, ...], call: Call) -> PUSCHOutput:
        slot = slot_of(users)
        with naming_wild_samples([slot], call.received):
            seen = slot.observe(call.received, call.noise_var, call.channel)
            return self.receive(seen, rv=call.versions, harq=call.buffers)

    def receive_users(self, slots: Sequence[tuple[tuple[PUSCH, ...], Call]]) -> list[PUSCHOutput]:
        """The slots of any users, with this receiver's parts and learned values."""
        stack_for = self._stack_source()
        whole = []
        for users, call in slots:
            allocations = allocations_of(users)
            whole.append(
                WholeSlot(call, allocations, [stack_for(x.slot.users) for x in allocations])
            )
        return outputs_of(whole, early_exit=self.early_exit)

    def _stack_source(self) -> Callable[[tuple[PUSCH, ...]], Stack]:
        """It gives the layers for the users of an allocation, as its parts are now."""
        return self._stacks.source(Stack.of(self.layers, self.modulations), self.users)

    @outside_graphs
    def receive(self, seen: Observation, *, rv: Versions = 0, harq: Buffers = None) -> PUSCHOutput:
        """The same from an observation, such as a link draws."""
        return self._output(self.passes_over(rv, harq).run(seen))

    def each_pass(
        self, seen: Observation, *, rv: Versions = 0, free_energy: bool = True
    ) -> tuple[list[ReceiverOutput], PUSCHOutput]:
        """Of a first transmission: each pass's `results`, and the blocks of `receive`."""
        results, outcome = self.passes_over(rv, None).each(seen, free_energy=free_energy)
        return results, self._output(outcome)

    def passes_over(self, rv: Versions, harq: Buffers) -> Passes:
        stack = Stack.of(self.layers, self.modulations)
        slot = slot_of(self.users)
        stages = own_stages(self.users, self.amplifiers)
        return Passes(stack, slot, *self._by_user(rv, harq), stages, early_exit=self.early_exit)

    def _by_user(
        self, rv: Versions, harq: Buffers
    ) -> tuple[Sequence[int], Sequence[SoftBuffer | None]]:
        count = len(self.users)
        versions = rv if isinstance(rv, Sequence) else [rv] * count
        buffers = [harq] if isinstance(harq, SoftBuffer) else harq or [None] * count
        for name, listed in ("rv", versions), ("harq", buffers):
            if not isinstance(listed, list | tuple) or len(listed) != count:
                raise ValueError(f"{name} must have an entry for each of the {count} users")
        return versions, buffers

    def _output(self, outcome: Outcome) -> PUSCHOutput:
        part = Received(range(len(self.users)), slot_of(self.users), outcome)
        return output_of([part])


def _decoders(users: Sequence[PUSCH], passes: int, options: ByPass) -> Modules:
    """Passes with equal options share a decoder."""
    listed = [options] * passes if isinstance(options, Mapping) else options
    keys = [tuple(sorted(own.items())) for own in listed]
    built = {key: SlotDecoder(users, passes, dict(key)) for key in dict.fromkeys(keys)}
    decoders = [built[key] for key in keys]
    if len({decoder.memory_kind for decoder in decoders}) > 1:
        raise ValueError("the decoders of all passes must have the same schedule")
    return decoders


def _m_step(users: tuple[PUSCH, ...], estimate: Estimates) -> Estimates:
    """Those that take a prior get the slot's."""
    if not (isinstance(estimate, str) and estimate in PILOT_ESTIMATORS):
        return estimate
    kind = load(PILOT_ESTIMATORS[estimate])
    takes_prior = issubclass(cast(type, kind), ChannelEM)
    return kind(prior_of(users)) if takes_prior else kind()
