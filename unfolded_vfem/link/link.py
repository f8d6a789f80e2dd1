"""Draws frames: bits, code, interleaver, modulation, channel and noise."""

import hashlib
import json
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..channel.model import transmit
from ..channel.modulation import modulate
from ..channel.observation import Observation
from ..coding.interleaver import Interleaver
from ..kernels.random.op import FrameRandom
from ..limits import MAX_CHIPS, MAX_ELEMENTS, MAX_TAPS, MAX_USERS
from ..names import MODULATIONS
from ..settings.build import build_decoder
from ..settings.schema import Settings
from . import channels

_BITS, _ORDER, _NOISE, _AMPLITUDE_ERROR, _CHANNEL_ERROR, _EBN0 = range(6)  # random streams


def as_json(value: Any) -> str:
    """One spelling for equal values. Complex numbers become text."""
    return json.dumps(value, sort_keys=True, separators=(",", ":"), default=str)


def digest(value: Any) -> str:
    return hashlib.sha256(as_json(value).encode()).hexdigest()[:16]


class Frames(NamedTuple):
    observation: Observation  # as the receiver is told it
    interleaver: Interleaver | None
    bits: Tensor  # [B, K, k], bool
    coded: Tensor  # [B, K, n], bool, in the channel's order
    truth: Observation


class Link:
    """The transmitter and channel of some settings."""

    def __init__(self, settings: Settings) -> None:
        self.settings, users, chips = settings, settings.users, settings.chips or settings.users
        self.taps = channels.tap_count(settings)
        if users > MAX_USERS or chips > MAX_CHIPS or self.taps > MAX_TAPS:
            raise ValueError(
                f"the limits are {MAX_USERS} users, {MAX_CHIPS} chips and {MAX_TAPS} taps"
            )
        self.code: Any = build_decoder(settings).code
        length = getattr(self.code, "coded_length", None)
        probe = torch.zeros(1, settings.info_bits if length is None else 0)
        self.coded_bits = (
            length(settings.info_bits) if length else self.code.encode(probe).shape[-1]
        )
        self.symbols = -(-self.coded_bits // MODULATIONS[settings.modulation])
        per_symbol = users * chips if settings.fading == "fast" else max(users * self.taps, chips)
        self.frame_elements = max(per_symbol * self.symbols, users * self.coded_bits)
        if self.frame_elements > MAX_ELEMENTS:
            size = f"{users} users, {chips} chips and {self.symbols} symbols"
            raise ValueError(
                f"one frame of {size} exceeds the limit of {MAX_ELEMENTS} array elements"
            )
        real = getattr(torch, settings.dtype)
        self.dtype = real.to_complex() if channels.is_complex(settings) else real
        self.response = channels.MODELS[settings.channel](settings)
        powers = settings.powers_db or [0.0] * users
        if len(powers) != users:
            raise ValueError(f"powers_db must list {users} users, got {len(powers)}")
        powers = [
            power + settings.power_step_db * (users - 1 - k) for k, power in enumerate(powers)
        ]
        if max(powers) - min(powers) > 200:
            raise ValueError(
                f"the users' powers span {max(powers) - min(powers):g} dB; the limit is 200"
            )
        self.amplitudes = torch.tensor([10 ** (power / 20) for power in powers], dtype=real)
        self.order = (
            None
            if isinstance(settings.interleaver, str)
            else torch.tensor(settings.interleaver).int()
        )
        if self.order is not None and self.order.shape not in (
            (1, self.coded_bits),
            (users, self.coded_bits),
        ):
            expected = f"1 or {users} permutations of the {self.coded_bits} coded bits"
            raise ValueError(f"interleaver: expected {expected}, got {list(self.order.shape)}")
        self._identity = as_json([settings.seed, settings.changed("link")])

    def noise_var(self, ebn0_db: Any) -> Any:
        """E|n|^2 = N0 for complex samples and N0 / 2 for real ones. Padding counts no energy."""
        bits_a_symbol = (
            self.settings.info_bits / self.coded_bits * MODULATIONS[self.settings.modulation]
        )
        return 10 ** (-ebn0_db / 10) / bits_a_symbol / (1 if self.dtype.is_complex else 2)

    def draw(
        self,
        first: int,
        count: int,
        device: torch.device | str = "cpu",
        purpose: str = "evaluation",
        ebn0_range: tuple[float, float] | None = None,
    ) -> Frames:
        """Frames `first` to `first + count`. Different purposes never share a frame."""
        settings, users, real = self.settings, self.settings.users, self.dtype.to_real()
        random = FrameRandom(
            int(digest([self._identity, purpose]), 16), first, count, torch.device(device)
        )
        bits = random.bits(_BITS, users, settings.info_bits)
        coded = self.code.encode(
            bits if hasattr(self.code, "coded_length") else bits.float()
        ).bool()
        interleaver = None
        if self.order is not None:
            interleaver = Interleaver._unchecked(self.order.to(device))
        elif settings.interleaver == "random":
            interleaver = Interleaver._unchecked(
                random.permutations(_ORDER, users, self.coded_bits)
            )
        coded = coded if interleaver is None else interleaver(coded)
        symbols = modulate(coded.double() if real == torch.float64 else coded, settings.modulation)
        ebn0_db = torch.full((count,), settings.ebn0_db, dtype=torch.float64, device=device)
        if ebn0_range is not None:
            uniform = random.words(_EBN0).double() / 2**32 + 0.5
            ebn0_db = ebn0_range[0] + uniform * (ebn0_range[1] - ebn0_range[0])
        noise_var, amplitudes = self.noise_var(ebn0_db).to(real), self.amplitudes.to(device)
        response, has_memory = self.response(random, self.dtype, self.symbols), self.taps > 1
        clean = transmit(response * amplitudes[:, None], symbols.to(self.dtype), has_memory)
        noise = random.normal(_NOISE, *clean.shape[1:], dtype=self.dtype)
        truth = Observation._unchecked(
            clean + noise * noise_var.sqrt().view(-1, 1, 1),
            has_memory,
            response=response,
            amplitudes=amplitudes.unsqueeze(0),
            noise_var=noise_var,
            amplitude_error=noise_var.new_full((1,), settings.amplitude_error),
            channel_error=noise_var.new_full((1,), settings.channel_error),
        )
        told = truth
        if settings.amplitude_error:
            error = settings.amplitude_error * random.normal(_AMPLITUDE_ERROR, users, dtype=real)
            told = told._with(amplitudes=amplitudes + error)
        if settings.channel_error:
            error = random.normal(_CHANNEL_ERROR, *response.shape[1:], dtype=self.dtype)
            told = told._with(response=response + settings.channel_error * error)
        return Frames(told, interleaver, bits, coded, truth)
