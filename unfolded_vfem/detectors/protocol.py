"""What passes between a detector and its caller."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol, cast

from torch import Tensor

from ..channel.model import LinearModel


class DetectorOutput(NamedTuple):
    """`extrinsic` LLRs [B, K, T*m]; `free_energy` [B] in nats over the frame, or None.

    The linear detectors also give their estimate of the `symbols` [B, K, T].

    The free energy bounds -log p(r) in the detector's own model of the symbols. That is Gaussian
    for `GaussianSISO` and the linear detectors, flat for `Decorrelator`, and the true
    constellation for the others.

    Examples:
        >>> import torch, unfolded_vfem as vfem
        >>> vfem.DetectorOutput(extrinsic=torch.zeros(1, 2, 3)).free_energy is None
        True
    """

    extrinsic: Tensor
    free_energy: Tensor | None = None
    symbols: Tensor | None = None


def as_output(result: object) -> DetectorOutput:
    """From what a user's `forward` returns: bare LLRs, or anything with `.extrinsic`."""
    extrinsic = getattr(result, "extrinsic", result)
    return DetectorOutput(cast(Tensor, extrinsic), getattr(result, "free_energy", None))


class Energy(NamedTuple):
    """F = log normaliser + E_Q |r - Hx|^2 / 2 + KL(Q || prior): the last two, each [B]."""

    misfit: Tensor
    divergence: Tensor

    def total(self, model: LinearModel) -> Tensor:
        return model.log_normaliser() + self.misfit + self.divergence


class Belief(NamedTuple):
    extrinsic: Tensor  # [B, K, T*m]
    energies: tuple[Energy, ...] = ()  # after each inner sweep if traced, else the last, if asked
    means: Tensor | None = None  # of the +-1 bits, where the next detection should start
    estimate: Tensor | None = None  # [B, D, T]
    free_energy: Tensor | None = None  # of a user's module that gives no `energies`, [B]


class Request(NamedTuple):
    """What a caller asks of one detection."""

    learned: Mapping[str, Tensor]  # those of its `learnables` that `detect` uses
    iteration: int | None = None  # from zero; None outside a receiver
    means: Tensor | None = None
    first_user: int = 0
    energy: bool = False
    trace: bool = False
    learning: bool = False  # gradients may reach the layer's parameters


class UserPass(Protocol):
    """Detects the users one after another, in index order."""

    def detect(self, user: int) -> Tensor:
        """The user's extrinsic LLRs, [B, 1, T*m]."""

    def update(self, user: int, prior: Tensor) -> None:
        """Give the user just detected its new prior, [B, 1, T*m]."""
