"""The fields of one user's configuration, and what follows from them without its pilots."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from ..channel.grid import PRB
from .precoding import codebooks
from .sizes import MCS, mcs_rows


@dataclass(frozen=True, repr=False)
class Fields:
    """Those of `PUSCH`, unchecked."""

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
    dmrs_hopping: str | None = None

    subcarrier_spacing: float = 30e3
    cyclic_prefix: str = "normal"
    carrier_prbs: int | None = None
    carrier_start: int = 0
    cell_id: int = 1
    slot: int = 0

    overhead: int = 0
    limited_buffer: bool | int = False
    bwp_prbs: int | None = None
    max_rank: int | None = None
    fixed_payload: int | None = None
    base_graph: int | None = None

    transform_precoding: bool = False
    pi2_bpsk: bool = False

    # These are not supported. They are here so that asking for one says so.
    ptrs: bool = False
    uci: bool = False
    frequency_hopping: bool = False

    @property
    def allocated_prbs(self) -> Sequence[int]:
        if isinstance(self.prbs, int):
            return range(self.first_prb, self.first_prb + self.prbs)
        return sorted(self.first_prb + index for index in self.prbs)

    @property
    def subcarriers(self) -> int:
        """F, of the whole carrier."""
        return PRB * (self.carrier_prbs or self.allocated_prbs[-1] + 1)

    @property
    def slot_symbols(self) -> int:
        return 14 if self.cyclic_prefix == "normal" else 12

    @property
    def slot_duration(self) -> float:
        """In seconds."""
        return 15 / self.subcarrier_spacing

    @property
    def frame_slots(self) -> int:
        """How many a radio frame of 10 ms has."""
        return round(0.01 / self.slot_duration)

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
        books = codebooks(transform_precoding=self.transform_precoding)
        return books[self.layers, self.antenna_ports or self.layers][self.tpmi].copy()

    @property
    def mcs_row(self) -> MCS:
        rows = mcs_rows(
            self.mcs_table, transform_precoding=self.transform_precoding, pi2_bpsk=self.pi2_bpsk
        )
        return rows[self.mcs]

    @property
    def modulation(self) -> str:
        return self.mcs_row.modulation
