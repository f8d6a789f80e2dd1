"""What a `ChannelEM` has been told, and has learned."""

from typing import Literal, NamedTuple

from torch import Tensor

from ...channel.grid import OFDMGrid
from ...channel.observation import Observation
from ...kernels.library import has_values
from ...support.limits import MAX_INTERFERERS
from ...support.messages import count_within

Switch = bool | Literal["auto"]
AUTO: Literal["auto"] = "auto"
_WHITE_NOISES = ("auto", "white")


class Extras(NamedTuple):
    """Each is off, on in every slot, or "auto": on in the slots that show the need."""

    interferers: int | Literal["auto"]
    spoiled: Switch
    narrow: Switch

    @classmethod
    def of(cls, noise: str, usual: Switch, **chosen: int | str | None) -> "Extras":
        """From the step's arguments, in which None stands for the `usual` choice."""
        for name, value in chosen.items():
            _check(name, value)
            if value and noise not in _WHITE_NOISES:
                raise ValueError(f"{name} needs noise='auto' or 'white', got {noise!r}")
        return cls._make(usual if chosen[name] is None else chosen[name] for name in cls._fields)

    def within_reach(self, seen: Observation) -> "Extras":
        """Without the "auto" choices that this estimate rules out. It refuses forced ones."""
        on_grid = isinstance(seen.layout, OFDMGrid)
        can_disturb = on_grid and seen.noise_correlation is None
        can_choose = has_values(seen.received)
        if self.disturbs_all and not can_disturb:
            raise ValueError("interferers and spoiled need an OFDMGrid, and no noise_cov")
        if self.narrow is True and not (on_grid and can_choose):
            raise ValueError("narrow needs an OFDMGrid, and cannot be compiled or transformed")
        is_possible = can_disturb and can_choose, can_disturb and can_choose, on_grid and can_choose
        return Extras._make(
            False if choice == AUTO and not possible else choice
            for choice, possible in zip(self, is_possible, strict=True)
        )

    @property
    def disturbs_all(self) -> bool:
        """Whether every slot gets interferers or spoiled places."""
        return any(choice and choice != AUTO for choice in (self.interferers, self.spoiled))

    @property
    def looks_for_disturbances(self) -> bool:
        return AUTO in (self.interferers, self.spoiled)


class Choices(NamedTuple):
    """Its arguments."""

    noise: str
    power: float | None
    adapt: bool
    offsets: bool
    extras: Extras


class Factors(NamedTuple):
    """One call's learned factors on the usual values."""

    threshold: Tensor | float = 1.0  # of the score for another interferer
    toll: Tensor | float = 1.0  # of a spoiled group
    cell_weight: Tensor | float = 1.0
    data_weight: Tensor | None = None


def _check(name: str, value: object) -> None:
    if value is None or isinstance(value, bool) or value == AUTO:
        return
    if name != "interferers" or not isinstance(value, int):
        wanted = "a number" if name == "interferers" else "True, False"
        raise ValueError(f"{name} must be {wanted} or 'auto', got {value!r}")
    count_within(name, value, 0, MAX_INTERFERERS)
