"""An OFDM uplink and two iterative receivers, all built from Sionna's blocks."""

from typing import Any

import numpy as np
import torch
from sionna.phy import mapping, mimo, ofdm
from sionna.phy.fec import ldpc
from torch import Tensor

PASSES = 3
ITERATIONS = 12


class Transmitters:
    """Each user sends one 5G LDPC codeword of 16-QAM in a slot of 14 symbols of 48 subcarriers."""

    def __init__(self, users: int, info_bits: int, pilot_symbols: list[int]) -> None:
        pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": pilot_symbols}
        self.grid = ofdm.ResourceGrid(14, 48, 30e3, num_tx=users, **pilots)
        self.users = users
        self.info_bits = info_bits
        symbols = int(self.grid.num_data_symbols)
        self.encoder = ldpc.LDPC5GEncoder(info_bits, 4 * symbols, num_bits_per_symbol=4)
        self.chain = self.encoder, mapping.Mapper("qam", 4), ofdm.ResourceGridMapper(self.grid)
        self.info_a_symbol = info_bits / symbols

    def send(self, channels: Tensor, ebn0_db: float, seed: int) -> tuple[Tensor, Tensor, float]:
        """Through `channels` [B, N, K, S, F]: bits [B, K, k], Sionna's y, the noise variance."""
        generator = torch.Generator().manual_seed(seed)
        bits = torch.randint(2, (len(channels), self.users, self.info_bits), generator=generator)
        signal = bits.float().unsqueeze(2)
        for block in self.chain:
            signal = block(signal)
        y = torch.einsum("bnksf,bkosf->bonsf", channels, signal)
        noise_var = 10 ** (-ebn0_db / 10) / self.info_a_symbol
        noise = torch.randn(y.shape, dtype=y.dtype, generator=generator)
        return bits.bool(), y + noise_var**0.5 * noise, noise_var


def _covariance(channels: Tensor, axis: int) -> Tensor:
    rows = channels.movedim(axis, 0).flatten(1)
    return rows @ rows.mH / rows.shape[1]


class SionnaReceiver:
    """Three passes of MMSE detection with cancellation, and of 12 flooding iterations.

    Without `samples` it is that of Sionna's tutorial on iterative detection: least squares, linear
    interpolation, max-log demapping and min-sum. With channel samples it is the strongest that
    these blocks give: LMMSE over time, frequency and antennas, exact demapping and sum-product.
    """

    def __init__(self, link: Transmitters, samples: Tensor | None = None) -> None:
        self.estimator: Any = ofdm.LSChannelEstimator(link.grid, interpolation_type="lin")
        demapping, rule = ("maxlog", "minsum") if samples is None else ("app", "boxplus")
        if samples is not None:
            covariances = (_covariance(samples, axis) for axis in (3, 4, 1))
            self.estimator = ofdm.LMMSEChannelEstimator(link.grid, *covariances, order="f-t-s")
        shared = {
            "output": "bit",
            "demapping_method": demapping,
            "resource_grid": link.grid,
            "stream_management": mimo.StreamManagement(np.ones((1, link.users)), 1),
            "constellation_type": "qam",
            "num_bits_per_symbol": 4,
        }
        self.linear = ofdm.LinearDetector("lmmse", **shared)
        self.cancelling = ofdm.MMSEPICDetector(num_iter=1, **shared)
        self.decoders = [
            ldpc.LDPC5GDecoder(
                link.encoder,
                cn_update=rule,
                num_iter=ITERATIONS,
                hard_out=False,
                return_infobits=index == PASSES - 1,
                return_state=True,
            )
            for index in range(PASSES)
        ]

    def __call__(self, y: Tensor, noise_var: float) -> Tensor:
        """The bits, [B, K, k]."""
        noise = torch.tensor(noise_var)
        channel, error = self.estimator(y, noise)
        beliefs = messages = None
        for decoder in self.decoders:
            if beliefs is None:
                llr = self.linear(y, channel, error, noise)
            else:
                llr = self.cancelling(y, channel, beliefs, error, noise)
            beliefs, messages = decoder(llr, msg_v2c=messages)
        return beliefs.squeeze(2) > 0  # type: ignore[union-attr]
