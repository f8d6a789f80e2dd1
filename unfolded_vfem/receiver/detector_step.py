"""How a layer runs a detector, ours or a user's."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..channel.model import LinearModel
from ..channel.observation import Observation
from ..detectors.base import Detector
from ..detectors.foreign import ForeignDetector
from ..detectors.protocol import RUNNING, Call, Request


class DetectorResult(NamedTuple):
    extrinsic: Tensor  # [B, K, T*m]
    model: LinearModel
    means: Tensor | None  # where the detector's next sweeps go on
    # If asked for, each [sweeps, B]: E_Q[-log p(r | b)] in the true model, and KL(Q || prior).
    energy: Tensor | None = None
    divergence: Tensor | None = None


class PreparedDetector:
    """A detector on one observation, whose noise variance it sees multiplied by `temperature`.

    An earlier `model` is used again if nothing has changed.
    """

    def __init__(
        self,
        detector: Detector,
        observation: Observation,
        temperature: Tensor | None,
        model: LinearModel | None = None,
    ) -> None:
        observation = observation.with_error_as_noise()
        self.detector = detector
        self.observation = observation
        self.temperature = temperature
        if temperature is not None and observation.noise_var is not None:
            observation = observation.replace(noise_var=observation.noise_var * temperature)
        if (
            model is None
            or model.observation is not observation
            or model.modulation is not detector.scheme
        ):
            model = detector.model_of(observation)
        self.model: LinearModel = model

    def _call(self, prior: Tensor, request: Request) -> tuple[Any, Call]:
        call = Call(self.detector, self.model, request)
        outer = getattr(RUNNING, "call", None)
        options = {"free_energy": request.energy} if self.detector.is_plain() else {}
        RUNNING.call = call
        try:
            return self.detector(self.model.observation, prior, **options), call
        finally:
            RUNNING.call = outer

    def run(self, prior: Tensor, request: Request) -> DetectorResult:
        output, call = self._call(prior, request)
        extrinsic = getattr(output, "extrinsic", output)
        if not isinstance(extrinsic, Tensor) or extrinsic.shape != prior.shape:
            name = type(getattr(self.detector, "module", self.detector)).__name__
            is_tensor = isinstance(extrinsic, Tensor)
            got = list(extrinsic.shape) if is_tensor else type(extrinsic).__name__
            raise ValueError(f"{name} must return extrinsic LLRs {list(prior.shape)}, got {got}")
        found = DetectorResult(extrinsic.to(prior.dtype), self.model, call.means)
        if not request.energy:
            return found
        total = getattr(output, "free_energy", None)
        if call.energies and not (total is None and isinstance(self.detector, ForeignDetector)):
            energy, divergence = self._split_energy(call, total)
        else:
            energy, divergence = self._whole_energy(total, prior, request)
        return found._replace(energy=energy, divergence=divergence)

    def _split_energy(self, call: Call, total: Tensor | None) -> tuple[Tensor, Tensor]:
        """From the terms that one of ours left, and whatever a user's module added to their sum."""
        sweeps = call.energies if call.request.trace else call.energies[-1:]
        misfit = torch.stack([terms.misfit for terms in sweeps])
        divergence = torch.stack([terms.divergence for terms in sweeps])
        if total is not None and call.free_energy is not None and total is not call.free_energy:
            divergence = divergence + (total - call.free_energy)
        normaliser = self.model.log_normaliser()
        if self.temperature is not None:  # the belief is judged in the true model
            misfit = misfit * self.temperature
            normaliser = normaliser - self.model.samples / 2 * self.temperature.log()
        return misfit + normaliser, divergence

    def _whole_energy(
        self, total: Tensor | None, prior: Tensor, request: Request
    ) -> tuple[Tensor, Tensor]:
        """From a user's own number. A tempered one cannot be corrected, so ask again without."""
        if total is not None and self.temperature is not None:
            true = PreparedDetector(self.detector, self.observation, None).run(prior, request)
            assert true.energy is not None and true.divergence is not None
            return true.energy, true.divergence
        normaliser = self.model.log_normaliser().unsqueeze(0)
        return normaliser, normaliser * torch.nan if total is None else total - normaliser
