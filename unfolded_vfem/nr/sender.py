"""A user's amplifier, as the receiver sees it: from the layers of the allocation to its layers."""

import copy
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..channel.modulation import modulate
from ..channel.records import Distortion
from ..estimation.moments import power
from ..estimation.pilots.expansion import deviation
from ..kernels.precision import full_precision
from ..kernels.random.op import FrameRandom
from ..link.stages.amplifier import Amplifier
from ..link.stages.chain import Passage, StageChain, place_of, stage_values
from .linear_gain import LinearGain
from .pusch import PUSCH
from .slot import slot_of
from .transmitter import SlotTransmitter

_PAIRS = 2  # of opposite draws from a posterior
_PROBED_SYMBOLS = 8192  # at least, of which the linear gain is measured
_SIGNIFICANCE = 20.0  # times the variance that distortion leaves in a term
_LEAST_GAIN = 1e-6


def listed_stages(
    users: Sequence[PUSCH], stages: Sequence[nn.Module | None] | None
) -> nn.ModuleList:
    """The argument `amplifiers` of a receiver, checked."""
    stages = [None] * len(users) if stages is None else stages
    if not isinstance(stages, list | tuple | nn.ModuleList) or len(stages) != len(users):
        raise ValueError(
            f"amplifiers must be a list with an entry for each of the {len(users)} users: a "
            "sender's stage, or None"
        )
    for stage in stages:
        if not (stage is None or isinstance(stage, nn.Module)):
            raise TypeError(f"each of amplifiers must be an nn.Module or None, got {stage!r}")
        if stage is not None and (place := place_of(stage)) != "sender":
            raise ValueError(
                f"amplifiers takes stages whose place is 'sender'; that of "
                f"{type(stage).__name__} is {place!r}"
            )
    own_stages(users, stages)  # refuses the ports of another user
    return nn.ModuleList(stages)  # type: ignore[arg-type]


def own_stages(
    users: Sequence[PUSCH], stages: Iterable[nn.Module | None]
) -> list[nn.Module | None]:
    """Each for its user's antenna ports alone. An amplifier counts `ports` over all users."""
    own = []
    first = 0
    for number, (user, stage) in enumerate(zip(users, stages, strict=True)):
        count = user.antenna_ports or user.layers
        if isinstance(stage, Amplifier) and stage.ports is not None:
            ports = tuple(port - first for port in stage.ports if 0 <= port - first < count)
            if not ports:
                raise ValueError(
                    f"the amplifier of user {number} has the ports {list(stage.ports)}, but that "
                    f"user's are {list(range(first, first + count))}: they count over all users"
                )
            stage = copy.copy(stage)
            stage.ports = ports
        own.append(stage)
        first += count
    return own


def held_values(user: PUSCH, stage: nn.Module) -> int:
    """An upper estimate of the numbers that the draws through a stage hold for one slot."""
    elements = len(user.precoder) * slot_of(user).grid.mask.numel()
    return stage_values(stage, 2 * _PAIRS * elements)


class _Output(NamedTuple):
    """Of a stage, on the allocation's rectangle."""

    layers: Tensor  # [B, L, S, F]
    stray: Tensor  # the power of its ports that lies along no layer, [B, 1, S, 1]


