"""The users of a 5G slot, as a link's transmitter."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy import linalg
from torch import Tensor

from ..channel.nesting import gains_of
from ..kernels.random.op import FrameRandom
from ..link.draws import Stream
from ..link.precoder import Precoder
from ..link.transmitter import Number, Transmitter
from .slot import Slot
from .slot_code import SlotCode


def precoder_of(slot: Slot) -> Precoder:
    matrix = None
    if any(user.tpmi is not None for user in slot.users):
        matrix = torch.from_numpy(linalg.block_diag(*(user.precoder for user in slot.users)))
    port_owners = [index for index, user in enumerate(slot.users) for _ in user.precoder]
    return Precoder(matrix, slot.owners, port_owners)


class SlotTransmitter(Transmitter):
    """Each user sends a transport block. The `bits` [B, U, k] of shorter ones end in zeros."""

    code: SlotCode

    def __init__(self, slot: Slot, versions: Sequence[int]) -> None:
        code = SlotCode(slot.users, versions[0])
        super().__init__(
            code,
            slot.largest_modulation,
            users=len(slot.owners),
            info_bits=code.info_bits,
            order=None,
            shuffles=False,
        )
        self.slot = slot
        self.payloads = [user.payload_bits for user in slot.users]
        self.precoder = precoder_of(slot)
        self.versions = tuple(versions)
        self.slot_duration = slot.users[0].slot_duration
        self.window = slot.window

    def noise_density(self, ebn0_db: Number) -> Number:
        """Eb is the energy of all users' data at their antenna ports, over all their payloads."""
        power = sum(float(np.linalg.norm(user.precoder)) ** 2 for user in self.slot.users)
        return 10 ** (-ebn0_db / 10) * power * self.symbols / sum(self.payloads)

    def draw(self, random: FrameRandom) -> tuple[Tensor, Tensor, None]:
        bits = random.bits(Stream.BITS, len(self.payloads), self.info_bits)
        for user, length in enumerate(self.payloads):
            bits[:, user, length:] = False
        return bits, self.code.encode(bits), None

    def encode_again(self, bits: Tensor, transmission: int) -> Tensor:
        return SlotCode(self.slot.users, self.versions[transmission]).encode(bits)

    def modulate(self, coded: Tensor, dtype: torch.dtype) -> Tensor:
        symbols = super().modulate(coded, dtype)
        gains = gains_of(self.code.schemes, self.code.largest, symbols.real)
        return symbols * gains.unsqueeze(-1)
