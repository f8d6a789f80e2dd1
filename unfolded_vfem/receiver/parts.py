"""A layer's three modules as typed parts, and the values that they declare."""

import copy
from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple

from torch import Tensor, nn

from ..coding.base import Decoder
from ..coding.plain import as_decoder
from ..detectors.base import Detector
from ..detectors.plain import as_detector
from ..estimation.base import MStep
from ..estimation.plain import as_m_step
from ..parts.base import Part, declared_by, package_learnables
from ..parts.learnable import Learnable
from .watching import is_watched, runs_only

Owner = Literal["layer", "M step", "decoder", "detector"]


class Declaration(NamedTuple):
    owner: Owner
    learnable: Learnable


class Unwatched(NamedTuple):
    """The parts whose `forward` a layer may bypass."""

    detector: bool
    decoder: bool


class LayerModules(NamedTuple):
    detector: nn.Module
    decoder: nn.Module
    estimator: nn.Module | None


class LayerParts:
    """Users' plain modules are adapted here, once. `declared` has each learnable value by name."""

    def __init__(self, given: LayerModules, *, index: int, of_layer: Sequence[Learnable]) -> None:
        self._adapt(given)
        self.declared: dict[str, Declaration] = {}
        self._declare("layer", of_layer)
        if self.m_step is not None:
            self._declare("M step", declared_by(self.m_step, index))
        self._declare("decoder", declared_by(self.decoder, index))
        self._declare("detector", declared_by(self.detector, index))

    def _adapt(self, given: LayerModules) -> None:
        self._given = given
        self.detector: Detector = as_detector(given.detector)
        self.decoder: Decoder = as_decoder(given.decoder)
        self.m_step: MStep | None = None if given.estimator is None else as_m_step(given.estimator)

    @property
    def given(self) -> LayerModules:
        return LayerModules._make(self._given)  # an older release's pickle has a plain tuple

    def with_alike(self, given: LayerModules) -> "LayerParts":
        """For modules that declare the same values."""
        twin = copy.copy(self)
        twin._adapt(given)
        return twin

    def _declare(self, owner: Owner, learnables: Sequence[Learnable]) -> None:
        for learnable in learnables:
            if learnable.name in self.declared:
                first = self.declared[learnable.name].owner
                raise ValueError(
                    f"the {owner} declares the learnable value {learnable.name!r}, which the "
                    f"{first} has already; give it another name"
                )
            self.declared[learnable.name] = Declaration(owner, learnable)

    def declared_by(self, owner: Owner) -> list[Learnable]:
        return [each.learnable for each in self.declared.values() if each.owner == owner]

    def are_of(self, detector: object, decoder: object, estimator: object) -> bool:
        own_detector, own_decoder, own_estimator = self._given
        return detector is own_detector and decoder is own_decoder and estimator is own_estimator

    def unwatched(self) -> Unwatched:
        is_plain = runs_only(self.detector, Detector.forward)
        return Unwatched(is_plain, decoder=not is_watched(self._given[1]))

    @property
    def estimates(self) -> frozenset[str]:
        """What the M step may change."""
        return frozenset() if self.m_step is None else self.m_step.estimates

    @property
    def by_owner(self) -> dict[Owner, Part]:
        parts: dict[Owner, Part] = {"detector": self.detector, "decoder": self.decoder}
        return parts if self.m_step is None else parts | {"M step": self.m_step}

    def wrapped_values(self) -> list[str]:
        """The names of our own learnable values that reach their part through a user's module."""
        adapted = [owner for owner, part in self.by_owner.items() if part.is_adapter]
        declared = [learnable for owner in adapted for learnable in self.declared_by(owner)]
        return [each.name for each in declared if each.name in package_learnables()]


class LearnedValues:
    """A layer's values in one call, sorted by the method that gets them."""

    def __init__(self, parts: LayerParts, raw: Iterable[tuple[str, Tensor]], like: Tensor) -> None:
        self._values: dict[tuple[str, str], dict[str, Tensor]] = {}
        for name, stored in raw:
            if name in parts.declared:  # else its part has been replaced since
                owner, learnable = parts.declared[name]
                own = self._values.setdefault((owner, learnable.used_by), {})
                own[name] = learnable.value_of(stored.to(like))

    def of(self, owner: Owner, method: str = "forward") -> dict[str, Tensor]:
        return self._values.get((owner, method), {})

    def of_layer(self, learnable: Learnable) -> Tensor | None:
        """None if it is not learned."""
        return self.of("layer").get(learnable.name)