class Sender:
    """It splits the stage's output into `gain` (s + d), for the layers' grid s.

    The gain is linear and smooth over the band, so a channel estimate includes it. The distortion
    d is what is uncorrelated with s. All draws are fixed, so calls repeat exactly.

    Args:
        pilots: the user's in this slot, [L, S, F]. Their precision and device are the results'.

    Attributes:
        gain: [L, 1, F].
        blind: the moments of d while nothing is known of the data, [1, L, S, F].
    """

    def __init__(self, user: PUSCH, stage: nn.Module, pilots: Tensor) -> None:
        slot = slot_of(user)
        transmitter = SlotTransmitter(slot, [0])
        self.grid = slot.grid
        self.pilots = pilots
        self.is_data = ~slot.grid.mask.to(pilots.device)
        self.precoder = transmitter.precoder
        self.chain = StageChain(
            [stage], transmitter, self.grid, antennas=1, is_complex=True, signal_power=1.0
        )
        pairs = max(_PAIRS, math.ceil(_PROBED_SYMBOLS / 2 / self.grid.data_symbols))
        bits = FrameRandom(0, 0, pairs, pilots.device).bits(0, user.layers, user.code.coded_bits)
        points = modulate(bits.to(pilots.real.dtype), user.code.modulation)
        self.draws = torch.cat([points[:_PAIRS], -points[:_PAIRS]])
        probes = self._placed(torch.cat([points, -points]))
        output = self._amplified(probes)
        self.gain = self._fitted_gain(probes, output.layers)
        mean, variance = self._moments(probes, output, len(probes))
        # All OFDM symbols with data are alike, so their mean is the better estimate.
        usual = (variance * self.is_data).sum((2, 3), keepdim=True) / self.grid.data_symbols
        self.blind = Distortion(mean, usual.expand(mean.shape))

    def output(self, layers: Tensor) -> Tensor:
        """s + d, for the layers' grids s, [B, L, S, F]."""
        return self._without_gain(self._amplified(layers).layers)

    def distortion(self, mean: Tensor, variance: Tensor) -> Distortion:
        """The moments of d, [B, L, S, F], for independent data symbols of these, [B, L, T]."""
        symbols = mean.unsqueeze(1) + deviation(variance).unsqueeze(1) * self.draws
        layers = self._placed(symbols.flatten(0, 1))
        return self._moments(layers, self._amplified(layers), len(self.draws))

    def through(self, change: Callable[[Tensor], Tensor], layers: Tensor) -> Tensor:
        """As `output`, with `change` in the stage's place. It may add leading axes."""
        levels = self.chain.port_powers.sqrt().view(-1, 1, 1).to(layers.real)
        ports = change(self.precoder.to_ports(layers) / levels.where(levels > 0, 1)) * levels
        return self._without_gain(self._to_layers(ports))

    def curve(self, envelopes: Tensor) -> Tensor:
        """One port's output over the gain, for a tone of each of these envelopes, [E]."""
        width = self.grid.subcarriers
        levels = self.chain.port_powers.sqrt().to(self.pilots)
        tones = self.pilots.new_zeros(len(envelopes), len(levels), *self.is_data.shape)
        tones[..., width // 2] = (envelopes.to(levels).outer(levels) * width**0.5).unsqueeze(-1)
        port = int(levels.abs().argmax())
        output = self._at_sender(tones)[:, port, 0, width // 2]
        return output / (levels[port] * width**0.5 * self.gain[0, 0, width // 2])

    def _at_sender(self, ports: Tensor) -> Tensor:
        random = FrameRandom(0, 0, len(ports), ports.device)
        return self.chain.at_sender(
            ports, Passage(random, random, ports.real.new_zeros(len(ports)))
        )

    def _to_layers(self, ports: Tensor) -> Tensor:
        """The layers [..., L, S, F] that come nearest to the ports' grids."""
        if self.precoder.matrix is None:
            return ports
        inverse = torch.linalg.pinv(self.precoder.matrix).to(ports)
        with full_precision(ports.device):
            return (inverse @ ports.flatten(-2)).unflatten(-1, ports.shape[-2:])

    def _placed(self, symbols: Tensor) -> Tensor:
        return self.grid.place(symbols).where(self.is_data, self.pilots)

    def _amplified(self, layers: Tensor) -> _Output:
        ports = self._at_sender(self.precoder.to_ports(layers))
        own = self._to_layers(ports)
        if self.precoder.matrix is None:
            return _Output(own, layers.real.new_zeros(len(layers), 1, 1, 1))
        stray = power(ports - self.precoder.to_ports(own)).sum(1, keepdim=True)
        return _Output(own, stray.mean(-1, keepdim=True) / power(self.precoder.matrix).sum().item())

    def _fitted_gain(self, sent: Tensor, output: Tensor) -> Tensor:
        """A ripple by chance would not fit the channel's prior, so small terms are dropped."""
        frames = sent, output, self.is_data.to(sent.real).expand(sent.shape)
        sent, output, weights = (each.transpose(0, 1).flatten(1, 2)[None] for each in frames)
        fit = LinearGain.fit(sent, output, weights)
        rest = (weights * power(output - fit.values() * sent)).mean((2, 3), keepdim=True)
        return fit.above(_SIGNIFICANCE * rest).values()[0]

    def _without_gain(self, values: Tensor) -> Tensor:
        return values * (self.gain.conj() / power(self.gain).clamp(min=_LEAST_GAIN**2))

    def _moments(self, sent: Tensor, output: _Output, draws: int) -> Distortion:
        """Over each frame's `draws`. Distortion spreads over a whole OFDM symbol."""
        added = (self._without_gain(output.layers) - sent).unflatten(0, (-1, draws))
        mean = added.mean(1)
        variance = power(added - mean.unsqueeze(1)).mean((1, 4)).unsqueeze(-1)
        stray = output.stray.unflatten(0, (-1, draws)).mean(1)
        gain = power(self.gain).mean().clamp(min=_LEAST_GAIN**2)
        return Distortion(mean, (variance + stray / gain).expand(mean.shape))


def senders_of(
    users: Sequence[PUSCH], stages: Sequence[nn.Module | None], pilots: Tensor
) -> list[Sender | None]:
    """For the users of one allocation, with all their layers' `pilots`, [K, S, F]."""
    by_user = zip(users, stages, pilots.split([user.layers for user in users]), strict=True)
    return [None if stage is None else Sender(user, stage, own) for user, stage, own in by_user]
