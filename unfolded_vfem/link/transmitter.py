"""From bits to symbols."""

import math
from typing import TypeVar

import torch
from torch import Tensor

from ..channel.grid import Window
from ..channel.modulation import NameOrPoints, mean_energy, modulate, modulation_of
from ..channel.preamble import Preamble
from ..coding.code import Code, coded_length, encode
from ..coding.codewords import SpreadCode
from ..coding.interleaver import Interleaver
from ..kernels.random.op import FrameRandom
from .draws import Stream
from .precoder import Precoder

Number = TypeVar("Number", float, Tensor)


class Transmitter:
    """Each user encodes, interleaves and modulates.

    Args:
        order: the interleaver's permutations, [1 or K, n].
        shuffles: without `order`, draw a permutation for each user and frame.
    """

    versions: tuple[int, ...] = (0,)  # of redundancy, of a frame's transmissions
    slot_duration: float | None = None  # in seconds, if frames have a throughput
    window: Window | None = None  # if its grid may be a part of a wider carrier

    def __init__(
        self,
        code: Code,
        modulation: NameOrPoints,
        *,
        users: int,
        info_bits: int,
        order: Tensor | None,
        shuffles: bool,
    ) -> None:
        self.code = code
        self.modulation = modulation
        self.users = users
        self.info_bits = info_bits
        self.order = order
        self.shuffles = shuffles
        # Of each sender. `users` counts the streams, and `info_bits` all of a sender's.
        self.streams: int = code.streams if isinstance(code, SpreadCode) else 1
        if users % self.streams:
            raise ValueError(
                f"users counts all streams, so it must be a multiple of {self.streams}"
            )
        self.payloads = [info_bits] * (users // self.streams)  # each sender's information bits
        self.precoder = Precoder(None, range(users), range(users))
        scheme = modulation_of(modulation)
        self.bits_a_symbol = scheme.bits
        self.is_complex = scheme.parts == 2
        self.energy = mean_energy(scheme)
        self.coded_bits = coded_length(code, info_bits)
        self.symbols = -(-self.coded_bits // self.bits_a_symbol)
        if order is not None and order.shape not in [(n, self.coded_bits) for n in (1, users)]:
            expected = f"1 or {users} permutations of the {self.coded_bits} coded bits"
            raise ValueError(f"interleaver: expected {expected}, got {list(order.shape)}")

    def noise_density(self, ebn0_db: Number) -> Number:
        """N0. Padding and pilots count no energy."""
        rate = self.info_bits / (self.coded_bits * self.streams)
        return 10 ** (-ebn0_db / 10) / (rate * self.bits_a_symbol / self.energy)

    def draw(self, random: FrameRandom) -> tuple[Tensor, Tensor, Interleaver | None]:
        """Information bits, coded bits in the channel's order, and the interleaver between."""
        bits = random.bits(Stream.BITS, len(self.payloads), self.info_bits)
        coded = encode(self.code, bits)
        if self.order is not None:
            order = self.order.to(random.device)
        elif self.shuffles:
            order = random.permutations(Stream.ORDER, self.users, self.coded_bits)
        else:
            return bits, coded, None
        interleaver = Interleaver.trusted(order)
        return bits, interleaver(coded), interleaver

    def encode_again(self, bits: Tensor, transmission: int) -> Tensor:
        """The coded bits of a later one of `versions`."""
        raise NotImplementedError

    def modulate(self, coded: Tensor, dtype: torch.dtype) -> Tensor:
        is_double = dtype.to_real() == torch.float64
        return modulate(coded.double() if is_double else coded, self.modulation).to(dtype)


def training_sequences(users: int, length: int, taps: int, *, is_complex: bool) -> Preamble:
    """Cyclic shifts of a chirp. Real ones are the best conditioned of 64 fixed random draws."""
    if length < users * taps:
        raise ValueError(f"{users} users of {taps} taps need {users * taps} pilots, got {length}")
    if is_complex:
        index = torch.arange(length, dtype=torch.float64)
        chirp = torch.exp(1j * math.pi * index * (index + length % 2) / length)
        return Preamble(
            torch.stack([chirp.roll(k * (length // users)) for k in range(users)]), taps
        )
    signs = 1 - 2 * FrameRandom(0, 0, 64, torch.device("cpu")).bits(0, users, length).double()
    choices = [Preamble(each, taps) for each in signs]
    return max(
        choices, key=lambda x: round(torch.linalg.svdvals(x.columns.flatten(0, 1))[-1].item(), 9)
    )
