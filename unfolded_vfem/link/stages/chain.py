"""A link's stages, ours and the user's, in the order in which they act."""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ...channel.grid import GridSize, OFDMGrid
from ...channel.preamble import Preamble
from ...estimation.moments import power
from ...kernels.random.op import FrameRandom
from ...support.messages import naming
from ..transmitter import Transmitter
from .base import Scene, Stage, StageDraws, by_frame, subkey

PLACES = ("sender", "air", "receiver")
_COPIES = 24  # real arrays of the signal's size that a stage may hold


class Passage(NamedTuple):
    """One transmission of a batch of frames."""

    random: FrameRandom
    lasting: FrameRandom  # the same in all transmissions of these frames
    noise_var: Tensor  # thermal, [B]


class StageChain:
    """Each stage draws by its class's name, so no stage changes another's random numbers.

    Args:
        signal_power: all users' mean power in a received sample.
    """

    def __init__(
        self,
        stages: Sequence[nn.Module],
        transmitter: Transmitter,
        layout: OFDMGrid | Preamble | None,
        *,
        antennas: int,
        is_complex: bool,
        signal_power: float,
    ) -> None:
        self.modules = nn.ModuleList(stages)
        self.transmitter = transmitter
        self.layout = layout
        sent = heard = None
        if isinstance(layout, OFDMGrid):
            spacing = layout.subcarrier_spacing, layout.symbol_duration
            sent = GridSize(1, layout.symbols, layout.subcarriers, *spacing)
            shape = layout.mask.shape if transmitter.window is None else transmitter.window.shape
            heard = sent._replace(symbols=shape[0], subcarriers=shape[1])
        ports = len(transmitter.precoder.port_owners)
        user_power = signal_power / len(transmitter.payloads)
        at_sender = Scene(ports, is_complex, 1.0, sent, transmitter)
        at_antennas = Scene(antennas, is_complex, user_power, heard, transmitter)
        self.scenes = {"sender": at_sender, "air": at_antennas, "receiver": at_antennas}
        self.places = [place_of(stage) for stage in stages]
        for stage, place in zip(stages, self.places, strict=True):
            with naming(f"impairments: {type(stage).__name__}"):
                if isinstance(stage, Stage):
                    stage.check(self.scenes[place])

    def _at(self, place: str, passage: Passage) -> Iterator[tuple[nn.Module, StageDraws]]:
        earlier: Counter[str] = Counter()
        for stage, own_place in zip(self.modules, self.places, strict=True):
            if own_place == place:
                name = type(stage).__name__
                words = place, name, earlier[name]
                earlier[name] += 1
                sources = subkey(passage.random, *words), subkey(passage.lasting, *words)
                noise_var = passage.noise_var
                yield stage, StageDraws(*sources, noise_var.dtype, self.scenes[place], noise_var)

    def _through(self, place: str, signal: Tensor, passage: Passage) -> Tensor:
        for stage, draws in self._at(place, passage):
            signal = _checked(stage, _called(stage, signal, draws), signal)
        return signal

    def at_sender(self, sent: Tensor, passage: Passage) -> Tensor:
        """The stages get each antenna port's signal at a mean power of one."""
        levels = by_frame(self.port_powers.sqrt().unsqueeze(0), sent).to(sent.real)
        return self._through("sender", sent / levels.where(levels > 0, 1), passage) * levels

    @cached_property
    def port_powers(self) -> Tensor:
        """The mean of each of the senders' antenna ports."""
        precoder = self.transmitter.precoder
        data = self.transmitter.energy * torch.ones(len(precoder.port_owners), dtype=torch.float64)
        if precoder.matrix is not None:
            data = data * power(precoder.matrix).sum(1)
        if not isinstance(self.layout, OFDMGrid):
            return data
        pilots = power(precoder.to_ports(self.layout.pilots)).sum((1, 2))
        return (data * self.layout.data_symbols + pilots) / self.layout.mask.numel()

    def after_channel(self, signal: Tensor, noise: Tensor, passage: Passage) -> Tensor:
        """The air's stages, the noise and the receiver's stages, all on the whole carrier."""
        window = self.transmitter.window
        if window is None or window.shape == signal.shape[2:] or set(self.places) <= {"sender"}:
            return self._through("receiver", self._through("air", signal, passage) + noise, passage)
        whole = self._through("air", window.padded(signal), passage)
        around = subkey(passage.random, "carrier").normal(0, *whole.shape[1:], dtype=whole.dtype)
        around = around * by_frame(passage.noise_var.sqrt(), around)
        around[..., window.rows, window.columns] = noise
        return window.cut(self._through("receiver", whole + around, passage))

    def working_values(self) -> int:
        """An upper estimate of the numbers that the stages hold at once for one frame."""
        total = 0
        for stage, place in zip(self.modules, self.places, strict=True):
            antennas = self.scenes[place].antennas
            grid = self.scenes[place].grid
            samples = self.transmitter.symbols if grid is None else grid.symbols * grid.subcarriers
            total = max(total, stage_values(stage, antennas * samples))
        return total

    def true_channel(self, response: Tensor, passage: Passage) -> Tensor:
        for stage, draws in self._at("receiver", passage):
            response = stage.true_channel(response, draws) if isinstance(stage, Stage) else response
        return response


def stage_values(stage: nn.Module, samples: int) -> int:
    """An upper estimate of the numbers that it holds at once for a signal of so many samples."""
    return _COPIES * getattr(stage, "oversampling", 1) * samples


def place_of(stage: nn.Module) -> str:
    place = getattr(stage, "place", None)
    if not (isinstance(place, str) and place in PLACES):
        raise ValueError(
            f"the stage {type(stage).__name__} needs an attribute `place`, which is 'sender', "
            f"'air' or 'receiver'; got {place!r}"
        )
    return place


def _called(stage: nn.Module, signal: Tensor, draws: StageDraws) -> object:
    """A user's stage that takes a range for a number fails with torch's words, which say little."""
    try:
        return stage(signal, draws)
    except TypeError as error:
        ranges = [name for name, x in vars(stage).items() if isinstance(x, tuple) and len(x) == 2]
        if isinstance(stage, Stage) or not ranges:
            raise
        raise TypeError(
            f"{type(stage).__name__}: {error}. If {ranges[0]} is a range, draw each frame's value "
            f"with random.value(self.{ranges[0]})"
        ) from error


def _checked(stage: nn.Module, result: object, given: Tensor) -> Tensor:
    name = type(stage).__name__
    if not isinstance(result, Tensor) or result.shape != given.shape:
        got = list(result.shape) if isinstance(result, Tensor) else type(result).__name__
        raise ValueError(f"{name} must return its signal's shape, {list(given.shape)}; got {got}")
    if result.is_complex() and not given.is_complex():
        raise ValueError(f"{name} returns complex samples, but this link's are real")
    if result.is_cpu and not result.isfinite().all():
        raise ValueError(f"{name} returns NaN or infinity")
    return result.to(given.dtype).resolve_conj()
