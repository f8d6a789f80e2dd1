"""Links whose receiver has to find the channel from pilots."""

import math

import torch
from torch import Tensor

from ..channel.grid import OFDMGrid
from ..channel.model import transmit
from ..channel.observation import Observation
from ..channel.preamble import Preamble
from ..channel.records import Offsets
from ..kernels.precision import full_precision
from ..kernels.random.op import FrameRandom
from .channel_model import ChannelModel
from .link import NOISE, Conditions, Link
from .offsets import OffsetModel
from .transmitter import Transmitter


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


class PilotLink(Link):
    """The users' powers are part of the channel. Eb/N0 leaves out the pilots' energy."""

    layout: OFDMGrid | Preamble

    def __init__(
        self,
        transmitter: Transmitter,
        channel: ChannelModel,
        conditions: Conditions,
        layout: OFDMGrid | Preamble,
        *,
        tells_channel: bool,
        offsets: OffsetModel | None = None,
    ) -> None:
        super().__init__(transmitter, channel, conditions)
        self.layout = layout
        self.tells_channel = tells_channel
        self.offsets = offsets
        if self.amplitude_error or self.channel_error:
            raise ValueError("amplitude_error and channel_error are for links without pilots")
        if isinstance(layout, OFDMGrid) and layout.data_symbols != self.symbols:
            room = layout.data_symbols * transmitter.bits_a_symbol
            raise ValueError(
                f"the grid holds {room} bits of each user, and the code gives {self.coded_bits}; "
                "change coded_bits, info_bits or codewords"
            )

    def _observed(
        self, symbols: Tensor, noise_var: Tensor, random: FrameRandom, purpose: str
    ) -> tuple[Observation, Observation]:
        response = self.channel.for_purpose(purpose).draw(random, self.dtype, self.symbols)
        return self._through(response, symbols, noise_var, random)

    def sent_later(self, coded: Tensor, first: int, transmission: int) -> Observation:
        """Coded bits [B, K, n] over the channels of `frames_at(first, B)`, as those are later."""
        same = self._random(first, len(coded), coded.device, "evaluation")
        fresh = self._random(first, len(coded), coded.device, f"transmission {transmission}")
        model = self.channel.for_purpose("evaluation").later(transmission)
        with full_precision(coded.device):
            response = model.draw(same, self.dtype, self.symbols)
            symbols = self.transmitter.modulate(coded, self.dtype)
            return self._through(response, symbols, self._noise_vars(fresh, None), fresh)[0]

    def drawn_offsets(self, model: OffsetModel, random: FrameRandom) -> Offsets:
        assert isinstance(self.layout, OFDMGrid)
        return model.draw(random, self.layout, self.dtype.to_real())

    def _through(
        self, response: Tensor, symbols: Tensor, noise_var: Tensor, random: FrameRandom
    ) -> tuple[Observation, Observation]:
        gains = self.amplitudes.to(random.device).view(-1, *[1] * (response.dim() - 3))
        response = response * gains
        sent = self.layout.place(symbols)
        offsets = None
        if not isinstance(self.layout, OFDMGrid):
            clean = transmit(response, sent, self.layout.taps > 1)
        elif self.offsets is None:
            clean = (response * sent.unsqueeze(1)).sum(2)
        else:
            offsets = self.drawn_offsets(self.offsets, random)
            response, clean = self.offsets.apply(offsets, self.layout, response, sent)
        noise = random.normal(NOISE, *clean.shape[1:], dtype=self.dtype)
        received = clean + noise * noise_var.sqrt().view(-1, *[1] * (clean.dim() - 1))
        truth = self.layout.observe(received, noise_var, channel=response).replace(offsets=offsets)
        return truth if self.tells_channel else self.layout.observe(received, noise_var), truth
