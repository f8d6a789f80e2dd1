"""An expansion's tables, as the kernels take them."""

from functools import lru_cache
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from ....channel.records import map_tensors
from ....kernels.channel import op, records
from ....kernels.constants import as_table, making_tables
from ..grid_expansion import GridExpansion
from ..misfit import PathLimits

_TABLES = WeakKeyDictionary[GridExpansion, object]()  # they hold addresses, so are never pickled


def _band(expansion: GridExpansion) -> records.Band:
    frequency = expansion.offset_tables.frequency.vectors
    time = expansion.offset_tables.all_rows.time.vectors
    data_count = expansion.grid.data_symbols
    lengths = np.bincount(expansion.eigen.pairs[0])  # each time vector has the strongest ones
    return records.Band(
        bands=expansion.bands,
        symbols=len(time),
        width=len(frequency),
        users=expansion.users,
        rank=expansion.rank,
        times=time.shape[1],
        frequencies=frequency.shape[1],
        products=expansion.products.in_frequency.shape[1],
        data_count=data_count,
        pilot_count=expansion.pilot_count,
        used_count=data_count + expansion.pilot_count,
        sources=expansion.sources,
        is_used=expansion.is_used,
        pilots=expansion.pilots,
        pair_entries=expansion.pair_entries,
        time=time,
        frequency=frequency,
        basis_by_time=expansion.basis_by_time,
        used_products=as_table(lengths * (lengths + 1) // 2),
        in_frequency_rows=expansion.in_frequency_rows,
        **expansion.products._asdict(),
    )


def _pilot_rows(expansion: GridExpansion) -> records.PilotRows:
    rows = expansion.offset_tables.pilot_rows
    return records.PilotRows(
        rows=len(rows.time.vectors),
        numbers=rows.numbers,
        time=rows.time.vectors,
        basis=expansion.pilot_tables.basis,
        counted=expansion.pilot_tables.counted,
        most=expansion.pilot_places.shape[1],
        places=expansion.pilot_places,
        shares=expansion.pilot_shares,
        grams=expansion.pilot_grams,
    )


def _candidates(expansion: GridExpansion) -> records.Candidates:
    own = expansion.offset_tables.candidates
    users, bins, delays = own.profiles.shape
    return records.Candidates(
        carriers=len(own.time_filters),
        time_filters=own.time_filters,
        time_step=float(own.time_step),
        bins=bins,
        delay_bins=own.delay_bins,
        delays=delays,
        profile_step=int(users > 1),
        profiles=own.profiles,
        frequency_step=float(own.frequency_step),
    )


@lru_cache(maxsize=64)
def _transform(width: int, dtype: torch.dtype) -> Tensor:
    return as_table(np.fft.fft(np.eye(width), 2 * width)).to(dtype)


def _paths(expansion: GridExpansion) -> records.Paths:
    limits = PathLimits.of(expansion)
    return records.Paths(
        transform=_transform(expansion.shape[1], expansion.basis.dtype),
        is_full=limits.is_full.to(limits.shares.dtype),
        limits=limits.shares * limits.pilots,
    )


def tables_of(expansion: GridExpansion) -> object:
    """`records.Tables`, which are looked through only once."""
    if expansion not in _TABLES:
        with making_tables():
            parts = (make(expansion) for make in (_band, _pilot_rows, _candidates, _paths))
            tables = map_tensors(Tensor.contiguous, records.Tables._make(parts))
        _TABLES[expansion] = op.prepared(tables)
    return _TABLES[expansion]
