"""Whether decoded frames bear out the model that they were decoded with. It needs no sent bits."""

import math
from collections import defaultdict

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..channel.modulation import Modulation
from ..estimation.base import soft_symbols
from ..estimation.moments import expected_signal, power, signal_variance
from ..receiver.state import ReceiverState

_STRETCH = 1024
_CAUSES = (
    "check the code (generators and their order, --inverted, --puncture, --termination), the "
    "labels (--modulation 16qam-802.11), the interleaver, where frames start (--offset), and the "
    "phase (--estimate gain+phase)"
)


class Fit:
    """Sums over the frames that it is shown. Each frame counts alike, whatever its scale."""

    def __init__(self, scheme: Modulation, *, knows_noise: bool, is_stream: bool = False) -> None:
        self.is_stream = is_stream
        self.scheme = scheme
        self.knows_noise = knows_noise
        self.sums: dict[str, float] = defaultdict(float)

    def _add(self, **values: Tensor | float) -> None:
        for name, value in values.items():
            self.sums[name] += float(torch.as_tensor(value).double().nan_to_num().sum())

    def add(self, state: ReceiverState) -> None:
        seen = state.observation
        symbols = soft_symbols(self.scheme, state.posterior, seen.received.dtype)
        signal = expected_signal(seen, symbols.mean)
        count = seen.received[0].numel()
        residual = seen.received - signal
        spread = signal_variance(seen, symbols.variance) / count
        level = power(seen.received).mean((1, 2)).clamp(min=torch.finfo(spread.dtype).tiny)
        explained = power(signal).mean((1, 2)) + spread
        noise = seen.sample_noise().mean((1, 2))
        self._add(
            frames=len(level),
            samples=len(level) * count,
            signal=explained / level,
            residual=(power(residual).mean((1, 2)) + spread) / level,
            noise=noise / level,
            offset=power(residual.mean(2)).mean(1) / level,
            mean=power(seen.received.mean(2)).mean(1) / level,
            times=len(level) * seen.received.shape[2],
        )
        if seen.has_memory and seen.tail and (length := seen.response.shape[-1] - 1):
            self._add(tail=power(residual[..., -length:]).mean((1, 2)) / noise)
        # If both sides' LLRs mean what they say, E t = E t^2 for the product t of their soft bits.
        product = (state.message / 2).tanh() * (state.decoded / 2).tanh()
        assert state.info is not None
        self._add(agreement=product, confidence=product.square())
        if self.is_stream:
            self._add_stretches(product)
        self._add(bits=state.info.numel(), errors=torch.sigmoid(-state.info.abs()))

    def _add_stretches(self, product: Tensor) -> None:
        """Count those that agree less than half as well as their LLRs claim, beyond chance."""
        stretches = pad(product, (0, -product.shape[-1] % _STRETCH)).unflatten(-1, (-1, _STRETCH))
        confidence = stretches.square().sum(-1)
        contradicts = (stretches.sum(-1) < confidence / 2) & (confidence > 100)
        self._add(stretches=confidence.numel(), contradicting=contradicts)

    def _mean(self, name: str) -> float:
        return self.sums[name] / self.sums["frames"]

    def snr_db(self) -> float:
        """The signal's power over the residual's, for each sample."""
        return 10 * math.log10(max(self.sums["signal"], 1e-30) / max(self.sums["residual"], 1e-30))

    def estimated_ber(self) -> float:
        return self.sums["errors"] / self.sums["bits"]

    def doubts(self, *, knows_gain: bool, fits_prior: bool = True) -> list[str]:
        """What contradicts the model, each with its likely cause."""
        found = [
            self._constant_offset(knows_gain=knows_gain),
            self._wrong_power() if knows_gain else None,
            self._wrong_tail(),
            self._chance() if fits_prior else None,  # or it would blame the code
            self._wrong_stretches(),
        ]
        return [doubt for doubt in found if doubt is not None]

    def _constant_offset(self, *, knows_gain: bool) -> str | None:
        chance = 12 / self._mean("times")  # far above what noise leaves of a frame's mean
        # A message of zeros has a mean too. Only a known gain and sure bits tell the two apart.
        is_unsure = not knows_gain or self.estimated_ber() > 0.01
        if knows_gain and self._mean("offset") > max(0.05, chance * self._mean("residual")):
            offset = self._mean("offset")
        elif is_unsure and self._mean("mean") > max(0.3, chance):
            offset = self._mean("mean")
        else:
            return None
        return (
            f"a constant offset holds {min(1, offset):.0%} of the samples' power. Subtract it; "
            "for offset bytes use --format ru8 or cu8, and turn hard bits into 1 - 2 * bits"
        )

    def _wrong_power(self) -> str | None:
        expected = self._mean("signal") + (self._mean("noise") if self.knows_noise else 0)
        slack = 2 + 8 / math.sqrt(self.sums["samples"])
        least = 1 / slack if self.knows_noise else 1 / (5 * slack)
        if least <= expected <= slack:
            return None
        stated = "channel and noise" if self.knows_noise else "signal"
        return (
            f"the samples' power is {1 / max(expected, 1e-30):.3g} times that of the stated "
            f"{stated}. If the gain is unknown, pass --estimate gain"
        )

    def _wrong_tail(self) -> str | None:
        if self._mean("tail") <= 1 + 12 / math.sqrt(self.sums["frames"]):
            return None
        return "the last samples do not fit the tail of the taps. If it is cut off, pass --no-tail"

    def _wrong_stretches(self) -> str | None:
        if not self.sums["contradicting"]:
            return None
        return (
            f"{self.sums['contradicting']:.0f} of the stream's {self.sums['stretches']:.0f} "
            f"stretches of {_STRETCH} coded bits contradict the code. They may hold no signal. If "
            "bursts start on different symbols of a pair or of the puncturing period, pass --align"
        )

    def _chance(self) -> str | None:
        confidence = self.sums["confidence"]
        if confidence > 5 and self.sums["agreement"] < confidence / 2:
            cause = "the samples contradict the code"
        elif self.estimated_ber() > 0.3:
            cause = "the signal may be too weak"
        else:
            return None
        return f"the result may be no better than chance: {cause}; {_CAUSES}"
