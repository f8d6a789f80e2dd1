"""One iteration of the receiver: detect, decode, re-estimate."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from ..detectors.base import Detector
from ..detectors.protocol import Request
from ..estimation.base import estimates_of
from ..kernels.elementwise.op import soft_bits
from .detector_step import DetectorResult
from .iteration import Iteration
from .parameters import OF_START, knob_value, knobs_of
from .schedules import Outcome, hybrid, sequential
from .state import FreeEnergy, ReceiverState


class Layer(nn.Module):
    """One iteration. `raw` holds its learnable numbers, and `values()` what they stand for."""

    def __init__(
        self,
        detector: Detector,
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

    def forward(self, state: ReceiverState) -> ReceiverState:
        """The state after this iteration."""
        if not isinstance(state, ReceiverState):
            kind = type(state).__name__
            raise TypeError(f"a layer takes the state of receiver.start(observation), got {kind}")
        iteration = Iteration(self.detector, self.decoder, self.estimator, state, self._ask(state))
        if not self._floods():
            return self._user_by_user(iteration)
        observation = state.observation
        detection = iteration.prepare_detector(observation).run(state.prior, iteration.request)
        messages = iteration.decode(detection.extrinsic)
        if self.estimator is not None:
            observation = iteration.estimate(observation, iteration.belief(messages))
        return self._advanced(state, Outcome(messages, observation, detection.means), detection)

    def _ask(self, state: ReceiverState) -> Request:
        return Request(
            knobs={name: knob_value(name, raw.to(state.prior)) for name, raw in self.raw.items()},
            iteration=self.index,
            means=state.detector_memory,
            energy=state.wants_energy,
            trace=state.wants_sweeps,
            learning=torch.is_grad_enabled() and any(x.requires_grad for x in self.parameters()),
        )

    def _floods(self) -> bool:
        if self.schedule != "hybrid" or self.m_step == "user":
            return self.schedule == "flooding"
        return self.detector.ignores_own_prior and type(self.detector).forward is Detector.forward

    def _user_by_user(self, iteration: Iteration) -> ReceiverState:
        state = iteration.state
        flooded = None
        if state.wants_energy:  # these schedules hold no one belief, so flooding's is reported
            flooded = iteration.prepare_detector(state.observation).run(
                state.prior, iteration.request
            )
        schedule = sequential if self.schedule == "sequential" else hybrid
        outcome = schedule(iteration, estimate_each=self.m_step == "user")
        return self._advanced(state, outcome, flooded)

    def _advanced(
        self, state: ReceiverState, outcome: Outcome, detection: DetectorResult | None
    ) -> ReceiverState:
        messages = outcome.messages
        means = outcome.means
        terms = None
        if means is not None and self.estimator is not None:
            means = soft_bits(messages.posterior)[0]  # with EM the belief restarts (Table V)
        if detection and detection.energy is not None and detection.divergence is not None:
            parameters = self.estimate_divergence(state).expand_as(detection.energy)
            terms = FreeEnergy(detection.energy, detection.divergence, parameters)
        return replace(
            state,
            observation=outcome.observation,
            prior=messages.prior,
            message=messages.message,
            decoded=messages.decoded,
            info=messages.info,
            terms=terms,
            model=detection.model if detection and self.estimator is None else None,
            detector_memory=means,
            decoder_memory=messages.decoder_memory,
        )

    def estimate_divergence(self, state: ReceiverState) -> Tensor:
        """The M step's term of the free energy at the state's estimates, [B]."""
        divergence = getattr(self.estimator, "divergence", None)
        if divergence is None:
            return torch.zeros_like(state.prior[:, 0, 0])
        return divergence(state.given, state.observation)

    def useful_knobs(self, *, is_last: bool) -> dict[str, tuple[int, ...]]:
        """The shapes of the knobs that can change the receiver's last LLRs."""
        is_iterative = self.detector.uses_priors or self.estimator is not None
        if not (is_iterative or is_last or hasattr(self.decoder, "empty_memory")):
            return {}
        names = ["temperature", "detector_scale"]
        names += ["detector_damping"] * (is_iterative and self.index > 0)
        if self.detector.uses_priors and (not is_last or self.schedule == "sequential"):
            names += ["decoder_scale", "feedback", *(["decoder_damping"] if self.index else [])]
        own = knobs_of(self.estimator, self.index)
        names += [name for name in own if name == "error_weight"]
        is_refined = getattr(self.estimator, "refines", True)
        if not is_last or self.m_step == "user":
            estimates = estimates_of(self.estimator) if is_refined else frozenset()
            names += own
            names += ["noise_damping"] * ("noise" in estimates)
            names += ["channel_damping"] * bool(estimates & {"amplitudes", "channel"})
        names += knobs_of(self.decoder, self.index)
        vectors = self.detector.knobs(self.index)
        shapes = dict.fromkeys(names, ()) | {n: OF_START[n] for n in own if n in OF_START}
        return shapes | {name: (length,) for name, length in vectors.items()}

    def values(self) -> dict[str, Tensor]:
        """The learned temperatures, dampings and scales, by name."""
        return {name: knob_value(name, raw) for name, raw in self.raw.items()}

    def extra_repr(self) -> str:
        return f"schedule={self.schedule!r}"
