"""An allocation's grid without its DMRS sequence, which all allocations of one shape share.

The sequence has unit size and is the same for all layers. Dividing the pilots' samples by it
changes neither the channel nor the noise, and leaves nothing of the PRBs, the cell or the slot.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..channel.grid import PRB, OFDMGrid
from ..channel.observation import Observation
from ..kernels.constants import as_table, making_tables, placed_like
from . import dmrs
from .fields import Fields

_OF_A_SHAPE = (
    "layers",
    "first_symbol",
    "symbols",
    "mapping",
    "dmrs_ports",
    "dmrs_type",
    "dmrs_length",
    "dmrs_position",
    "dmrs_additional",
    "cdm_groups",
    "subcarrier_spacing",
    "cyclic_prefix",
    "transform_precoding",
)


@making_tables()
def grid_of(users: Sequence[Fields], pilots: Sequence[np.ndarray]) -> OFDMGrid:
    """The rectangle that they span, with each one's `pilots` on the carrier, [layers, S, F]."""
    first = users[0]
    rows = slice(first.symbol_range.start, first.symbol_range.stop)
    columns = slice(PRB * first.allocated_prbs[0], PRB * (first.allocated_prbs[-1] + 1))
    return OFDMGrid(
        np.concatenate([own[:, rows, columns] for own in pilots]),
        ~dmrs.data_mask(first)[rows, columns],
        first.subcarrier_spacing,
        symbol_duration=first.slot_duration / first.slot_symbols,
        transform_precoding=[x.transform_precoding for x in users for _ in range(x.layers)],
    )


def _shape_of(user: Fields) -> Fields:
    """With the fields that its bare grid depends on, and from the carrier's first PRB."""
    prbs = user.allocated_prbs
    own = user.prbs if isinstance(user.prbs, int) else tuple(prb - prbs[0] for prb in prbs)
    return Fields(own, 0, **{name: getattr(user, name) for name in _OF_A_SHAPE})


@lru_cache(maxsize=64)
def _shared_grid(shapes: tuple[Fields, ...]) -> tuple[OFDMGrid, np.ndarray]:
    """Also the subcarriers of a resource block that carry a pilot."""
    covers = [dmrs.covers(shape) for shape in shapes]
    grid = grid_of(shapes, list(map(dmrs.in_slot, shapes, covers)))
    return grid, np.flatnonzero(np.concatenate(covers).any((0, 1, 2)))


class BareGrid(NamedTuple):
    grid: OFDMGrid
    undoing: Tensor  # one over the sequence, on the grid's pilot places

    @classmethod
    def of(cls, users: Sequence[Fields]) -> "BareGrid | None":
        """For users who share an allocation. None unless they also share their sequence."""
        first, *others = map(dmrs.sequence, users)
        if not all(np.array_equal(first, other) for other in others):
            return None
        grid, used = _shared_grid(tuple(map(_shape_of, users)))
        return cls(grid, as_table(first[..., used].conj().ravel()))

    def without_sequence(self, seen: Observation) -> Observation:
        """`seen` comes from its grid's `observe`."""
        assert seen.pilots is not None
        samples = seen.pilots.received
        bare = samples * placed_like(self.undoing, samples)
        return seen.replace(pilots=seen.pilots._replace(received=bare))
