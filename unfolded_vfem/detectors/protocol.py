"""What passes between a detector and its caller."""

import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar, cast

from torch import Tensor, nn

from ..channel.model import LinearModel

T = TypeVar("T")
_RUNNING = threading.local()  # `.call`; the simulator runs one module on several threads


class DetectorOutput(NamedTuple):
    """`extrinsic` LLRs [B, K, T*m]; `free_energy` [B] in nats over the frame, or None.

    The linear detectors also give their estimate of the `symbols` [B, K, T].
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


class Belief(NamedTuple):
    extrinsic: Tensor  # [B, K, T*m]
    energies: tuple[Energy, ...] = ()  # after each inner sweep if traced, else the last, if asked
    means: Tensor | None = None  # of the +-1 bits, where the next detection should start
    estimate: Tensor | None = None  # [B, D, T]


class Request(NamedTuple):
    """What a caller asks of one detection."""

    learned: Mapping[
        str, Tensor
    ]  # those of its `learnables` that `detect` uses, if they are learned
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


@dataclass
class Call:
    """A receiver's call of `detector(observation, prior)`, while it runs.

    Those two arguments are all that a user's `forward` must know. What else ours need and return
    goes by way of this record, so it also passes through a subclass's `forward` or a wrapper.
    """

    detector: nn.Module
    served: nn.Module | None  # the one of ours that gets `request`: `detector`, or one inside it
    model: LinearModel
    request: Request
    means: Tensor | None = None
    # Of the last of our detectors that ran on the model's noise, be it inside a user's module.
    energies: tuple[Energy, ...] = ()
    free_energy: Tensor | None = None

    @property
    def noise_var(self) -> Tensor | None:
        return self.model.observation.noise_var

    def during(self, run: Callable[[], T]) -> T:
        """`run()`, within which `running_call()` is this one."""
        outer = running_call()
        _RUNNING.call = self
        try:
            return run()
        finally:
            _RUNNING.call = outer


def running_call() -> Call | None:
    return getattr(_RUNNING, "call", None)
