"""One user's configuration, and its transmitter."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, MISSING, dataclass, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ..channel.modulation import modulate
from ..coding.ldpc.nr import standard_base_graph
from ..kernels.precision import full_precision
from . import dmrs, waveform
from .precoding import codebooks
from .segmentation import Segmentation
from .sionna_config import fields_of, like_sionna
from .sizes import MCS, MCS_TABLES, MOST_ELEMENTS, payload_size, reference_size
from .transport import TransportBlock
from .validation import check_fields

if TYPE_CHECKING:
    from sionna.phy.nr import PUSCHConfig


def _plain(value: object) -> object:
    """Python's own numbers for NumPy's and torch's, and tuples for lists."""
    value = value.tolist() if hasattr(value, "tolist") else value
    return tuple(map(_plain, value)) if isinstance(value, list | tuple | range) else value


@dataclass(frozen=True, repr=False)
class PUSCH:
    """What one user sends in a slot of 5G NR. docs/pusch.md explains every field.

    It never changes; `dataclasses.replace` makes a changed copy.

    Args:
        prbs: the number of resource blocks from `first_prb` on, or a list of their indices.
        mcs: the index in `mcs_table`, which is 1 (to 64-QAM), 2 (256-QAM) or 3 (low rates).

    >>> user = PUSCH(prbs=25, mcs=16)
    >>> user.payload_bits, user.modulation
    (9224, '16qam')
    >>> user.transmit(torch.zeros(3, user.payload_bits)).shape
    torch.Size([3, 1, 14, 300])
    """

    prbs: int | Sequence[int]
    mcs: int
    _: KW_ONLY
    mcs_table: int = 1
    layers: int = 1
    antenna_ports: int | None = None
    tpmi: int | None = None
    rnti: int = 1
    scrambling_id: int | None = None

    first_prb: int = 0
    first_symbol: int = 0
    symbols: int | None = None
    mapping: str = "A"

    dmrs_ports: Sequence[int] | None = None
    dmrs_type: int = 1
    dmrs_length: int = 1
    dmrs_position: int = 2
    dmrs_additional: int = 1
    cdm_groups: int = 2
    dmrs_id: int | None = None
    n_scid: int = 0

    subcarrier_spacing: float = 30e3
    cyclic_prefix: str = "normal"
    carrier_prbs: int | None = None
    carrier_start: int = 0
    cell_id: int = 1
    slot: int = 0

    overhead: int = 0
    limited_buffer: bool | int = False
    fixed_payload: int | None = None
    base_graph: int | None = None

    # These are not supported. They are here so that asking for one says so.
    transform_precoding: bool = False
    ptrs: bool = False
    uci: bool = False
    frequency_hopping: bool = False

    def __post_init__(self) -> None:
        for name, value in vars(self).copy().items():
            object.__setattr__(self, name, _plain(value))
        if isinstance(self.dmrs_ports, int):
            object.__setattr__(self, "dmrs_ports", (self.dmrs_ports,))
        check_fields(self)

    @classmethod
    def from_sionna(cls, config: "PUSCHConfig") -> "PUSCH":
        """The user that sends what Sionna does for a `sionna.phy.nr.PUSCHConfig`."""
        return like_sionna(cls(**fields_of(config)), config.tb_size)

    @property
    def allocated_prbs(self) -> Sequence[int]:
        if isinstance(self.prbs, int):
            return range(self.first_prb, self.first_prb + self.prbs)
        return sorted(self.first_prb + index for index in self.prbs)

    @property
    def subcarriers(self) -> int:
        """F, of the whole carrier."""
        return dmrs.PRB * (self.carrier_prbs or self.allocated_prbs[-1] + 1)

    @property
    def slot_symbols(self) -> int:
        return 14 if self.cyclic_prefix == "normal" else 12

    @property
    def slot_duration(self) -> float:
        """In seconds."""
        return 15 / self.subcarrier_spacing

    @property
    def symbol_range(self) -> range:
        stop = self.slot_symbols if self.symbols is None else self.first_symbol + self.symbols
        return range(self.first_symbol, stop)

    @property
    def ports(self) -> Sequence[int]:
        """The DMRS port of each layer."""
        return range(self.layers) if self.dmrs_ports is None else self.dmrs_ports

    @property
    def precoder(self) -> np.ndarray:
        """[antenna ports, layers]."""
        if self.tpmi is None:
            return np.eye(self.layers, dtype=complex)
        return codebooks()[self.layers, self.antenna_ports or self.layers][self.tpmi].copy()

    @property
    def _mcs(self) -> MCS:
        return MCS_TABLES[self.mcs_table][self.mcs]

    @property
    def modulation(self) -> str:
        return self._mcs.modulation

    @property
    def target_rate(self) -> float:
        return float(self._mcs.rate)

    @property
    def payload_bits(self) -> int:
        """The transport block's size."""
        return self.code.info_bits

    @cached_property
    def code(self) -> TransportBlock:
        """Its `encode(bits, rv=0)` gives each layer's scrambled bits, [B, layers, n]."""
        prbs = len(self.allocated_prbs)
        elements = int(dmrs.data_mask(self).sum())
        counted = min(MOST_ELEMENTS, elements // prbs - self.overhead) * prbs
        payload = self.fixed_payload or payload_size(counted * self.layers, self._mcs)
        graph = self.base_graph or standard_base_graph(payload, self.target_rate)
        identity = self.cell_id if self.scrambling_id is None else self.scrambling_id
        return TransportBlock(
            segmentation=Segmentation(payload, graph),
            bits_per_symbol=self._mcs.bits_per_symbol,
            layers=self.layers,
            symbols=elements,
            scrambling_seed=(self.rnti << 15) + identity,
            reference_bits=self._reference_bits(),
        )

    def _reference_bits(self) -> int | None:
        if self.limited_buffer is True:
            return reference_size(self.subcarriers // dmrs.PRB, len(self.precoder), self.mcs_table)
        return self.limited_buffer or None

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
        symbols = modulate(self.code.encode(bits, rv), self.modulation)
        places = torch.from_numpy(np.flatnonzero(dmrs.data_mask(self))).to(symbols.device)
        pilots = torch.from_numpy(dmrs.pilots(self)).to(symbols).flatten(1)
        layers = pilots.expand(*symbols.shape[:-1], -1).index_copy(-1, places, symbols)
        with full_precision(symbols.device):
            sent = torch.from_numpy(self.precoder).to(symbols) @ layers
        return sent.unflatten(-1, (self.slot_symbols, self.subcarriers))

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
    ) -> Tensor:
        """OFDM demodulation of one slot's `samples` [..., T], the reverse of `to_samples`.

        Args:
            backoff: each FFT starts so many samples inside the cyclic prefix, for early signals.
        """
        return waveform.Timing(self, fft_size, carrier_frequency).demodulate(samples, backoff)

    def __repr__(self) -> str:
        return f"PUSCH({', '.join(f'{name}={value!r}' for name, value in self.changed().items())})"
