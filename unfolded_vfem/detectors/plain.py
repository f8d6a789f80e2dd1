"""Adapts a user's module `(observation, prior)` to a `Detector`."""

from collections.abc import Sequence

from torch import Tensor, nn

from ..channel.observation import Observation
from ..channel.size import FrameSize
from ..parts.learnable import Learnable
from ..parts.wrapping import Wrapping
from .base import Detector
from .protocol import running_call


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
        output = self.wrapping.call(self.module, (observation, prior), keywords)
        call = running_call()
        if call is not None and getattr(output, "free_energy", None) is None:
            call.energies = ()  # those of a detector inside are not the module's
        return output

    def working_values(self, size: FrameSize) -> float:
        served = self.served()
        return super().working_values(size) if served is None else served.working_values(size)

    def relative_cost(self, size: FrameSize) -> int:
        served = self.served()
        return 1 if served is None else served.relative_cost(size)


def as_detector(module: nn.Module) -> Detector:
    return module if isinstance(module, Detector) else PlainDetector(module)
