"""The evaluation link of NVIDIA's neural receiver (github.com/NVlabs/neural_rx), made by Sionna."""

from typing import NamedTuple

import sionna.phy
import torch
from scipy.constants import speed_of_light
from sionna.phy import channel, nr
from sionna.phy.channel.tr38901 import TDL
from sionna.phy.utils import ebnodb2no
from torch import Tensor

CARRIER_FREQUENCY = 2.14e9
ANTENNAS = 4


class Sender(NamedTuple):
    dmrs_port: int
    profile: str
    delay_spread: float
    max_doppler: float  # each slot draws its own, from zero to this


SENDERS = Sender(0, "B100", 100e-9, 400), Sender(2, "C300", 300e-9, 100)


class Slots(NamedTuple):
    bits: Tensor  # [B, U, payload]
    received: Tensor  # [B, N, 14, F]
    noise_var: float
    channel: Tensor  # of the layers, [B, N, U, 14, F]


def config_of(sender: Sender, prbs: int) -> nr.PUSCHConfig:
    return nr.PUSCHConfig(
        nr.CarrierConfig(subcarrier_spacing=30, n_size_grid=prbs),
        nr.PUSCHDMRSConfig(
            additional_position=1, dmrs_port_set=[sender.dmrs_port], n_id=[1, 1], n_scid=1
        ),
        nr.TBConfig(channel_type="PUSCH", mcs_index=14, n_id=1),
        num_antenna_ports=2,
        precoding="codebook",
        tpmi=2,
    )


class NvidiaLink:
    """Two users send one precoded layer of 16-QAM each, at the rate 553 / 1024."""

    def __init__(self, prbs: int = 132) -> None:
        self.configs = [config_of(sender, prbs) for sender in SENDERS]
        self.transmitter = nr.PUSCHTransmitter(self.configs)
        self.grid = self.transmitter.resource_grid
        self.fading = [self._fading(sender) for sender in SENDERS]

    def _fading(self, sender: Sender) -> channel.GenerateOFDMChannel:
        model = TDL(
            sender.profile,
            sender.delay_spread,
            CARRIER_FREQUENCY,
            max_speed=sender.max_doppler / CARRIER_FREQUENCY * speed_of_light,
            num_rx_ant=ANTENNAS,
            num_tx_ant=2,
        )
        return channel.GenerateOFDMChannel(model, self.grid)

    def slots(self, count: int, ebn0_db: float, seed: int) -> Slots:
        """The Eb/N0 is NVIDIA's, which counts the pilots' energy."""
        sionna.phy.config.seed = seed
        sent, bits = self.transmitter(count)
        of_ports = torch.cat([draw(count)[:, 0] for draw in self.fading], 2)
        clean = torch.einsum("bnupsf,bupsf->bnsf", of_ports, sent)
        block = self.configs[0].tb
        rate = float(block.target_coderate)
        noise_var = float(ebnodb2no(ebn0_db, int(block.num_bits_per_symbol), rate, self.grid))
        generator = torch.Generator().manual_seed(seed + 1)
        noise = torch.randn(clean.shape, dtype=clean.dtype, generator=generator)
        precoder = torch.as_tensor(self.configs[0].precoding_matrix[:, 0]).to(clean.dtype)
        of_layers = (of_ports * precoder.view(-1, 1, 1)).sum(3)
        return Slots(bits.bool(), clean + noise_var**0.5 * noise, noise_var, of_layers)

    def sionnas_receiver(self) -> nr.PUSCHReceiver:
        """NVIDIA's baseline: least squares, LMMSE detection and 20 flooding iterations."""
        return nr.PUSCHReceiver(self.transmitter)

    def sionnas_boxplus_receiver(self) -> nr.PUSCHReceiver:
        """The same with the check rule "boxplus" in place of "boxplus-phi"."""
        config = self.configs[0]
        encoder = nr.TBEncoder(
            target_tb_size=config.tb_size,
            num_coded_bits=config.num_coded_bits,
            target_coderate=float(config.tb.target_coderate),
            num_bits_per_symbol=int(config.tb.num_bits_per_symbol),
            n_rnti=[each.n_rnti for each in self.configs],
            n_id=[each.tb.n_id for each in self.configs],
        )
        decoder = nr.TBDecoder(encoder, num_bp_iter=20, cn_update="boxplus")
        return nr.PUSCHReceiver(self.transmitter, tb_decoder=decoder)
