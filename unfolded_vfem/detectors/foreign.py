"""Lets a receiver run a user's own detector."""

from torch import Tensor, nn

from ..channel.model import LinearModel
from .base import Belief, Detector, Energy, Request


class ForeignDetector(Detector):
    """Wraps a module `(observation, prior)` that returns LLRs, bare or as `.extrinsic`.

    Its `modulation` and its output's `free_energy` are used if they exist.
    """

    def __init__(self, module: nn.Module) -> None:
        super().__init__(getattr(module, "modulation", "bpsk"))
        self.module = module

    def detect(self, model: LinearModel, prior: Tensor, request: Request) -> Belief:
        output = self.module(model.observation, prior)
        extrinsic = getattr(output, "extrinsic", output)
        if not isinstance(extrinsic, Tensor) or extrinsic.shape != prior.shape:
            got = (
                list(extrinsic.shape) if isinstance(extrinsic, Tensor) else type(extrinsic).__name__
            )
            name = type(self.module).__name__
            raise ValueError(f"{name} must return extrinsic LLRs {list(prior.shape)}, got {got}")
        if not request.energy:
            return Belief(extrinsic)
        normaliser, total = model.log_normaliser(), getattr(output, "free_energy", None)
        rest = normaliser * float("nan") if total is None else total - normaliser
        return Belief(extrinsic, (Energy(normaliser.new_zeros(normaliser.shape), rest),))
