"""The one path of a signal, from the users' symbols to the receiver's samples.

symbols -> channel -> + noise
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..channel.grid import OFDMGrid
from ..channel.model import transmit
from ..channel.preamble import Preamble
from ..channel.records import Offsets
from ..kernels.random.op import FrameRandom
from .draws import Stream
from .stages.offsets import RadioOffsets
from .transmitter import Transmitter


class Passage(NamedTuple):
    """One transmission of a batch of frames."""

    random: FrameRandom
    lasting: FrameRandom  # the same in all transmissions of these frames
    noise_var: Tensor  # thermal, [B]


class Arrival(NamedTuple):
    signal: Tensor
    response: Tensor  # with the users' powers and offsets
    offsets: Offsets | None = None


class SignalPath(NamedTuple):
    transmitter: Transmitter
    layout: OFDMGrid | Preamble | None
    amplitudes: Tensor  # of each user
    has_memory: bool
    offsets: RadioOffsets | None

    def received(self, symbols: Tensor, of_ports: Tensor, passage: Passage) -> Arrival:
        """The layers' `symbols` [B, K, T] through the antenna ports' channels."""
        precoder = self.transmitter.precoder
        sent = symbols if self.layout is None else self.layout.place(symbols)
        response = precoder.layers_channel(of_ports)
        arrival = self._arrival(sent, response, precoder.layer_owners, passage)
        signal = arrival.signal
        noise = passage.random.normal(Stream.NOISE, *signal.shape[1:], dtype=signal.dtype)
        noise = noise * passage.noise_var.sqrt().view(-1, *[1] * (noise.dim() - 1))
        return arrival._replace(signal=signal + noise)

    def _arrival(
        self, sent: Tensor, response: Tensor, owners: Sequence[int], passage: Passage
    ) -> Arrival:
        """Of streams that belong to these users, without noise."""
        amplitudes = self.amplitudes[torch.tensor(owners)].to(sent.device)
        response = response * amplitudes.view(-1, *[1] * (response.dim() - 3))
        if not isinstance(self.layout, OFDMGrid):
            return Arrival(transmit(response, sent, self.has_memory), response)
        if self.offsets is None:
            return Arrival((response * sent.unsqueeze(1)).sum(2), response)
        offsets = self.offsets.draw(passage.random, owners, amplitudes.dtype)
        signal, response = self.offsets(sent, response, offsets)
        return Arrival(signal, response, offsets)
