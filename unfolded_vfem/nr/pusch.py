"""One user's configuration, and its transmitter."""

import warnings
from dataclasses import MISSING, dataclass, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ..channel.grid import PRB
from ..channel.modulation import modulate
from ..channel.spreading import Spreading
from ..coding.ldpc.nr import standard_base_graph
from ..kernels.precision import full_precision
from . import dmrs, waveform
from .doubts import doubts_about
from .fields import Fields
from .segmentation import Segmentation
from .sionna_config import fields_of, sionnas_graph, warn_of_other_block
from .sizes import MOST_ELEMENTS, payload_size, reference_size
from .spellings import usual_value
from .transport import TransportBlock
from .validation import check_block, check_fields

if TYPE_CHECKING:
    from sionna.phy.nr import PUSCHConfig


@dataclass(frozen=True, repr=False)
class PUSCH(Fields):
    """What one user sends in a slot of 5G NR, by 3GPP TS 38.211, 38.212 and 38.214.

    It never changes; `dataclasses.replace` makes a changed copy. A value that the standard does not
    allow gets an error that names its field. PT-RS, UCI, frequency hopping and Release 16's own
    DMRS for pi/2-BPSK are not supported.

    Args:
        prbs: the number of resource blocks, or a list of their indices.
        mcs: the index in `mcs_table`. The last indices name only a retransmission's modulation,
            and need `fixed_payload`.
        mcs_table: 1 (to 64-QAM), 2 (256-QAM) or 3 (low rates).
        layers: up to 4.
        antenna_ports: 2 or 4, for a precoder.
        tpmi: that precoder's index in the codebook. Without one, each layer has its own port.
        rnti: the user's identity, which chooses the scrambling of the data.
        scrambling_id: chooses it too; by default `cell_id`.
        first_prb: where `prbs` start in the carrier.
        first_symbol: where the allocation starts in the slot.
        symbols: its length; by default the rest of the slot.
        mapping: "A", or "B", whose DMRS starts with the allocation.
        dmrs_ports: one for each layer; by default 0, 1 and so on.
        dmrs_type: 1 or 2.
        dmrs_length: 1 or 2, for single or double symbols.
        dmrs_position: the first DMRS symbol of mapping A.
        dmrs_additional: up to 3 further positions. The defaults give the symbols 2 and 11.
        cdm_groups: the DMRS's groups of subcarriers that carry no data. The other groups do.
        dmrs_id: chooses the DMRS's sequence; by default `cell_id`.
        n_scid: 0 or 1, which chooses it too.
        dmrs_hopping: with transform precoding, "group" or "sequence".
        subcarrier_spacing: in Hz.
        cyclic_prefix: "extended" gives slots of 12 symbols at 60 kHz.
        carrier_prbs: the grid's width; by default up to the last allocated resource block.
        carrier_start: the common resource block at which the grid starts.
        cell_id: the cell's identity.
        slot: the slot's number in the radio frame.
        overhead: the standard's xOverhead, which shortens the payload.
        limited_buffer: True derives the buffer's size from the next two fields and the MCS table,
            and warns where their defaults are doubtful. A number is TBS_LBRM itself.
        bwp_prbs: the widest bandwidth part; by default the carrier.
        max_rank: the largest rank; by default the number of antenna ports.
        fixed_payload: for a retransmission on another allocation or MCS, the first one's size.
        base_graph: for the same, the first one's base graph.
        transform_precoding: DFT-s-OFDM, with one layer and its own DMRS and MCS tables. The number
            of resource blocks must have no prime factor over 5.
        pi2_bpsk: with transform precoding, pi/2-BPSK for the lowest MCS.

    Examples:
        >>> import torch, unfolded_vfem as vfem
        >>> user = vfem.PUSCH(prbs=25, mcs=16)
        >>> user.payload_bits, user.modulation
        (9224, '16qam')
        >>> user.transmit(torch.zeros(3, user.payload_bits)).shape
        torch.Size([3, 1, 14, 300])
    """

    def __post_init__(self) -> None:
        for name, value in vars(self).copy().items():
            if value is not getattr(Fields, name, MISSING):  # a default has the usual spelling
                object.__setattr__(self, name, usual_value(name, value))
        check_fields(self)
        check_block(self, self.code)
        for doubt in doubts_about(self, self.code):
            warnings.warn(doubt, stacklevel=1)

    @classmethod
    def from_sionna(cls, config: "PUSCHConfig") -> "PUSCH":
        """The user that sends what Sionna does for a `sionna.phy.nr.PUSCHConfig`.

        Sionna's grid has only the allocated symbols; `PUSCHReceiver` takes that too. Its DMRS
        ignores where the bandwidth part starts, so for a real carrier set `carrier_start` yourself.
        Near the borders of the standard's rules, as for MCS 9 on a few PRBs, Sionna 2.2 takes
        another base graph or payload size. This method then follows Sionna, and warns.
        """
        standard = user = cls(**fields_of(config))
        if config.tb_size != user.payload_bits:  # it rounds the bits down before it quantises them
            user = replace(user, fixed_payload=config.tb_size)
        if (graph := sionnas_graph(user.code)) != user.code.segmentation.base_graph:
            user = replace(user, base_graph=graph)
        if user is not standard:
            warn_of_other_block(user.code.segmentation, standard.code.segmentation)
        return user

    @property
    def payload_bits(self) -> int:
        """The transport block's size."""
        return self.code.info_bits

    @property
    def target_rate(self) -> float:
        """That of the MCS. If that names only the modulation, the payload's on this allocation."""
        if self.mcs_row.rate is not None:
            return float(self.mcs_row.rate)
        assert self.fixed_payload is not None
        elements = dmrs.data_elements(self)
        return self.fixed_payload / (elements * self.layers * self.mcs_row.bits_per_symbol)

    @cached_property
    def code(self) -> TransportBlock:
        """Its `encode(bits, rv=0)` gives each layer's scrambled bits, [B, layers, n]."""
        prbs = len(self.allocated_prbs)
        elements = dmrs.data_elements(self)
        counted = min(MOST_ELEMENTS, elements // prbs - self.overhead) * prbs
        payload = self.fixed_payload or payload_size(counted * self.layers, self.mcs_row)
        graph = self.base_graph or standard_base_graph(payload, self.target_rate)
        identity = self.cell_id if self.scrambling_id is None else self.scrambling_id
        return TransportBlock(
            segmentation=Segmentation(payload, graph),
            bits_per_symbol=self.mcs_row.bits_per_symbol,
            layers=self.layers,
            symbols=elements,
            scrambling_seed=(self.rnti << 15) + identity,
            reference_bits=self._reference_bits(),
        )

    def _reference_bits(self) -> int | None:
        if self.limited_buffer is not True:
            return self.limited_buffer or None
        prbs = self.bwp_prbs or self.carrier_prbs or self.allocated_prbs[-1] + 1
        return reference_size(prbs, self.max_rank or len(self.precoder), self.mcs_table)

    def changed(self) -> dict[str, object]:
        """The fields that are off their defaults."""
        values = {field: getattr(self, field.name) for field in fields(self)}
        return {f.name: x for f, x in values.items() if f.default is MISSING or x != f.default}

    def in_slot(self, slot: int | None) -> "PUSCH":
        """The same user in another slot of the radio frame, whose pilots differ."""
        return self if slot is None or slot == self.slot else replace(self, slot=slot)

    def transmit(self, bits: Tensor, rv: int = 0) -> Tensor:
        """Payloads [B, payload_bits] to the grid of each antenna port, [B, ports, 14, F].

        `rv` is the redundancy version. Float64 bits give double precision.
        """
        layers = self.on_layers(bits, rv).flatten(-2)
        with full_precision(layers.device):
            sent = torch.from_numpy(self.precoder).to(layers) @ layers
        return sent.unflatten(-1, (self.slot_symbols, self.subcarriers))

    def on_layers(self, bits: Tensor, rv: int = 0) -> Tensor:
        """The same before the precoder, [B, layers, 14, F]."""
        symbols = modulate(self.code.encode(bits, rv), self.code.modulation)
        if self.transform_precoding:
            symbols = Spreading(PRB * len(self.allocated_prbs), (True,)).spread(symbols)
        places = torch.from_numpy(np.flatnonzero(dmrs.data_mask(self))).to(symbols.device)
        pilots = torch.from_numpy(dmrs.pilots(self)).to(symbols).flatten(1)
        layers = pilots.expand(*symbols.shape[:-1], -1).index_copy(-1, places, symbols)
        return layers.unflatten(-1, (self.slot_symbols, self.subcarriers))

    def to_samples(
        self, grid: Tensor, fft_size: int | None = None, *, carrier_frequency: float = 0.0
    ) -> Tensor:
        """OFDM modulation of the slot [..., 14, F], with its cyclic prefixes, to [..., T].

        The sample rate is `fft_size` times the subcarrier spacing. The transform keeps the energy.

        Args:
            fft_size: a multiple of 128; by default the least power of two that F fills to 85 %.
            carrier_frequency: in Hz. Radios restart the carrier's phase in each symbol.
        """
        return waveform.Timing(self, fft_size, carrier_frequency).modulate(grid)

    def to_grid(
        self,
        samples: Tensor,
        fft_size: int | None = None,
        *,
        carrier_frequency: float = 0.0,
        backoff: int = 0,
        carrier_offset: float = 0.0,
    ) -> Tensor:
        """OFDM demodulation of one slot's `samples` [..., T], the reverse of `to_samples`.

        Args:
            backoff: each FFT starts so many samples inside the cyclic prefix, for early signals.
            carrier_offset: in Hz, as a report gives it. It is removed before the FFT.
        """
        timing = waveform.Timing(self, fft_size, carrier_frequency)
        return timing.demodulate(samples, backoff, carrier_offset)

    def __repr__(self) -> str:
        return f"PUSCH({', '.join(f'{name}={value!r}' for name, value in self.changed().items())})"
