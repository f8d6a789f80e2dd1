"""What all detectors share, and how a receiver drives one."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..channel.model import LinearModel
from ..channel.modulation import Modulation
from ..channel.observation import Observation
from ..kernels.checks import check_llr
from ..messages import one_of

BACKENDS = ("auto", "tensor", "numba")


class DetectorOutput(NamedTuple):
    """`extrinsic` LLRs [B, K, T*m]; `free_energy` [B] in nats over the frame, or None.

    The linear detectors also give their estimate of the `symbols` [B, K, T].
    """

    extrinsic: Tensor
    free_energy: Tensor | None = None
    symbols: Tensor | None = None


class Energy(NamedTuple):
    """F = log normaliser + E_Q |r - Hx|^2 / 2 + KL(Q || prior): the last two, each [B]."""

    misfit: Tensor
    divergence: Tensor


class Belief(NamedTuple):
    extrinsic: Tensor  # [B, K, T*m]
    energies: tuple[Energy, ...] = ()  # after each inner sweep if traced, else the last, if asked
    means: Tensor | None = None  # of the +-1 bits, where the next detection should start
    estimate: Tensor | None = None  # [B, D, T]


class Request(NamedTuple):
    """What a caller asks of one detection."""

    knobs: dict[str, Tensor]  # the learned values among `Detector.knobs`
    iteration: int | None = None  # from zero; None outside a receiver
    means: Tensor | None = None
    first_user: int = 0
    energy: bool = False
    trace: bool = False
    learning: bool = False  # the layer has parameters


class Detector(nn.Module):
    """Subclasses implement `detect`. The schedules need nothing else of them."""

    handles_memory = True
    uses_priors = True
    # True if a user's output cannot depend on its own prior, so that hybrid equals flooding.
    ignores_own_prior = False

    def __init__(self, modulation: str = "bpsk", backend: str = "auto") -> None:
        super().__init__()
        self.scheme, self.modulation = Modulation(modulation), modulation
        self.backend = one_of("backend", backend, BACKENDS)

    def forward(
        self, observation: Observation, prior: Tensor | None = None, *, free_energy: bool = True
    ) -> DetectorOutput:
        """Extrinsic LLRs [B, K, T*m], given `prior` LLRs of that shape (zeros by default)."""
        model = self.model_of(observation)
        shape = (model.received.shape[0], model.users, model.times * self.scheme.bits)
        if prior is None:
            prior = model.received.new_zeros(shape)
        check_llr("prior", prior)
        if tuple(prior.shape) not in (shape, shape[1:], (1, *shape[1:])):
            raise ValueError(f"prior must have shape {list(shape)}, got {list(prior.shape)}")
        prior = prior.to(model.received.dtype).expand(shape)
        belief = self.detect(model, prior, Request({}, energy=free_energy))
        total = None
        if free_energy:
            total = (
                model.log_normaliser() + belief.energies[-1].misfit + belief.energies[-1].divergence
            )
        symbols = belief.estimate
        if symbols is not None and self.scheme.parts == 2:
            symbols = torch.complex(symbols[:, 0::2], symbols[:, 1::2])
        return DetectorOutput(belief.extrinsic, total, symbols)

    def model_of(self, observation: Observation) -> LinearModel:
        if not isinstance(observation, Observation):
            raise TypeError(f"expected an Observation, got {type(observation).__name__}")
        if observation.has_memory and not self.handles_memory:
            raise ValueError(
                f"{type(self).__name__} does not work on a channel with memory (taps); "
                "GaussianSISO, DiscreteSISO, EP and ExactAPP do"
            )
        return LinearModel(observation, self.scheme)

    def detect(self, model: LinearModel, prior: Tensor, request: Request) -> Belief:
        raise NotImplementedError

    def knobs(self, iteration: int) -> dict[str, int]:
        """The learnable vectors that act in this iteration, with their lengths."""
        return {}

    def user_by_user(self, model: LinearModel, prior: Tensor, request: Request) -> "UserPass":
        """A pass over the users in index order, on a model that stays as it is."""
        return UserPass(self, model, prior, request)

    def extra_repr(self) -> str:
        return f"modulation={self.modulation!r}"


class UserPass:
    """Detects one user at a time without its own prior, as the paper's Tables I and II do."""

    def __init__(
        self, detector: Detector, model: LinearModel, prior: Tensor, request: Request
    ) -> None:
        self.detector, self.model, self.request = detector, model, request
        self.prior, self.means = prior, request.means

    def detect(self, user: int) -> Tensor:
        """The user's extrinsic LLRs, [B, 1, T*m]."""
        prior = self.prior
        # With memory or QAM a user's bits interfere with each other, and need each other's priors.
        if not self.model.has_memory and self.model.modulation.depth == 1:
            prior = with_user(prior, user, torch.zeros_like(prior[:, :1]))
        request = Request(self.request.knobs, self.request.iteration, self.means, user)
        belief = self.detector.detect(self.model, prior, request)
        self.means = belief.means
        return belief.extrinsic.narrow(1, user, 1)

    def update(self, user: int, prior: Tensor) -> None:
        self.prior = with_user(self.prior, user, prior)


def with_user(values: Tensor, user: int, row: Tensor) -> Tensor:
    """A copy of [B, K, ...] with one user's row replaced."""
    return values.slice_scatter(row, 1, user, user + 1)
