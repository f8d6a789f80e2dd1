"""What a fit to some of a slot's symbols needs of its expansion. It is worked out once."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from ...channel.grid import PRB
from .basis_products import BasisProducts
from .expansion import Expansion


class RowTables(NamedTuple):
    """For S symbols of F subcarriers in each of C bands."""

    rows: Tensor | slice
    counted: Tensor  # one on the places whose samples are used, [C, 1, S F]
    basis: Tensor  # [R, S F]
    products: BasisProducts  # of one channel
    blocks: Tensor  # one where a subcarrier is in one of its band's resource blocks, [C, F, P]


def slot_tables(expansion: Expansion, basis: Tensor, products: BasisProducts) -> RowTables:
    bands = expansion.is_used.shape[0]
    width = len(expansion.eigen.vectors[1])
    numbers = np.arange(bands * width).reshape(bands, width) // PRB
    numbers = numbers - numbers[:, :1]
    blocks = expansion.eigen.tensor(np.eye(numbers.max() + 1)[numbers]).real.contiguous()
    one_channel = products.of_one_channel(expansion.rank)
    return RowTables(slice(None), expansion.is_used, basis, one_channel, blocks)


def pilot_tables(slot: RowTables, rows: Tensor, is_pilot: Tensor) -> RowTables:
    def on_rows(values: Tensor) -> Tensor:
        return values.unflatten(-1, (-1, slot.blocks.shape[1]))[..., rows, :].flatten(-2)

    products = slot.products.on_rows(rows)
    return RowTables(rows, on_rows(is_pilot), on_rows(slot.basis), products, slot.blocks)
