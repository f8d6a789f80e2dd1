"""A user's plain module, and the part that it wraps, if it holds exactly one."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from torch import Tensor, nn

from ..support.messages import one_of
from .base import Part, declared_by, package_learnables
from .learnable import Learnable
from .relay import CarriedMemory, Relay, listen


class _Route(NamedTuple):
    learnable: Learnable
    taker: nn.Module  # whose method `learnable.used_by` gets the value


def _parts_inside(module: nn.Module, is_part: Callable[[nn.Module], bool]) -> list[nn.Module]:
    """The outermost ones."""
    found: list[nn.Module] = []
    for child in module.children():
        is_described = not isinstance(child, Part) and bool(declared_by(child, 0))
        found += [child] if is_part(child) or is_described else _parts_inside(child, is_part)
    return list(dict.fromkeys(found))


def _accepts(method: Callable[..., object] | None, keyword: str) -> bool:
    if method is None:
        return False
    parameters = inspect.signature(method).parameters
    return keyword in parameters or any(p.kind is p.VAR_KEYWORD for p in parameters.values())


class Wrapping:
    """`chain` is the user's module, the part inside it, the part inside that, and so on.

    Args:
        is_part: whether a module is a part of the kind that the user's module stands for.
        reads_knobs: also take names from a method `knobs(iteration)`, the older way to declare
            some of our learnable values.
    """

    def __init__(
        self, module: nn.Module, is_part: Callable[[nn.Module], bool], *, reads_knobs: bool
    ) -> None:
        self.chain = [module]
        while not isinstance(self.chain[-1], Part):
            inside = _parts_inside(self.chain[-1], is_part)
            if len(inside) != 1:
                break
            self.chain += inside
        self.reads_knobs = reads_knobs
        self._routes: dict[str, _Route] = {}

    def provider(self, name: str) -> nn.Module | None:
        """The outermost module that has this attribute."""
        return next((module for module in self.chain if hasattr(module, name)), None)

    def member(self, name: str, default: object = None) -> Any:
        """That module's attribute."""
        return getattr(self.provider(name), name, default)

    def declare(self, iteration: int) -> list[Learnable]:
        """The chain's learnable values in this iteration. From now on `call` delivers them."""
        found: dict[str, Learnable] = {}
        for module in self.chain:
            for learnable in self._declared_by(module, iteration):
                taker = self._taker(module, learnable)
                if learnable.name not in found and taker is not None:
                    found[learnable.name] = learnable
                    self._routes[learnable.name] = _Route(learnable, taker)
                    if learnable.used_by == "forward" and taker is not self.chain[0]:
                        listen(taker)
        for module in self.chain:
            for learnable in declared_by(module, iteration):
                if learnable.name not in found and not isinstance(module, Part):
                    raise TypeError(
                        f"{type(module).__name__} declares the learnable value {learnable.name!r}, "
                        f"so its method {learnable.used_by} must take a keyword of that name"
                    )
        return list(found.values())

    def _declared_by(self, module: nn.Module, iteration: int) -> list[Learnable]:
        declared = declared_by(module, iteration)
        knobs = getattr(module, "knobs", None)
        if declared or not self.reads_knobs or not inspect.isroutine(knobs):
            return declared
        known = package_learnables()
        return [known[one_of("knob", name, known)] for name in knobs(iteration)]

    def _taker(self, module: nn.Module, learnable: Learnable) -> nn.Module | None:
        taker = module if learnable.used_by == "forward" else self.provider(learnable.used_by)
        method = getattr(taker, learnable.used_by, None)
        if isinstance(module, Part) and method == getattr(module, learnable.used_by, None):
            return module
        return taker if _accepts(method, learnable.name) else None

    def with_starts(
        self, method: str, values: Mapping[str, Tensor], like: Tensor
    ) -> dict[str, Tensor]:
        """`values`, and the starts of those that a plain module's `method` takes besides."""
        starts = {
            name: route.learnable.start_like(like)
            for name, route in self._routes.items()
            if route.learnable.used_by == method and not isinstance(route.taker, Part)
        }
        return {**starts, **values}

    def call(
        self,
        module: nn.Module,
        arguments: tuple[object, ...],
        keywords: Mapping[str, object],
        memory: CarriedMemory | None = None,
    ) -> Any:
        """Call the user's `module`. Keywords that an inner part declared go to that part."""
        own = {}
        relay = Relay([], memory)
        for name, value in keywords.items():
            route = self._routes.get(name)
            if route is None or route.taker is self.chain[0]:
                own[name] = value
            else:
                relay.keywords.append((route.taker, {name: value}))
        return relay.during(lambda: module(*arguments, **own))
