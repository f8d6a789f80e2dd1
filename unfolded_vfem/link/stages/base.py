"""The base class of our stages, and what a link tells them."""

import inspect
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ...channel.grid import CYCLIC_PREFIX, GridSize
from ...kernels.checks import check_tensor
from ...kernels.random.op import FrameRandom
from ...support.hashing import digest
from ..draws import Draws
from ..transmitter import Transmitter
from .values import Value, amplitude_of, as_plain, has_gradient

_USUAL_SPACING = 30e3  # Hz


class Scene(NamedTuple):
    """The link, at the place of a stage."""

    antennas: int  # or, at the sender, the ports of all users
    is_complex: bool
    user_power: float  # one user's mean power in a sample
    grid: GridSize | None  # if it is an OFDM link
    transmitter: Transmitter | None = None  # None for a stage that is called alone


def subkey(random: FrameRandom, *words: object) -> FrameRandom:
    """For the same frames, independent of `random` and of other words."""
    key = int(digest([random.key, *words]), 16)
    return FrameRandom(key, random.first, random.frames, random.device)


class StageDraws(Draws):
    """The argument `random` of a stage. It also holds the `scene` and the thermal `noise_var` [B].

    Ours therefore know their link even if a user's stage calls them.

    Args:
        lasting: the same in all transmissions of a frame.
    """

    def __init__(
        self,
        random: FrameRandom,
        lasting: FrameRandom,
        precision: torch.dtype,
        scene: Scene,
        noise_var: Tensor | None,
    ) -> None:
        super().__init__(random, precision)
        self.scene = scene
        self.noise_var = noise_var
        self._lasting = lasting

    def value(self, value: Value) -> Tensor:
        """Each frame's, [B]. Whether it is drawn makes no difference to the other draws."""
        stream = next(self._streams)
        if isinstance(value, Tensor):
            return value.to(self.device, self._precision).expand(self.frames)
        if not isinstance(value, tuple | list):
            return torch.full((self.frames,), value, dtype=self._precision, device=self.device)
        share = Draws(subkey(self._lasting, stream), self._precision).uniform()
        return value[0] + share * (value[1] - value[0])

    def amplitude(self, power_db: Value) -> Tensor:
        """Each frame's, [B], for a power over one user's."""
        return amplitude_of(self.value(power_db)) * self.scene.user_power**0.5

    def source(self) -> FrameRandom:
        """New numbers for a model that chooses its own streams."""
        return subkey(self._random, "source", next(self._streams))


class _TorchsRandom(FrameRandom):
    """Takes its key from torch's generator, and only once it is asked for a number."""

    def __init__(self, frames: int, device: torch.device) -> None:
        self.first = 0
        self.frames = frames
        self.device = device

    @cached_property
    def key(self) -> int:  # type: ignore[override]
        return int(torch.randint(1 << 62, ()))


def _draws_alone(signal: Tensor) -> StageDraws:
    check_tensor("signal", signal)
    is_grid = signal.dim() == 4 and signal.is_complex()
    is_series = signal.dim() == 3 and (signal.is_complex() or signal.is_floating_point())
    if not (is_grid or is_series):
        raise ValueError(
            "a stage takes complex OFDM slots [B, antennas, S, F], or samples [B, antennas, T]; "
            f"got {signal.dtype} {list(signal.shape)}"
        )
    duration = (1 + CYCLIC_PREFIX) / _USUAL_SPACING
    grid = GridSize(1, signal.shape[-2], signal.shape[-1], _USUAL_SPACING, duration)
    scene = Scene(signal.shape[1], signal.is_complex(), 1.0, grid if is_grid else None)
    random = _TorchsRandom(len(signal), signal.device)
    return StageDraws(random, random, signal.dtype.to_real(), scene, None)


class Stage(nn.Module):
    """One physical effect. It keeps each argument of its constructor under that name."""

    place: str

    def forward(self, signal: Tensor, random: StageDraws | None = None) -> Tensor:
        """The signal after it: OFDM slots [B, antennas, S, F], or samples [B, antennas, T].

        Without a link's `random` it draws from torch's generator. A user's power is then one, and
        the subcarrier spacing 30 kHz.
        """
        draws = random if isinstance(random, StageDraws) else _draws_alone(signal)
        self.check(draws.scene)
        return self.impair(signal, draws)

    def check(self, scene: Scene) -> None:
        """Raise a ValueError if it has no meaning there."""

    def impair(self, signal: Tensor, random: StageDraws) -> Tensor:
        raise NotImplementedError

    def true_channel(self, response: Tensor, random: StageDraws) -> Tensor:
        """The users' channels [B, N, K, ...] after it, if it is a linear part of them."""
        return response

    def options(self) -> dict[str, object]:
        """Its constructor's arguments that are off their defaults, or have a gradient."""
        options = {}
        for name, parameter in inspect.signature(type(self)).parameters.items():
            value = as_plain(getattr(self, name, parameter.default))
            if has_gradient(value) or value != parameter.default:
                options[name] = value
        return options

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.options().items())


def by_frame(values: Tensor, like: Tensor) -> Tensor:
    """`values` [B] or [B, N], with the further axes of `like`."""
    return values.reshape(*values.shape, *[1] * (like.dim() - values.dim()))


def gaussians(random: Draws, like: Tensor, *shape: int) -> Tensor:
    """Of unit power, [B, *shape], and complex if `like` is."""
    return random.complex_normal(*shape) if like.is_complex() else random.normal(*shape)
