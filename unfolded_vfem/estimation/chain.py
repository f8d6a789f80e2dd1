"""Our M steps by name, and several in a row."""

from collections.abc import Iterable
from inspect import signature

from torch import Tensor, nn

from ..channel.modulation import Modulation
from ..channel.observation import Observation
from ..support.messages import one_of
from ..support.registry import ESTIMATES, M_STEPS, PILOT_ESTIMATORS, load
from .base import MStep, SoftSymbols


class Chain(MStep):
    """Coordinate descent: each step sees the estimates of those before it."""

    def __init__(self, name: str, steps: Iterable[MStep]) -> None:
        super().__init__()
        self.name = name
        self.members = list(steps)
        self.steps = nn.ModuleList(self.members)
        self.finds_gain = any(step.finds_gain for step in self.members)
        self.estimates = frozenset().union(*(step.estimates for step in self.members))

    def start(self, given: Observation) -> Observation:
        for step in self.members:
            given = step.start(given)
        return given

    def alternatives(self, current: Observation) -> list[Observation]:
        return self.members[0].alternatives(current)

    def update(self, given: Observation, current: Observation, symbols: SoftSymbols) -> Observation:
        for step in self.members:
            current = step(given, current, symbols)
        return current

    def divergence(self, given: Observation, current: Observation) -> Tensor:
        first, *others = (step.divergence(given, current) for step in self.members)
        return sum(others, first)


def named_m_step(name: str, scheme: Modulation) -> MStep | None:
    """The M step of "noise+amplitude" and the like. The noise is updated last."""
    if one_of("estimate", name, ESTIMATES) == "none":
        return None
    if name in PILOT_ESTIMATORS:
        return load(PILOT_ESTIMATORS[name])()
    names = [name] if name in M_STEPS else name.split("+")
    kinds = [load(M_STEPS[each].place) for each in names]
    steps = [kind(scheme) if "scheme" in signature(kind).parameters else kind() for kind in kinds]
    return Chain(name, reversed(steps))
