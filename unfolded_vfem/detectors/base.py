"""The base class of detectors."""

import torch
from torch import Tensor

from ..channel.model import LinearModel, of_parts
from ..channel.modulation import NameOrPoints, modulation_of
from ..channel.observation import Observation
from ..channel.size import FrameSize
from ..kernels.checks import checked_llr
from ..kernels.library import checked_backend
from ..kernels.precision import full_precision
from ..parts.base import Part
from ..parts.relay import stand_in_for
from .beliefs import posterior_energy
from .despreading import despread
from .protocol import Belief, DetectorOutput, Request, UserPass


class Detector(Part):
    """Subclasses implement `detect`. The schedules need nothing else of them."""

    handles_memory = True
    uses_priors = True
    # True if a user's output cannot depend on its own prior, so that hybrid equals flooding.
    ignores_own_prior = False
    takes_any_points = False  # or only BPSK and square QAM
    depends_on_layer = False  # it reads the iteration, or the means of the last one

    def __init__(self, modulation: NameOrPoints = "bpsk", backend: str = "auto") -> None:
        super().__init__()
        self.scheme = modulation_of(modulation)
        self.backend = checked_backend(backend)
        if not (self.takes_any_points or self.scheme.is_square):
            raise ValueError(
                f"{type(self).__name__} needs BPSK or a square QAM; GaussianSISO, EP and ExactAPP "
                "take any constellation"
            )
        self.modulation = self.scheme.name

    def forward(
        self, observation: Observation, prior: Tensor | None = None, *, free_energy: bool = True
    ) -> DetectorOutput:
        """Extrinsic LLRs [B, K, T*m], given `prior` LLRs of that shape (zeros by default)."""
        model = self.model_of(observation)
        answer = stand_in_for(Detector.answer)
        belief = answer(self, model, _checked_prior(prior, model), Request({}, energy=free_energy))
        total = belief.energies[-1].total(model) if free_energy else None
        symbols = belief.estimate
        if symbols is not None and self.scheme.parts == 2:
            symbols = of_parts(symbols)
        return DetectorOutput(belief.extrinsic, total, symbols)

    def answer(self, model: LinearModel, prior: Tensor, request: Request) -> Belief:
        """What a layer calls: `detect`, whatever torch's settings of precision are."""
        with full_precision(prior.device):
            if model.spreading is None:
                return self.detect(model, prior, request)
            seen = self.despread(model, prior, request)
            belief = self.detect(self.model_of(seen), prior, request._replace(energy=False))
            if not request.energy:
                return belief
            energy = posterior_energy(model, prior + belief.extrinsic, prior)
            return belief._replace(energies=(energy,))

    def despread(self, model: LinearModel, prior: Tensor, request: Request) -> Observation:
        """What `detect` works on under transform precoding: the equalised symbols."""
        cancelled = prior if self.uses_priors else torch.zeros_like(prior)
        return despread(model, cancelled, steps=prior.new_empty(0, 2))

    def hybrid_equals_flooding(self) -> bool:
        return self.ignores_own_prior and type(self).forward is Detector.forward

    def model_of(self, observation: Observation) -> LinearModel:
        if not isinstance(observation, Observation):
            raise TypeError(f"expected an Observation, got {type(observation).__name__}")
        if observation.has_memory and not self.handles_memory:
            raise ValueError(
                f"{type(self).__name__} does not work on a channel with memory (taps); "
                "GaussianSISO, DiscreteSISO, EP and ExactAPP do"
            )
        with full_precision(observation.received.device):
            return LinearModel(observation, self.scheme, self.backend)

    def detect(self, model: LinearModel, prior: Tensor, request: Request) -> Belief:
        raise NotImplementedError

    def user_pass(self, model: LinearModel, prior: Tensor, request: Request) -> UserPass | None:
        """A shortcut for detecting the users in index order on one model, if there is one."""
        return None

    def working_values(self, size: FrameSize) -> float:
        dims = size.dims
        rows = size.rows
        per_symbol = 30 * dims * size.bits + 10 * rows + 6 * dims * 2 ** (size.bits // 2)
        if size.varies:
            per_symbol += 16 * max(rows, dims) * dims
        if size.taps > 1:
            per_symbol += 30 * dims * dims * size.taps
        elif size.device.type != "cpu":  # the tensor twins hold a matrix for each symbol
            per_symbol += 12 * dims * dims
        return per_symbol * size.symbols + 12 * rows * dims

    def relative_cost(self, size: FrameSize) -> int:
        """How many times smaller than usual a batch should be."""
        return 1

    def extra_repr(self) -> str:
        return f"modulation={self.modulation!r}"


def _checked_prior(prior: Tensor | None, model: LinearModel) -> Tensor:
    shape = model.llr_shape
    if prior is None:
        return model.noise_var.new_zeros(shape)
    prior = checked_llr("prior", prior)
    if not any(tuple(prior.shape) == form for form in (shape, shape[1:], (1, *shape[1:]))):
        raise ValueError(f"prior must have shape {list(shape)}, got {list(prior.shape)}")
    return prior.to(model.noise_var.dtype).expand(shape)
