"""Adapts a user's module `(given, current, symbols)` to an `MStep`."""

from collections.abc import Sequence

from torch import Tensor, nn

from ..channel.observation import Observation
from ..channel.size import FrameSize
from ..parts.learnable import Learnable
from ..parts.wrapping import Wrapping
from .base import ESTIMABLE, MStep, Rival, SoftSymbols


def _is_m_step(module: nn.Module) -> bool:
    has_methods = hasattr(module, "start") or hasattr(module, "divergence")
    return isinstance(module, MStep) or has_methods


class PlainMStep(MStep):
    """A method that the module lacks is that of an M step inside it, or else `MStep`'s.

    The module is no submodule of this one, so its weights keep their names in the layer.
    """

    is_adapter = True

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.wrapping = Wrapping(module, _is_m_step, reads_knobs=True)
        # Not those of a step inside, since the module may change more than that does.
        self.estimates = frozenset(getattr(module, "estimates", ESTIMABLE))
        self.refines = getattr(module, "refines", True)
        self.finds_gain = self.wrapping.member("finds_gain", False)
        providers = [self.wrapping.provider(name) for name in ("start", "divergence")]
        self.relays_state = any(provider not in (None, module) for provider in providers)

    def as_given(self) -> nn.Module:
        return self.wrapping.chain[0]

    def learnables(self, iteration: int) -> Sequence[Learnable]:
        return self.wrapping.declare(iteration)

    def start(self, given: Observation, **learned: Tensor) -> Observation:
        keywords = self.wrapping.with_starts("start", learned, given.amplitudes)
        return self.wrapping.member("start", super().start)(given, **keywords)

    def alternatives(self, current: Observation) -> list[Observation]:
        return self.wrapping.member("alternatives", super().alternatives)(current)

    def rival(self, current: Observation, user: int) -> Rival | None:
        return self.wrapping.member("rival", super().rival)(current, user)

    def for_detection(self, current: Observation, **learned: Tensor) -> Observation:
        return self.wrapping.member("for_detection", super().for_detection)(current, **learned)

    def for_decoding(self, extrinsic: Tensor, message: Tensor, decoded: Tensor) -> Tensor:
        return self.wrapping.member("for_decoding", super().for_decoding)(
            extrinsic, message, decoded
        )

    def bit_beliefs(self, message: Tensor, decoded: Tensor, **learned: Tensor) -> Tensor:
        return self.wrapping.member("bit_beliefs", super().bit_beliefs)(message, decoded, **learned)

    def forward(
        self, given: Observation, current: Observation, symbols: SoftSymbols, **learned: Tensor
    ) -> Observation:
        keywords = self.wrapping.with_starts("forward", learned, given.amplitudes)
        return self.wrapping.call(self.as_given(), (given, current, symbols), keywords)

    def misfits(self, current: Observation, symbols: SoftSymbols) -> Tensor:
        return self.wrapping.member("misfits", super().misfits)(current, symbols)

    def divergence(self, given: Observation, current: Observation) -> Tensor:
        return self.wrapping.member("divergence", super().divergence)(given, current)

    def working_values(self, size: FrameSize) -> float:
        return self.wrapping.member("working_values", super().working_values)(size)


def as_m_step(module: nn.Module) -> MStep:
    return module if isinstance(module, MStep) else PlainMStep(module)
