"""Draws frames: bits, code, interleaver, modulation, channel and noise."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..channel.grid import OFDMGrid, at_places
from ..channel.observation import Observation
from ..channel.preamble import Preamble
from ..channel.size import FrameSize
from ..kernels.precision import full_precision
from ..kernels.random.op import FrameRandom
from ..support.hashing import digest
from ..support.limits import MAX_CHIPS, MAX_ELEMENTS, MAX_TAPS, MAX_USERS
from ..support.messages import count_within
from .channel_model import ChannelModel
from .draws import Stream
from .frames import Frames
from .path import SignalPath
from .stages.chain import Passage, StageChain
from .stages.offsets import RadioOffsets
from .transmitter import Number, Transmitter

Decibels = float | Sequence[float] | None


class Conditions(NamedTuple):
    """What a link has beside its transmitter and its channel."""

    powers_db: Sequence[float]
    ebn0_db: float
    snr_db: float | None  # if given, it sets the noise in place of `ebn0_db`
    amplitude_error: float
    channel_error: float
    tells_channel: bool  # to the receiver, although there are pilots
    precision: torch.dtype
    identity: str
    described: Mapping[str, object]  # the settings that it was built from, kept for saving


class Link:
    """A transmitter, a channel and any stages, which `build_link` makes from settings.

    A frame's randomness is a hash of `identity`, its purpose and its index.
    """

    def __init__(
        self,
        transmitter: Transmitter,
        channel: ChannelModel,
        conditions: Conditions,
        layout: OFDMGrid | Preamble | None,
        offsets: RadioOffsets | None,
        stages: Sequence[nn.Module],
    ) -> None:
        powers_db = conditions.powers_db
        precision = conditions.precision
        self.transmitter = transmitter
        self.channel = channel
        self.conditions = conditions
        self.layout = layout  # of its pilots
        self.identity = conditions.identity
        self.described = conditions.described
        self.code = transmitter.code
        self.coded_bits = transmitter.coded_bits
        self.symbols = transmitter.symbols
        is_complex = channel.is_complex or transmitter.is_complex
        self.dtype = precision.to_complex() if is_complex else precision
        if (span := max(powers_db) - min(powers_db)) > 200:
            raise ValueError(f"the users' powers span {span:g} dB; the limit is 200")
        by_user = torch.tensor([10 ** (power / 20) for power in powers_db], dtype=precision)
        self.amplitudes = by_user[list(transmitter.precoder.layer_owners)]
        self.ebn0_db = conditions.ebn0_db
        if conditions.snr_db is not None:
            self.ebn0_db = self.as_ebn0_db(conditions.snr_db)
        self.frame_elements = self._checked_elements()
        self._check_layout()
        self.stages = StageChain(
            stages,
            transmitter,
            layout,
            antennas=channel.chips,
            is_complex=is_complex,
            signal_power=self.signal_power,
        )
        self.path = SignalPath(transmitter, layout, by_user, channel.taps > 1, offsets, self.stages)
        self._drawn = 0

    def _check_layout(self) -> None:
        layout = self.layout
        has_errors = self.conditions.amplitude_error or self.conditions.channel_error
        if has_errors and layout is not None:
            raise ValueError("amplitude_error and channel_error are for links without pilots")
        if isinstance(layout, OFDMGrid) and layout.data_symbols != self.symbols:
            room = layout.data_symbols * self.transmitter.bits_a_symbol
            raise ValueError(
                f"the grid holds {room} bits of each user, and the code gives {self.coded_bits}; "
                "change coded_bits, info_bits or codewords"
            )

    def _checked_elements(self) -> int:
        users = self.transmitter.users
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
            users=self.transmitter.users,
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
        """E|n|^2 = N0 for complex samples and N0 / 2 for real ones."""
        return self.transmitter.noise_density(ebn0_db) / (1 if self.dtype.is_complex else 2)

    @cached_property
    def signal_power(self) -> float:
        """E|S A b|^2: all users' mean power in a received sample."""
        energies = self.transmitter.precoder.layers_energies(self.channel.user_energies())
        gains = self.amplitudes.double().square() * energies
        return float(gains.sum()) * self.transmitter.energy / self.channel.chips

    @cached_property
    def snr_over_ebn0_db(self) -> float:
        if not self.signal_power > 0:
            raise ValueError("this link has no SNR, because no signal reaches its receiver")
        return 10 * math.log10(self.signal_power / self.noise_var(0.0))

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
            model = self.channel.for_purpose(purpose)
            told, truth = self._observed(coded, model, random, random, ebn0_db)
            return Frames(told, interleaver, bits, coded, truth)

    def retransmission(self, frames: Frames, first: int, transmission: int) -> Observation:
        """The bits of `frames_at(first, ...)` once more, over the same channels at a later time."""
        batch = first, len(frames.bits), frames.bits.device
        same = self._random(*batch, "evaluation")
        fresh = self._random(*batch, f"transmission {transmission}")
        with full_precision(same.device):
            coded = self.transmitter.encode_again(frames.bits, transmission)
            model = self.channel.for_purpose("evaluation").later(transmission)
            return self._observed(coded, model, same, fresh, None)[0]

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
            each = wanted[0] + random.uniform(Stream.EBN0) * (wanted[1] - wanted[0])
        else:
            raise ValueError(
                f"ebn0_db or snr_db must be a number or (low, high), not {len(wanted)} numbers"
            )
        return self.noise_var(each).to(self.dtype.to_real())

    def _observed(
        self,
        coded: Tensor,
        model: ChannelModel,
        lasting: FrameRandom,
        random: FrameRandom,
        ebn0_db: Decibels,
    ) -> tuple[Observation, Observation]:
        """What the receiver is told, and the truth. A frame's transmissions share `lasting`."""
        noise_var = self._noise_vars(random, ebn0_db)
        passage = Passage(random, lasting, noise_var)
        response = model.draw(lasting, self.dtype, self.symbols)
        symbols = self.transmitter.modulate(coded, self.dtype)
        arrival = self.path.received(symbols, response, passage)
        received = arrival.signal
        response = response if self.layout is None else arrival.response  # which has the powers
        response = self.stages.true_channel(response, passage)
        if self.layout is None:
            return self._with_known_channel(received, noise_var, response, random)
        truth = self.layout.observe(received, noise_var, channel=response)
        truth = truth.replace(offsets=arrival.offsets)
        told = truth if self.conditions.tells_channel else self.layout.observe(received, noise_var)
        if isinstance(self.layout, OFDMGrid) and len(self.layout.null_places):
            told = told.replace(nulls=at_places(received.flatten(-2), self.layout.null_places))
        return told, truth

    def _with_known_channel(
        self, received: Tensor, noise_var: Tensor, response: Tensor, random: FrameRandom
    ) -> tuple[Observation, Observation]:
        """As `_observed`. The receiver is told the channel, apart from any errors."""
        amplitude_error = self.conditions.amplitude_error
        channel_error = self.conditions.channel_error
        told = truth = Observation.trusted(
            received,
            has_memory=self.channel.taps > 1,
            response=response,
            amplitudes=self.amplitudes.to(random.device).unsqueeze(0),
            noise_var=noise_var,
            amplitude_error=noise_var.new_full((1,), amplitude_error),
            channel_error=noise_var.new_full((1,), channel_error),
        )
        if amplitude_error:
            error = random.normal(Stream.AMPLITUDE_ERROR, self.channel.users, dtype=noise_var.dtype)
            told = told.replace(amplitudes=truth.amplitudes + amplitude_error * error)
        if channel_error:
            error = random.normal(Stream.CHANNEL_ERROR, *truth.response.shape[1:], dtype=self.dtype)
            told = told.replace(response=truth.response + channel_error * error)
        return told, truth
