"""Adapts a user's detector: a module `(observation, prior)`, a subclass of ours, or a hook."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from torch import Tensor, nn

from ..channel.model import LinearModel
from ..channel.observation import Observation
from ..channel.size import FrameSize
from ..parts.learnable import Learnable
from ..parts.relay import Relay
from ..parts.wrapping import Wrapping
from .base import Detector
from .protocol import Belief, Energy, Request, as_output


def _is_detector(module: nn.Module) -> bool:
    return isinstance(module, Detector) or isinstance(getattr(module, "modulation", None), str)


class PlainDetector(Detector):
    """Takes its `modulation` from the module, or else from a detector inside, or else BPSK."""

    is_adapter = True
    takes_any_points = True

    def __init__(self, module: nn.Module) -> None:
        wrapping = Wrapping(module, _is_detector, reads_knobs=False)
        ours = [inner for inner in module.modules() if isinstance(inner, Detector)]
        modulation = wrapping.member("modulation", ours[0].modulation if ours else "bpsk")
        if ours and isinstance(modulation, str) and modulation == ours[0].modulation:
            super().__init__(ours[0].scheme, ours[0].backend)
        else:
            super().__init__(modulation)
        self.module = module
        self.wrapping = wrapping
        served = self.served()
        self.relays_state = served is not None and served.depends_on_layer

    def served(self) -> Detector | None:
        """The detector of ours that a layer's request is for."""
        innermost = self.wrapping.chain[-1]
        return innermost if isinstance(innermost, Detector) else None

    def as_given(self) -> nn.Module:
        return self.module

    def learnables(self, iteration: int) -> Sequence[Learnable]:
        return self.wrapping.declare(iteration)

    def forward(  # type: ignore[override]
        self,
        observation: Observation,
        prior: Tensor | None = None,
        *,
        free_energy: bool = True,
        **learned: Tensor,
    ) -> object:
        """Whatever the module returns. It decides itself whether that has a free energy."""
        keywords = self.wrapping.with_starts("forward", learned, observation.amplitudes)
        return self.wrapping.call(self.module, (observation, prior), keywords)

    def working_values(self, size: FrameSize) -> float:
        served = self.served()
        return super().working_values(size) if served is None else served.working_values(size)

    def relative_cost(self, size: FrameSize) -> int:
        served = self.served()
        return 1 if served is None else served.relative_cost(size)


def as_detector(module: nn.Module) -> Detector:
    return module if isinstance(module, Detector) else PlainDetector(module)


@dataclass
class _StandIn:
    """Answers for our detectors while a layer calls a user's, and notes what they found."""

    called: Detector
    model: LinearModel
    request: Request
    means: Tensor | None = None
    # Of the last of ours that ran on the model's noise, be it inside the user's module.
    energies: tuple[Energy, ...] = ()
    total: Tensor | None = None

    def _is_meant(self, detector: Detector, model: LinearModel) -> bool:
        if not isinstance(self.called, PlainDetector):
            return detector is self.called
        # A user's module may work on other bits than the layer does.
        return detector is self.called.served() and model.llr_shape == self.model.llr_shape

    def __call__(
        self, detector: Detector, model: LinearModel, prior: Tensor, request: Request
    ) -> Belief:
        ours = self.model
        if self._is_meant(detector, model):
            if model.observation is ours.observation and model.modulation is ours.modulation:
                model = ours  # with all that it has computed
            belief = detector.answer(model, prior, self.request._replace(energy=request.energy))
            self.means = belief.means
        else:
            belief = detector.answer(model, prior, request)
        if detector is self.called or model.observation.noise_var is ours.observation.noise_var:
            self.energies = belief.energies
            self.total = belief.energies[-1].total(model) if request.energy else None
        return belief

    def energies_for(self, reported: Tensor | None) -> tuple[Energy, ...]:
        """With whatever the user's module added to their sum."""
        if reported is None and isinstance(self.called, PlainDetector):
            return ()  # those of a detector inside are not the module's
        if reported is None or self.total is None:
            return self.energies
        added = reported - self.total
        return tuple(Energy(misfit, divergence + added) for misfit, divergence in self.energies)


def answer_by_calling(
    detector: Detector,
    model: LinearModel,
    prior: Tensor,
    request: Request,
    keywords: Mapping[str, Tensor],
) -> Belief:
    """As `Detector.answer`, through any hooks and a user's `forward`, which gets `keywords`."""
    stand_in = _StandIn(detector, model, request)
    seen = model.observation
    is_all_users_own = isinstance(detector, PlainDetector) and detector.served() is None
    if model.spreading is not None and is_all_users_own:  # ours undo the DFT themselves
        seen = detector.despread(model, prior, request)
    result = Relay(stand_in=stand_in).during(lambda: detector(seen, prior, **keywords))
    extrinsic, reported, _ = as_output(result)
    got = list(extrinsic.shape) if isinstance(extrinsic, Tensor) else type(extrinsic).__name__
    if got != list(prior.shape):
        name = type(detector.as_given()).__name__
        raise ValueError(f"{name} must return extrinsic LLRs {list(prior.shape)}, got {got}")
    return Belief(extrinsic, stand_in.energies_for(reported), stand_in.means, free_energy=reported)
