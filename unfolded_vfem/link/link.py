"""Draws frames: bits, code, interleaver, modulation, channel and noise."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from ..channel.grid import OFDMGrid
from ..channel.model import transmit
from ..channel.observation import Observation
from ..channel.preamble import Preamble
from ..channel.size import FrameSize
from ..kernels.precision import full_precision
from ..kernels.random.op import FrameRandom
from ..support.hashing import digest
from ..support.limits import MAX_CHIPS, MAX_ELEMENTS, MAX_TAPS, MAX_USERS
from ..support.messages import count_within
from .channel_model import ChannelModel
from .frames import Frames
from .transmitter import Transmitter

NOISE, _AMPLITUDE_ERROR, _CHANNEL_ERROR, _EBN0 = range(2, 6)  # random streams
Number = TypeVar("Number", float, Tensor)
Decibels = float | Sequence[float] | None


class Conditions(NamedTuple):
    """What a link has beside its transmitter and its channel."""

    powers_db: Sequence[float]
    ebn0_db: float
    snr_db: float | None  # if given, it sets the noise in place of `ebn0_db`
    amplitude_error: float
    channel_error: float
    precision: torch.dtype
    identity: str
    described: Mapping[str, object]  # the settings that it was built from, kept for saving


class Link:
    """A transmitter and a channel, which `build_link` makes from settings.

    A frame's randomness is a hash of `identity`, its purpose and its index.
    """

    layout: OFDMGrid | Preamble | None = None  # of its pilots

    def __init__(
        self, transmitter: Transmitter, channel: ChannelModel, conditions: Conditions
    ) -> None:
        powers_db = conditions.powers_db
        precision = conditions.precision
        self.transmitter = transmitter
        self.channel = channel
        self.identity = conditions.identity
        self.code = transmitter.code
        self.coded_bits = transmitter.coded_bits
        self.symbols = transmitter.symbols
        self.amplitude_error = conditions.amplitude_error
        self.channel_error = conditions.channel_error
        is_complex = channel.is_complex or transmitter.is_complex
        self.dtype = precision.to_complex() if is_complex else precision
        if (span := max(powers_db) - min(powers_db)) > 200:
            raise ValueError(f"the users' powers span {span:g} dB; the limit is 200")
        self.amplitudes = torch.tensor([10 ** (power / 20) for power in powers_db], dtype=precision)
        self.ebn0_db = conditions.ebn0_db
        if conditions.snr_db is not None:
            self.ebn0_db = self.as_ebn0_db(conditions.snr_db)
        self.frame_elements = self._checked_elements()
        self.described = conditions.described
        self._drawn = 0

    def _checked_elements(self) -> int:
        users = self.channel.users
        chips = self.channel.chips
        taps = self.channel.taps
        if users > MAX_USERS or chips > MAX_CHIPS or taps > MAX_TAPS:
            limits = f"{MAX_USERS} users, {MAX_CHIPS} chips and {MAX_TAPS} taps"
            raise ValueError(f"the limits are {limits}")
        per_symbol = users * chips if self.channel.varies else max(users * taps, chips)
        elements = max(per_symbol * self.symbols, users * self.coded_bits)
        if elements > MAX_ELEMENTS:
            size = f"{users} users, {chips} chips and {self.symbols} symbols"
            raise ValueError(
                f"one frame of {size} exceeds the limit of {MAX_ELEMENTS} array elements"
            )
        return elements

    def frame_size(self, device: torch.device | str) -> FrameSize:
        return FrameSize(
            users=self.channel.users,
            chips=self.channel.chips,
            symbols=self.symbols,
            bits=self.transmitter.bits_a_symbol,
            info_bits=self.transmitter.info_bits,
            taps=self.channel.taps,
            varies=self.channel.varies,
            is_complex=self.dtype.is_complex,
            device=torch.device(device),
        )

    def noise_var(self, ebn0_db: Number) -> Number:
        """E|n|^2 = N0 for complex samples and N0 / 2 for real ones. Padding counts no energy."""
        sender = self.transmitter
        rate = sender.info_bits / (self.coded_bits * sender.streams)
        info_a_symbol = rate * sender.bits_a_symbol / sender.energy
        return 10 ** (-ebn0_db / 10) / info_a_symbol / (1 if self.dtype.is_complex else 2)

    @cached_property
    def snr_over_ebn0_db(self) -> float:
        """The SNR is E|S A b|^2 / E|n|^2: all users' mean power in a sample, over the noise's."""
        gains = self.amplitudes.double().square() * self.channel.user_energies()
        power = float(gains.sum()) * self.transmitter.energy / self.channel.chips
        if not power > 0:
            raise ValueError("this link has no SNR, because no signal reaches its receiver")
        return 10 * math.log10(power / self.noise_var(0.0))

    @property
    def snr_db(self) -> float:
        return round(self.ebn0_db + self.snr_over_ebn0_db, 10)

    def as_ebn0_db(self, snr_db: float) -> float:
        return snr_db - self.snr_over_ebn0_db

    def draw(
        self,
        frames: int,
        *,
        ebn0_db: Decibels = None,
        snr_db: Decibels = None,
        device: torch.device | str = "cpu",
    ) -> Frames:
        """The next `frames` frames. Neither `simulate_ber` nor training ever draws the same.

        Args:
            ebn0_db, snr_db: one of them may replace the link's. (low, high) gives each frame a
                uniform one.
        """
        count = count_within("frames", frames, 1, MAX_ELEMENTS // self.frame_elements)
        if snr_db is not None:
            if ebn0_db is not None:
                raise ValueError("give either ebn0_db or snr_db")
            if isinstance(snr_db, Sequence):
                ebn0_db = [self.as_ebn0_db(each) for each in snr_db]
            else:
                ebn0_db = self.as_ebn0_db(snr_db)
        first = self._drawn
        self._drawn = self._drawn + count
        return self.frames_at(first, count, device, "user", ebn0_db)

    def frames_at(
        self,
        first: int,
        count: int,
        device: torch.device | str = "cpu",
        purpose: str = "evaluation",
        ebn0_db: Decibels = None,
    ) -> Frames:
        """Frames `first` to `first + count`. Different purposes never share a frame."""
        random = self._random(first, count, device, purpose)
        with full_precision(random.device):
            bits, coded, interleaver = self.transmitter.draw(random)
            symbols = self.transmitter.modulate(coded, self.dtype)
            told, truth = self._observed(
                symbols, self._noise_vars(random, ebn0_db), random, purpose
            )
            return Frames(told, interleaver, bits, coded, truth)

    def _random(
        self, first: int, count: int, device: torch.device | str, purpose: str
    ) -> FrameRandom:
        key = int(digest([self.identity, purpose]), 16)
        return FrameRandom(key, first, count, torch.device(device))

    def _noise_vars(self, random: FrameRandom, ebn0_db: Decibels) -> Tensor:
        wanted = self.ebn0_db if ebn0_db is None else ebn0_db
        if not isinstance(wanted, Sequence):
            each = torch.full((random.frames,), wanted, dtype=torch.float64, device=random.device)
        elif len(wanted) == 2:
            uniform = random.words(_EBN0).double() / 2**32 + 0.5
            each = wanted[0] + uniform * (wanted[1] - wanted[0])
        else:
            raise ValueError(
                f"ebn0_db or snr_db must be a number or (low, high), not {len(wanted)} numbers"
            )
        return self.noise_var(each).to(self.dtype.to_real())

    def _observed(
        self, symbols: Tensor, noise_var: Tensor, random: FrameRandom, purpose: str
    ) -> tuple[Observation, Observation]:
        """What the receiver is told, and the truth."""
        amplitudes = self.amplitudes.to(random.device)
        has_memory = self.channel.taps > 1
        response = self.channel.draw(random, self.dtype, self.symbols)
        clean = transmit(response * amplitudes[:, None], symbols, has_memory)
        noise = random.normal(NOISE, *clean.shape[1:], dtype=self.dtype)
        truth = Observation.trusted(
            clean + noise * noise_var.sqrt().view(-1, 1, 1),
            has_memory=has_memory,
            response=response,
            amplitudes=amplitudes.unsqueeze(0),
            noise_var=noise_var,
            amplitude_error=noise_var.new_full((1,), self.amplitude_error),
            channel_error=noise_var.new_full((1,), self.channel_error),
        )
        return self._told(truth, random), truth

    def _told(self, truth: Observation, random: FrameRandom) -> Observation:
        told = truth
        if self.amplitude_error:
            error = random.normal(_AMPLITUDE_ERROR, self.channel.users, dtype=self.dtype.to_real())
            told = told.replace(amplitudes=truth.amplitudes + self.amplitude_error * error)
        if self.channel_error:
            error = random.normal(_CHANNEL_ERROR, *truth.response.shape[1:], dtype=self.dtype)
            told = told.replace(response=truth.response + self.channel_error * error)
        return told
