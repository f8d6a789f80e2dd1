"""The one path of a signal, from the users' symbols to the receiver's samples.

symbols -> sender's stages -> channel -> air's stages -> + noise -> receiver's stages
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..channel.grid import OFDMGrid
from ..channel.model import transmit
from ..channel.preamble import Preamble
from ..channel.records import Offsets
from .draws import Stream
from .stages.base import by_frame
from .stages.chain import Passage, StageChain
from .stages.offsets import RadioOffsets
from .transmitter import Transmitter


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
    stages: StageChain

    def received(self, symbols: Tensor, of_ports: Tensor, passage: Passage) -> Arrival:
        """The layers' `symbols` [B, K, T] through the antenna ports' channels."""
        precoder = self.transmitter.precoder
        sent = symbols if self.layout is None else self.layout.place(symbols)
        response = precoder.layers_channel(of_ports)
        arrival = self._arrival(sent, response, precoder.layer_owners, passage)
        signal = arrival.signal
        if "sender" in self.stages.places:  # the precoder is then no longer a part of the channel
            distorted = self.stages.at_sender(precoder.to_ports(sent), passage)
            signal = self._arrival(distorted, of_ports, precoder.port_owners, passage).signal
        noise = passage.random.normal(Stream.NOISE, *signal.shape[1:], dtype=signal.dtype)
        noise = noise * by_frame(passage.noise_var.sqrt(), noise)
        return arrival._replace(signal=self.stages.after_channel(signal, noise, passage))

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
