"""What the passes over one allocation need to cancel the distortion of its users' amplifiers."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ..channel.grid import OFDMGrid, at_places
from ..channel.observation import Observation
from ..channel.records import Distortion
from ..estimation.base import SoftSymbols
from ..estimation.moments import power
from ..estimation.pilots.distorted import heard_on_pilots
from .sender import senders_of
from .slot import Slot

_LEAST_VARIANCE = 1e-12


class Canceller:
    """For the frames that are `seen`, of users who each have one of the `stages` or None.

    Attributes:
        blind: the distortion while nothing is known of the data, [1, K, S, F].
    """

    def __init__(self, slot: Slot, stages: Sequence[nn.Module | None], seen: Observation) -> None:
        if not isinstance(seen.layout, OFDMGrid):
            raise ValueError("amplifiers need an observation that comes from an OFDMGrid")
        self.seen = seen
        self.grid = seen.layout
        self.layers = [user.layers for user in slot.users]
        self.senders = senders_of(slot.users, stages, self.grid.pilots.to(seen.received))
        self.blind = self._joined([None if x is None else x.blind for x in self.senders], 1)

    @property
    def pilots_depend_on_data(self) -> bool:
        """Whether a channel is estimated from a DMRS that shares an OFDM symbol with data."""
        rows = self.grid.pilot_places // self.grid.subcarriers
        return not (self.seen.knows_channel or self.grid.mask[rows].all())

    def prepared(self, distortion: Distortion) -> Observation:
        """With the gains in a known channel. Or else, with the DMRS freed of this distortion."""
        seen = self.seen
        assert seen.pilots is not None
        if seen.knows_channel:
            return seen.replace(response=seen.response * self._gains())
        heard = heard_on_pilots(self.grid, seen.pilots.received, distortion.mean)
        return seen.replace(pilots=seen.pilots._replace(received=seen.pilots.received - heard))

    def on_grid(self, symbols: SoftSymbols) -> Distortion:
        """[B, K, S, F], for these moments of the constellations' points."""
        means = symbols.mean.split(self.layers, 1)
        variances = symbols.variance.split(self.layers, 1)
        by_user = [
            None if sender is None else sender.distortion(mean, variance)
            for sender, mean, variance in zip(self.senders, means, variances, strict=True)
        ]
        return self._joined(by_user, len(symbols.mean))

    def of_data(self, distortion: Distortion) -> Distortion:
        """From the grid to the data's places."""
        return Distortion._make(at_places(x.flatten(-2), self.grid.data_places) for x in distortion)

    def distortion(self, symbols: SoftSymbols, last: Distortion) -> Distortion:
        """On the data's places, for `symbols` that were detected with the `last` one.

        As far as they are uncertain, they have taken up that one's error. So the change counts as
        variance too. Otherwise the M step would take it for an interferer.
        """
        mean, variance = self.of_data(self.on_grid(symbols))
        doubt = self._by_symbol(symbols.variance)
        share = doubt / (doubt + last.variance).clamp(min=_LEAST_VARIANCE)
        return Distortion(mean, variance + share * self._by_symbol(power(mean - last.mean)))

    def _by_symbol(self, values: Tensor) -> Tensor:
        """Values on the data's places, [B, K, T], averaged over each OFDM symbol."""
        counts = self.grid.mask.logical_not().sum(1).clamp(min=1).to(values)
        means = self.grid.spread(values).sum(-1) / counts
        return at_places(means, self.grid.data_places // self.grid.subcarriers)

    def _joined(self, by_user: Sequence[Distortion | None], frames: int) -> Distortion:
        def nothing(layers: int) -> Distortion:
            zeros = self.seen.received.new_zeros(()).expand(frames, layers, *self.grid.mask.shape)
            return Distortion(zeros, zeros.real)

        filled = [own or nothing(layers) for own, layers in zip(by_user, self.layers, strict=True)]
        return Distortion._make(torch.cat(field, 1) for field in zip(*filled, strict=True))

    def _gains(self) -> Tensor:
        """[K, T]."""
        one = self.seen.received.new_ones(1, 1, self.grid.subcarriers)
        gains = [
            one.expand(layers, -1, -1) if sender is None else sender.gain
            for sender, layers in zip(self.senders, self.layers, strict=True)
        ]
        return at_places(torch.cat(gains)[:, 0], self.grid.data_places % self.grid.subcarriers)
