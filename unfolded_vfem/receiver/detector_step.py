"""How a layer runs its detector: under a temperature, and for the free energy of the true model."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..channel.model import LinearModel
from ..channel.observation import Observation
from ..detectors.base import Detector
from ..detectors.plain import answer_by_calling
from ..detectors.protocol import Energy, Request


class DetectorEnergy(NamedTuple):
    """Each [sweeps, B]."""

    energy: Tensor  # E_Q[-log p(r | b)] in the true model
    divergence: Tensor  # KL(Q || prior)


class DetectorResult(NamedTuple):
    extrinsic: Tensor  # [B, K, T*m]
    model: LinearModel
    means: Tensor | None  # where the detector's next sweeps go on
    terms: DetectorEnergy | None = None  # if they were asked for


class PreparedDetector:
    """A detector on one observation, whose noise variance it sees multiplied by `temperature`.

    Args:
        is_direct: no code of a user's is watching, so it is asked without a call of `forward`.
        keywords: learned values for its `forward`.
        model: an earlier one, which is used again if nothing has changed.
    """

    def __init__(
        self,
        detector: Detector,
        observation: Observation,
        *,
        is_direct: bool,
        temperature: Tensor | None = None,
        keywords: Mapping[str, Tensor] | None = None,
        model: LinearModel | None = None,
    ) -> None:
        self.detector = detector
        self.observation = observation.with_error_as_noise()
        self.temperature = temperature
        self.keywords = keywords or {}
        self.is_direct = is_direct and not keywords
        seen = self.observation
        if temperature is not None and seen.noise_var is not None:
            seen = seen.replace(noise_var=seen.noise_var * temperature)
        if (
            model is None
            or model.observation is not seen
            or model.modulation is not detector.scheme
        ):
            model = detector.model_of(seen)
        self.model = model

    def run(self, prior: Tensor, request: Request) -> DetectorResult:
        if self.is_direct:
            belief = self.detector.answer(self.model, prior, request)
        else:
            belief = answer_by_calling(self.detector, self.model, prior, request, self.keywords)
        terms = None
        if request.energy and belief.energies:
            terms = self._split_energy(belief.energies if request.trace else belief.energies[-1:])
        elif request.energy:
            terms = self._whole_energy(belief.free_energy, prior, request)
        return DetectorResult(belief.extrinsic.to(prior.dtype), self.model, belief.means, terms)

    def _split_energy(self, sweeps: Sequence[Energy]) -> DetectorEnergy:
        misfit = torch.stack([terms.misfit for terms in sweeps])
        divergence = torch.stack([terms.divergence for terms in sweeps])
        normaliser = self.model.log_normaliser()
        if self.temperature is not None:  # the belief is judged in the true model
            misfit = misfit * self.temperature
            normaliser = normaliser - self.model.samples / 2 * self.temperature.log()
        return DetectorEnergy(misfit + normaliser, divergence)

    def _whole_energy(
        self, total: Tensor | None, prior: Tensor, request: Request
    ) -> DetectorEnergy | None:
        """From a user's own number. A tempered one cannot be corrected, so ask again without."""
        if total is not None and self.temperature is not None:
            untempered = PreparedDetector(
                self.detector, self.observation, is_direct=False, keywords=self.keywords
            )
            return untempered.run(prior, request).terms
        normaliser = self.model.log_normaliser().unsqueeze(0)
        divergence = normaliser * torch.nan if total is None else total - normaliser
        return DetectorEnergy(normaliser, divergence)
