"""From bits to symbols."""

import torch
from torch import Tensor

from ..channel.modulation import NameOrPoints, mean_energy, modulate, modulation_of
from ..coding.code import Code, coded_length, encode
from ..coding.codewords import SpreadCode
from ..coding.interleaver import Interleaver
from ..kernels.random.op import FrameRandom

BITS, _ORDER = range(2)  # random streams


class Transmitter:
    """Each user encodes, interleaves and modulates.

    Args:
        order: the interleaver's permutations, [1 or K, n].
        shuffles: without `order`, draw a permutation for each user and frame.
    """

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
        scheme = modulation_of(modulation)
        self.bits_a_symbol = scheme.bits
        self.is_complex = scheme.parts == 2
        self.energy = mean_energy(scheme)
        self.coded_bits = coded_length(code, info_bits)
        self.symbols = -(-self.coded_bits // self.bits_a_symbol)
        if order is not None and order.shape not in [(n, self.coded_bits) for n in (1, users)]:
            expected = f"1 or {users} permutations of the {self.coded_bits} coded bits"
            raise ValueError(f"interleaver: expected {expected}, got {list(order.shape)}")

    def draw(self, random: FrameRandom) -> tuple[Tensor, Tensor, Interleaver | None]:
        """Information bits, coded bits in the channel's order, and the interleaver between."""
        bits = random.bits(BITS, len(self.payloads), self.info_bits)
        coded = encode(self.code, bits)
        if self.order is not None:
            order = self.order.to(random.device)
        elif self.shuffles:
            order = random.permutations(_ORDER, self.users, self.coded_bits)
        else:
            return bits, coded, None
        interleaver = Interleaver.trusted(order)
        return bits, interleaver(coded), interleaver

    def modulate(self, coded: Tensor, dtype: torch.dtype) -> Tensor:
        is_double = dtype.to_real() == torch.float64
        return modulate(coded.double() if is_double else coded, self.modulation).to(dtype)
