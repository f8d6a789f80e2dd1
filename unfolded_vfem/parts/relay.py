"""Carries a layer's request round a user's module, to the part of ours that the module calls.

The user's `forward` knows nothing of learned values or memory, so the adapter leaves them with the
running thread. Only adapters make a `Relay`; a receiver of our own parts never has one.
"""

import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TypeVar, cast

from torch import Tensor, nn

T = TypeVar("T")
Arguments = tuple[object, ...]
_RUNNING = threading.local()  # `.relay`; the simulator runs one module on several threads


@dataclass
class CarriedMemory:
    """The messages of an inner decoder, the `keeper`, during one call of the outer module."""

    keeper: nn.Module
    empty: Callable[[Tensor], Tensor]
    old: Tensor  # without elements before the first pass
    codewords: tuple[int, ...]  # the leading axes of the outer module's LLRs
    new: Tensor | None = None
    calls: int = 0
    is_lent: bool = False

    def lend(self, arguments: Arguments) -> Tensor | None:
        """The memory, if this call decodes the very codewords that the outer module was given."""
        self.calls += 1
        llr = arguments[0] if arguments else None
        if self.calls > 1 or not isinstance(llr, Tensor):
            return None
        if tuple(llr.shape[:-1])[: len(self.codewords)] != self.codewords:
            return None
        self.is_lent = True
        is_first = isinstance(self.old, Tensor) and not self.old.numel()
        return self.empty(llr) if is_first else self.old

    def kept(self) -> Tensor | None:
        """A decoder that is called more than once has no one set of messages to go on from."""
        return self.new if self.calls == 1 else None


@dataclass
class Relay:
    keywords: list[tuple[nn.Module, Mapping[str, object]]] = field(default_factory=list)
    memory: CarriedMemory | None = None
    stand_in: Callable[..., object] | None = None  # see `stand_in_for`

    def during(self, call: Callable[[], T]) -> T:
        outer = _running()
        inherited = None if outer is None else outer.stand_in
        _RUNNING.relay = replace(self, stand_in=self.stand_in or inherited)
        try:
            return call()
        finally:
            _RUNNING.relay = outer


def _running() -> Relay | None:
    return getattr(_RUNNING, "relay", None)


def stand_in_for(method: T) -> T:
    """`method`, or what an adapter has put in its place while it calls a user's module.

    A subclass reaches our `forward` through `super()`, where no hook can follow.
    """
    relay = _running()
    return method if relay is None or relay.stand_in is None else cast(T, relay.stand_in)


def _before(
    part: nn.Module, arguments: Arguments, keywords: dict[str, object]
) -> tuple[Arguments, dict[str, object]] | None:
    relay = _running()
    if relay is None:
        return None
    for taker, values in relay.keywords:
        if taker is part:
            keywords = {**values, **keywords}
    memory = relay.memory
    if memory is not None and memory.keeper is part and "memory" not in keywords:
        lent = memory.lend(arguments)
        if lent is not None:
            keywords = {**keywords, "memory": lent}
    return arguments, keywords


def _after(part: nn.Module, _: Arguments, output: tuple[Tensor, Tensor]) -> object:
    relay = _running()
    memory = None if relay is None else relay.memory
    if memory is None or memory.keeper is not part or not memory.is_lent:
        return None
    memory.is_lent = False
    decoded, memory.new = output
    return decoded


def listen(part: nn.Module) -> None:
    """Let `part` take what a relay holds for it."""
    if _before not in part._forward_pre_hooks.values():  # private: there is no public way to ask
        part.register_forward_pre_hook(_before, with_kwargs=True)
        part.register_forward_hook(_after)
