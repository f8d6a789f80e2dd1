"""One iteration of the receiver: detect, decode, re-estimate."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..detectors.base import Detector, Request
from ..estimation.estimator import Estimator
from .parameters import knob_value
from .schedules import Exchange, State


class FreeEnergy(NamedTuple):
    """The terms of a layer's free energy, each [sweeps, B]; only the last sweep unless traced."""

    energy: Tensor  # E_Q[-log p(r | b)]
    divergence: Tensor  # KL(Q || prior)
    parameters: Tensor  # -log p(estimates)

    def total(self) -> Tensor:
        return self.energy + self.divergence + self.parameters


class Layer(nn.Module):
    """One iteration. `raw` holds its learnable numbers, and `values()` what they stand for."""

    def __init__(
        self,
        detector: Detector,
        decoder: nn.Module,
        estimator: Estimator,
        index: int,
        schedule: str,
        m_step: str,
    ) -> None:
        super().__init__()
        self.detector, self.decoder, self.estimator = detector, decoder, estimator
        self.index, self.schedule, self.m_step = index, schedule, m_step
        self.raw = nn.ParameterDict()

    def useful_knobs(self, is_last: bool) -> dict[str, tuple[int, ...]]:
        """The shapes of the knobs that can change the receiver's last LLRs."""
        is_iterative = self.detector.uses_priors or self.estimator.is_active
        if not (is_iterative or is_last):
            return {}
        names = ["temperature", "detector_scale"]
        names += ["detector_damping"] * (is_iterative and self.index > 0)
        if self.detector.uses_priors and (not is_last or self.schedule == "sequential"):
            names += ["decoder_scale", "feedback", *(["decoder_damping"] if self.index else [])]
        if not is_last or self.m_step == "user":
            names += ["noise_damping"] * self.estimator.noise
            names += ["channel_damping"] * (self.estimator.amplitude or self.estimator.channel)
        vectors = self.detector.knobs(self.index)
        return dict.fromkeys(names, ()) | {name: (length,) for name, length in vectors.items()}

    def values(self) -> dict[str, Tensor]:
        """The learned temperatures, dampings and scales, by name."""
        return {name: knob_value(name, raw) for name, raw in self.raw.items()}

    def forward(self, state: State, energy: bool, trace: bool) -> tuple[State, FreeEnergy | None]:
        knobs = {name: knob_value(name, raw.to(state.prior)) for name, raw in self.raw.items()}
        learning = any(parameter.requires_grad for parameter in self.parameters())
        request = Request(knobs, self.index, state.means, 0, energy, trace, learning)
        exchange = Exchange(self.detector, self.decoder, self.estimator, state, request)
        per_user = self.m_step == "user"
        is_flooding = self.schedule == "flooding" or (
            self.schedule == "hybrid" and self.detector.ignores_own_prior and not per_user
        )
        terms = None
        if (
            is_flooding or energy
        ):  # the other schedules have no one belief, so flooding's is reported
            model = exchange.model()
            belief = self.detector.detect(model, state.prior, request)
        if energy:
            energies = belief.energies if trace else belief.energies[-1:]
            misfit = torch.stack([term.misfit for term in energies])
            normaliser = model.log_normaliser()
            if (
                "temperature" in knobs
            ):  # the belief is judged in the true model, not the tempered one
                samples = model.received.shape[1] * model.received.shape[2]
                misfit = misfit * knobs["temperature"]
                normaliser = normaliser - samples / 2 * knobs["temperature"].log()
            terms = FreeEnergy(
                misfit + normaliser,
                torch.stack([term.divergence for term in energies]),
                -self.estimator.log_prior(state.given, state.current).expand_as(misfit),
            )
        if is_flooding:
            return exchange.finish(
                exchange.decode(belief.extrinsic, slice(None)), belief.means, False
            ), terms
        return exchange.one_by_one(self.schedule == "sequential", per_user), terms

    def extra_repr(self) -> str:
        return f"schedule={self.schedule!r}"
