"""One iteration of the receiver: detect, decode, re-estimate."""

from collections.abc import Iterable
from dataclasses import replace

import torch
from torch import Tensor, nn

from ..channel.size import FrameSize
from ..coding.base import DecoderRequest
from ..detectors.protocol import Request
from ..kernels.elementwise.op import soft_bits
from ..parts.learnable import Learnable
from .detector_step import DetectorResult
from .iteration import LAYER_LEARNABLES, Iteration
from .parts import LayerModules, LayerParts, LearnedValues
from .schedules import Exchange, hybrid, sequential
from .state import FreeEnergy, ReceiverState


class Layer(nn.Module):
    """One iteration. `raw` holds its learnable numbers, and `values()` what they stand for.

    `detector`, `decoder` and `estimator` are its modules, which other layers may share.
    """

    def __init__(
        self,
        detector: nn.Module,
        decoder: nn.Module,
        estimator: nn.Module | None,
        *,
        index: int,
        schedule: str,
        m_step: str,
    ) -> None:
        super().__init__()
        self.detector = detector
        self.decoder = decoder
        self.estimator = estimator
        self.index = index
        self.schedule = schedule
        self.m_step = m_step
        self.raw = nn.ParameterDict()
        self._ranges: dict[str, Learnable] = {}  # also of parts that have been replaced since
        self._parts = self._adapted()
        self.register_load_state_dict_pre_hook(_keep_wrapped_values)

    def _adapted(self) -> LayerParts:
        given = LayerModules(self.detector, self.decoder, self.estimator)
        parts = LayerParts(given, index=self.index, of_layer=LAYER_LEARNABLES)
        self._ranges.update({name: each.learnable for name, each in parts.declared.items()})
        return parts

    @property
    def parts(self) -> LayerParts:
        """Its modules as typed parts. They are adapted again only if one has been replaced."""
        find = self._modules.get  # private: an attribute takes ten times as long
        if not self._parts.are_of(find("detector"), find("decoder"), find("estimator")):
            self._parts = self._adapted()
        return self._parts

    def with_alike(self, given: LayerModules) -> "Layer":
        """A twin with the same values and hooks, for modules that declare the same values."""
        twin = Layer.__new__(Layer)
        own = {name: part for name, part in given._asdict().items() if part is not None}
        modules = self._modules | own  # private: to assign them takes twenty times as long
        vars(twin).update(vars(self), _modules=modules, _parts=self.parts.with_alike(given))
        for bound in "forward", "_compiled_call_impl":  # these would run this layer, not the twin
            vars(twin).pop(bound, None)
        return twin

    def learned(self, like: Tensor) -> LearnedValues:
        """Its values, in the precision and on the device of `like`."""
        named = list(self.raw.items())  # torch.compile cannot carry a generator over a graph break
        return LearnedValues(self.parts, named, like)

    def values(self) -> dict[str, Tensor]:
        """The learned temperatures, dampings and scales, by name."""
        return {name: self._ranges[name].value_of(raw) for name, raw in self.raw.items()}

    def forward(self, state: ReceiverState) -> ReceiverState:
        """The state after this iteration."""
        if not isinstance(state, ReceiverState):
            kind = type(state).__name__
            raise TypeError(f"a layer takes the state of receiver.start(observation), got {kind}")
        iteration = self.begin(state)
        state = self.exchange(iteration)
        has_estimated = self.schedule == "sequential" and self.m_step == "user"
        return state if has_estimated else iteration.estimated(state)

    def begin(self, state: ReceiverState, *, extrinsics: bool = True) -> Iteration:
        """With this layer's requests to its parts. `extrinsics` are the decoder's."""
        parts = self.parts
        values = self.learned(state.prior)
        direct = parts.unwatched()
        request = Request(
            learned=values.of("detector", "detect"),
            iteration=self.index,
            means=state.detector_memory,
            energy=state.wants_energy,
            trace=state.wants_sweeps,
            learning=torch.is_grad_enabled() and any(x.requires_grad for x in self.parameters()),
        )
        extrinsics = extrinsics or not direct.decoder
        decoding = DecoderRequest(values.of("decoder"), direct.decoder, extrinsics)
        return Iteration(parts, values, state, request, decoding, direct.detector)

    def exchange(self, iteration: Iteration) -> ReceiverState:
        """The state after detecting and decoding all users."""
        state = iteration.state
        floods = self.floods()
        detection = None
        if floods or state.wants_energy:  # the other schedules hold no one belief to report
            detector = iteration.prepare_detector(state.observation)
            detection = detector.run(state.prior, iteration.request)
        if floods and detection is not None:
            messages = iteration.decode(detection.extrinsic)
            exchanged = Exchange(messages, state.observation, detection.means)
        else:
            schedule = sequential if self.schedule == "sequential" else hybrid
            exchanged = schedule(iteration, estimate_each=self.m_step == "user")
        return self._advanced(iteration, exchanged, detection)

    def floods(self) -> bool:
        if self.schedule == "hybrid" and self.m_step != "user":
            return self.parts.detector.hybrid_equals_flooding()
        return self.schedule == "flooding"

    def _advanced(
        self, iteration: Iteration, exchanged: Exchange, detection: DetectorResult | None
    ) -> ReceiverState:
        state = iteration.state
        messages = exchanged.messages
        has_m_step = iteration.parts.m_step is not None
        means = exchanged.means
        if means is not None and has_m_step:
            means = soft_bits(messages.posterior)[0]  # with EM the belief restarts (Table V)
        decoder = iteration.parts.decoder
        memory = messages.decoder_memory
        terms = None
        if detection is not None and detection.terms is not None:
            energy, divergence = detection.terms
            terms = FreeEnergy(
                energy, divergence, self.estimate_divergence(state).expand_as(energy)
            )
        return replace(
            state,
            observation=exchanged.observation,
            prior=messages.prior,
            message=messages.message,
            decoded=messages.decoded,
            info=messages.info,
            terms=terms,
            model=None if detection is None or has_m_step else detection.model,
            detector_memory=means,
            decoder_memory=memory,
            memory_kind=decoder.memory_kind,
            passed=None if memory is None else decoder.passed(memory),
        )

    def estimate_divergence(self, state: ReceiverState) -> Tensor:
        """The M step's term of the free energy at the state's estimates, [B]."""
        step = self.parts.m_step
        if step is None:
            return torch.zeros_like(state.prior[:, 0, 0])
        return step.divergence(state.given, state.observation)

    def working_values(self, size: FrameSize) -> float:
        parts = self.parts
        total = parts.detector.working_values(size) + parts.decoder.working_values(size)
        if parts.m_step is not None:
            total += parts.m_step.working_values(size)
        if self.schedule == "sequential" and size.taps == 1 and size.device.type == "cpu":
            total += size.dims**2 * size.symbols
        return total

    def extra_repr(self) -> str:
        return f"schedule={self.schedule!r}"


def _keep_wrapped_values(layer: Layer, stored: dict[str, Tensor], prefix: str, *_: object) -> None:
    """Older weights have no values for a wrapped part. Those then stay as they are."""
    for name in layer.parts.wrapped_values():
        if name in layer.raw:
            stored.setdefault(f"{prefix}raw.{name}", layer.raw[name].detach())


def our_layers(layers: Iterable[nn.Module]) -> list[Layer]:
    """Without any modules that a user has put among a receiver's `layers`."""
    return [layer for layer in layers if isinstance(layer, Layer)]


def estimates_of(layers: Iterable[nn.Module]) -> frozenset[str]:
    """What any of these layers' M steps may change."""
    return frozenset(name for layer in our_layers(layers) for name in layer.parts.estimates)


def starting_layer(layers: Iterable[nn.Module]) -> Layer | None:
    """The first that has an M step. That step gives the estimates of the first detection."""
    return next((layer for layer in our_layers(layers) if layer.estimator is not None), None)
