"""A parity-check matrix made of shifted identity blocks."""

from typing import Any, NamedTuple

import numpy as np

from ...support.limits import MAX_CODE_BITS, MAX_CODE_ONES


class BlockMatrix(NamedTuple):
    """Row i of the block (column c, shift s) has its one at c Z + (i + s) mod Z."""

    lifting: int  # Z; one for a matrix without structure
    columns: int  # of blocks
    rows: tuple[tuple[int, ...], ...]  # for each block row, c Z + s of its blocks
    unsent: tuple[int, ...] = ()  # block columns that are punctured

    def checks(self) -> list[list[int]]:
        """The columns of each row's ones."""
        size = self.lifting
        turns = np.arange(self.lifting)[:, None]
        blocks = (np.array(row, int) for row in self.rows)
        return [check for x in blocks for check in (x // size * size + (x + turns) % size).tolist()]


def check_size(rows: int, columns: int, ones: int = 0) -> None:
    if max(rows, columns) > MAX_CODE_BITS or ones > MAX_CODE_ONES:
        size = f"{rows} by {columns}"
        if ones:
            size += f" with {ones} ones"
        raise ValueError(
            f"the matrix is {size}; the limits are {MAX_CODE_BITS} rows and columns, and "
            f"{MAX_CODE_ONES} ones"
        )


def checked(matrix: BlockMatrix) -> BlockMatrix:
    """Without its empty rows."""
    size = matrix.lifting
    rows = tuple(row for row in matrix.rows if row)
    if size < 1 or not rows:
        raise ValueError("the matrix has no check")
    check_size(len(rows) * size, matrix.columns * size, sum(map(len, rows)) * size)
    for index, row in enumerate(rows):
        columns = {entry // size for entry in row}
        if len(columns) < len(row) or min(columns) < 0 or max(columns) >= matrix.columns:
            raise ValueError(f"row {index + 1} names a column twice, or one that does not exist")
    if not set(matrix.unsent) < set(range(matrix.columns)):
        raise ValueError("the punctured columns must be some, and not all, of the matrix's")
    return matrix._replace(rows=rows)


def from_array(array: Any) -> BlockMatrix:
    """From a dense or sparse tensor, a SciPy matrix, an array or lists, of 0 and 1."""
    from scipy import sparse  # it takes a while to import

    array = array if hasattr(array, "shape") else np.asarray(array)
    if len(array.shape) != 2:
        raise ValueError(
            f"a parity-check matrix is [checks, bits], got the shape {list(array.shape)}"
        )
    check_size(*array.shape)
    if hasattr(array, "to_sparse_coo"):
        entries = array.detach().cpu().to_sparse_coo().coalesce()
        array = (
            entries.values().double().numpy(),
            tuple(entries.indices().numpy()),
            tuple(array.shape),
        )
        array = sparse.coo_array(array[:2], shape=array[2])
    table = sparse.csr_array(array, dtype=float, copy=True)
    table.sum_duplicates()
    table.eliminate_zeros()
    check_size(table.shape[0], table.shape[1], table.nnz)
    if (table.data != 1).any():
        raise ValueError(
            f"a parity-check matrix holds 0 and 1, got {table.data[table.data != 1][0]:g}; for a "
            "base matrix of shifts, write a .qc file"
        )
    rows = np.split(table.indices, table.indptr[1:-1])
    return BlockMatrix(1, table.shape[1], tuple(tuple(row.tolist()) for row in rows))
