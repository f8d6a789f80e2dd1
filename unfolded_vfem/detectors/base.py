"""The base class of detectors."""

from collections.abc import Mapping

import torch
from torch import Tensor

from ..channel.model import LinearModel
from ..channel.modulation import NameOrPoints, modulation_of
from ..channel.observation import Observation
from ..channel.size import FrameSize
from ..kernels.checks import checked_llr
from ..kernels.library import checked_backend
from ..kernels.precision import full_precision
from ..parts.base import Part
from ..support.hooks import runs_only
from .protocol import Belief, Call, DetectorOutput, Request, UserPass, as_output, running_call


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
        call = running_call()
        served_call = call if call is not None and call.served is self else None
        model = self._model_in(served_call, observation)
        is_direct = served_call is not None and served_call.detector is self
        if not (is_direct and self.is_plain()) or prior is None:  # else the state has checked it
            prior = _checked_prior(prior, model)
        if served_call is not None and not is_direct and _shape(model) != _shape(served_call.model):
            served_call = None  # a user's module works on other bits than the layer does
        request = Request({}) if served_call is None else served_call.request
        with full_precision(prior.device):
            belief = self.detect(model, prior, request._replace(energy=free_energy))
        total = None
        if free_energy:
            last = belief.energies[-1]
            total = model.log_normaliser() + last.misfit + last.divergence
        if served_call is not None:
            served_call.means = belief.means
        if call is not None and (is_direct or observation.noise_var is call.noise_var):
            call.energies = belief.energies
            call.free_energy = total
        symbols = belief.estimate
        if symbols is not None and self.scheme.parts == 2:
            symbols = torch.complex(symbols[:, 0::2], symbols[:, 1::2])
        return DetectorOutput(belief.extrinsic, total, symbols)

    def _model_in(self, call: Call | None, observation: Observation) -> LinearModel:
        """The call's, if it is this detector's model of this observation."""
        if call is None or call.model.observation is not observation:
            return self.model_of(observation)
        if call.model.modulation is not self.scheme:
            return self.model_of(observation)
        self._check_memory(observation)
        return call.model

    def run_in_layer(
        self, model: LinearModel, prior: Tensor, request: Request, keywords: Mapping[str, Tensor]
    ) -> tuple[DetectorOutput, Call]:
        """Call this module, with any hooks and a subclass's `forward`, which gets `keywords`."""
        call = Call(self, self.served(), model, request)
        options = {"free_energy": request.energy} if self.is_plain() else {}
        result = call.during(lambda: self(model.observation, prior, **options, **keywords))
        output = as_output(result)
        extrinsic: object = output.extrinsic
        if not isinstance(extrinsic, Tensor) or extrinsic.shape != prior.shape:
            name = type(self.as_given()).__name__
            is_tensor = isinstance(extrinsic, Tensor)
            got = list(output.extrinsic.shape) if is_tensor else type(extrinsic).__name__
            raise ValueError(f"{name} must return extrinsic LLRs {list(prior.shape)}, got {got}")
        return output, call

    def served(self) -> "Detector | None":
        """The detector of ours that a layer's request is for."""
        return self

    def hybrid_equals_flooding(self) -> bool:
        return self.ignores_own_prior and type(self).forward is Detector.forward

    def is_plain(self) -> bool:
        """Whether calling this module runs `detect` and nothing else."""
        return runs_only(self, Detector.forward)

    def model_of(self, observation: Observation) -> LinearModel:
        if not isinstance(observation, Observation):
            raise TypeError(f"expected an Observation, got {type(observation).__name__}")
        self._check_memory(observation)
        with full_precision(observation.received.device):
            return LinearModel(observation, self.scheme, self.backend)

    def _check_memory(self, observation: Observation) -> None:
        if observation.has_memory and not self.handles_memory:
            raise ValueError(
                f"{type(self).__name__} does not work on a channel with memory (taps); "
                "GaussianSISO, DiscreteSISO, EP and ExactAPP do"
            )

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


def _shape(model: LinearModel) -> tuple[int, int, int]:
    """Of its LLRs."""
    return model.frames, model.users, model.times * model.modulation.bits


def _checked_prior(prior: Tensor | None, model: LinearModel) -> Tensor:
    shape = _shape(model)
    if prior is None:
        return model.noise_var.new_zeros(shape)
    prior = checked_llr("prior", prior)
    if not any(tuple(prior.shape) == form for form in (shape, shape[1:], (1, *shape[1:]))):
        raise ValueError(f"prior must have shape {list(shape)}, got {list(prior.shape)}")
    return prior.to(model.noise_var.dtype).expand(shape)
