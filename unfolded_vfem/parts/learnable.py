"""A value that a receiver can learn in each layer."""

import math
import re
from dataclasses import KW_ONLY, dataclass, replace

import torch
from torch import Tensor, nn

WIDEST_FACTOR = 30.0


def _reflected(raw: Tensor) -> Tensor:
    """Within 0 and 1, by reflection at both ends.

    The value starts at an end. A sigmoid never gets there, and a clamp would lose the gradient for
    good after one step beyond it.
    """
    phase = raw.remainder(2.0)
    return torch.where(phase <= 1, phase, 2 - phase)


def _squashed(raw: Tensor, low: float, high: float, start: float) -> Tensor:
    centre = (high + low) / 2
    reach = (high - low) / 2
    return centre + reach * torch.tanh(raw / reach + math.atanh((start - centre) / reach))


@dataclass(frozen=True)
class Learnable:
    """Declares a value between `low` and `high`, of which each layer may learn its own.

    List it in the attribute `learnables` of a detector, a decoder or an M step. That part's
    `forward` then gets the value as a tensor, by the keyword `name`. The receiver stores a free
    number, zero at first, which `value_of` maps into the range. So any optimiser is safe.

    If the values differ between layers, make `learnables` a method that takes the iteration, from
    zero. A subclass of one of our parts gets a value only if it is learned, so give its keyword
    `start` as the default.

    Args:
        start: the value before training, and in a receiver that does not learn it.
        shape: of the tensor; a single number by default.
        group: another name by which the receiver's `learn` selects it.
        used_by: the method that gets the value. An M step's "start" gets one for all layers.
        slope: how fast the value follows the stored number.
        in_all: whether `learn="all"` selects it.

    Examples:
        >>> import torch, unfolded_vfem as vfem
        >>> step = vfem.Learnable("step", 0.0, 2.0, start=0.5)
        >>> step.value_of(torch.tensor([-100.0, 0.0, 100.0]))
        tensor([0.0000, 0.5000, 2.0000])
    """

    name: str
    low: float
    high: float
    _: KW_ONLY
    start: float
    shape: tuple[int, ...] = ()
    group: str | None = None
    used_by: str = "forward"
    slope: float = 1.0
    in_all: bool = True

    def __post_init__(self) -> None:
        for word in (self.name, self.group or self.name):
            if not re.fullmatch(r"[a-z][a-z0-9_]*", str(word)) or word == "all":
                raise ValueError(f"{word!r} is no name for a learnable value; write it as my_step")
        if hasattr(nn.ParameterDict, self.name) or self.name in ("training", "prior", "memory"):
            raise ValueError(f"the name {self.name!r} is taken; choose another")
        if not -math.inf < self.low < self.high < math.inf:
            raise ValueError(f"{self.name} needs finite low < high, got {self.low}, {self.high}")
        if not self.low <= self.start <= self.high:
            raise ValueError(
                f"{self.name} must start between {self.low:g} and {self.high:g}, got {self.start}"
            )
        shape = (self.shape,) if isinstance(self.shape, int) else tuple(self.shape)
        if not all(isinstance(size, int) and size > 0 for size in shape) or not self.slope > 0:
            raise ValueError(f"{self.name} needs a shape of positive sizes, and a positive slope")
        object.__setattr__(self, "shape", shape)

    def value_of(self, raw: Tensor) -> Tensor:
        """The value that a stored number stands for. A positive range is learned in logarithms."""
        raw = raw * self.slope
        if self.start == self.low:
            return self.low + (self.high - self.low) * _reflected(raw)
        if self.start == self.high:
            return self.high - (self.high - self.low) * _reflected(raw)
        if self.low > 0:
            logarithms = math.log(self.low), math.log(self.high), math.log(self.start)
            return _squashed(raw, *logarithms).exp()
        return _squashed(raw, self.low, self.high, self.start)

    def start_like(self, like: Tensor) -> Tensor:
        """`start`, in the precision and on the device of a real tensor."""
        return like.new_full(self.shape, self.start)

    def for_each(self, count: int) -> "Learnable":
        """A vector of `count` such values, such as one for each sweep."""
        return replace(self, shape=(count,))


def factor(name: str, group: str, *, used_by: str = "forward") -> Learnable:
    """From 1/30 to 30, starting at one."""
    return Learnable(name, 1 / WIDEST_FACTOR, WIDEST_FACTOR, start=1, group=group, used_by=used_by)


def fraction(name: str, group: str, *, used_by: str = "forward") -> Learnable:
    """From zero to one, starting at zero."""
    return Learnable(name, 0, 1, start=0, group=group, used_by=used_by)
