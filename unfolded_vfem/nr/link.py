"""A simulated uplink of 5G slots."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy import linalg
from torch import Tensor

from ..channel.nesting import gains_of
from ..channel.observation import Observation
from ..channel.records import Offsets, map_tensors
from ..kernels.random.op import FrameRandom
from ..link.channel_model import ChannelModel
from ..link.frames import Frames
from ..link.link import Conditions, Number
from ..link.offsets import OffsetModel
from ..link.pilot_link import PilotLink
from ..link.transmitter import BITS, Transmitter
from .slot import Slot
from .slot_code import SlotCode


class SlotTransmitter(Transmitter):
    """Each user sends a transport block, in the redundancy version `rv`."""

    code: SlotCode

    def __init__(self, slot: Slot, rv: int) -> None:
        code = SlotCode(slot, rv)
        super().__init__(
            code,
            slot.largest_modulation,
            users=len(slot.owners),
            info_bits=code.info_bits,
            order=None,
            shuffles=False,
        )
        self.payloads = [user.payload_bits for user in slot.users]

    def draw(self, random: FrameRandom) -> tuple[Tensor, Tensor, None]:
        bits = random.bits(BITS, len(self.payloads), self.info_bits)
        for user, length in enumerate(self.payloads):
            bits[:, user, length:] = False
        return bits, self.code.encode(bits), None

    def modulate(self, coded: Tensor, dtype: torch.dtype) -> Tensor:
        symbols = super().modulate(coded, dtype)
        gains = gains_of(self.code.schemes, self.code.largest, symbols.real)
        return symbols * gains.unsqueeze(-1)


class Precoded(ChannelModel):
    """The layers' channels, from a `model` of the users' antenna ports."""

    is_complex = varies = True

    def __init__(self, model: ChannelModel, slot: Slot) -> None:
        super().__init__(len(slot.owners), model.chips)
        self.model = model
        self.slot = slot
        self.digest = model.digest
        self.precoder = torch.from_numpy(linalg.block_diag(*(x.precoder for x in slot.users)))

    def for_purpose(self, purpose: str) -> "Precoded":
        return Precoded(self.model.for_purpose(purpose), self.slot)

    def later(self, transmission: int) -> "Precoded":
        return Precoded(self.model.later(transmission), self.slot)

    def user_energies(self) -> Tensor:
        return self.model.user_energies() @ self.precoder.abs().square()

    def draw(self, random: FrameRandom, dtype: torch.dtype, symbols: int) -> Tensor:
        ports = self.model.draw(random, dtype, symbols)
        layers = self.precoder.to(ports).mT @ ports.flatten(-2)
        return layers.unflatten(-1, ports.shape[-2:])


class PUSCHLink(PilotLink):
    """Its frames are first transmissions. Their `bits` [B, U, k] end in zeros for shorter payloads.

    Eb/N0 is the energy of all users' data at their antenna ports, over all their payloads.
    """

    transmitter: SlotTransmitter

    def __init__(
        self,
        slot: Slot,
        channel: Precoded,
        conditions: Conditions,
        *,
        redundancy_versions: Sequence[int],
        tells_channel: bool,
        offsets: OffsetModel | None,
    ) -> None:
        self.slot = slot
        self.redundancy_versions = tuple(redundancy_versions)
        transmitter = SlotTransmitter(slot, redundancy_versions[0])
        super().__init__(
            transmitter,
            channel,
            conditions,
            slot.grid,
            tells_channel=tells_channel,
            offsets=offsets,
        )

    def check_first_version(self, purpose: str) -> None:
        """For a `purpose` that runs a receiver's layers by hand, which then assume version 0."""
        if self.redundancy_versions[0] != 0:
            raise ValueError(f"{purpose} needs redundancy_versions to start with 0")

    def noise_var(self, ebn0_db: Number) -> Number:
        power = sum(float(np.linalg.norm(user.precoder)) ** 2 for user in self.slot.users)
        return 10 ** (-ebn0_db / 10) * power * self.symbols / sum(self.transmitter.payloads)

    def drawn_offsets(self, model: OffsetModel, random: FrameRandom) -> Offsets:
        """A user's layers share theirs."""
        drawn = super().drawn_offsets(model, random)
        return map_tensors(lambda values: values[:, self.slot.owners], drawn)

    def retransmission(self, frames: Frames, first: int, transmission: int) -> Observation:
        """The blocks of `frames_at(first, ...)` once more, in a later slot of the same channels."""
        code = SlotCode(self.slot, self.redundancy_versions[transmission])
        return self.sent_later(code.encode(frames.bits), first, transmission)
