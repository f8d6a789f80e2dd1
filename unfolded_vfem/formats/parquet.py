"""Parquet files, read piece by piece through pyarrow, which is an optional dependency."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import pyarrow

_BUFFER_BYTES = 1 << 20


def is_parquet(path: Path) -> bool:
    if path.suffix.lower() in (".parquet", ".pq"):
        return True
    if not path.is_file():
        return False
    with open(path, "rb") as file:
        return file.read(4) == b"PAR1"


class Parquet:
    """Its columns are named in any letter case."""

    def __init__(self, path: Path) -> None:
        try:
            from pyarrow import parquet
        except ImportError:
            raise ImportError(
                f"{path} is a Parquet file, which needs pyarrow: pip install pyarrow, or install "
                "this package with its extra [parquet]"
            ) from None
        path.stat()  # for the usual message, if there is no such file
        self.path = path
        with self._naming_damage():
            self._open = lambda: parquet.ParquetFile(
                path, buffer_size=_BUFFER_BYTES, pre_buffer=False
            )
            with self._open() as file:
                self._names = {name.lower(): name for name in file.schema_arrow.names}
                groups = map(file.metadata.row_group, range(file.num_row_groups))
                self._first_rows = np.cumsum([0, *(group.num_rows for group in groups)])

    def has(self, column: str) -> bool:
        return column.lower() in self._names

    def require(self, columns: Sequence[str], kind: str) -> None:
        for column in columns:
            if not self.has(column):
                raise ValueError(f"{self.path} has no column {column}, so it is no {kind}")

    def numbers(self, columns: Sequence[str]) -> Iterator[dict[str, object]]:
        """Each row's cells. Times are nanoseconds, and an empty cell is None."""
        for batch in self._batches(columns, rows=1024):
            values = [_as_numbers(batch.column(self._names[x.lower()])) for x in columns]
            for row in zip(*values, strict=True):
                yield dict(zip(columns, row, strict=True))

    def arrays(self, column: str, first: int) -> Iterator[np.ndarray | None]:
        """The lists of one column from the row `first` on, counted from zero."""
        group = int(np.searchsorted(self._first_rows, first, "right")) - 1
        batches = self._batches([column], rows=1, first_group=group)
        for row, batch in enumerate(batches, int(self._first_rows[group])):
            if row >= first:
                values = getattr(batch.column(0)[0], "values", None)
                yield None if values is None else values.to_numpy(zero_copy_only=False)

    def _batches(
        self, columns: Sequence[str], *, rows: int, first_group: int = 0
    ) -> Iterator["pyarrow.RecordBatch"]:
        names = [self._names[column.lower()] for column in columns]
        with self._naming_damage(), self._open() as file:
            for group in range(first_group, file.num_row_groups):
                yield from file.iter_batches(rows, [group], names, use_threads=False)

    @contextmanager
    def _naming_damage(self) -> Iterator[None]:
        import pyarrow

        try:
            yield
        except (pyarrow.ArrowException, OSError) as error:
            cause = str(error).splitlines()[0][:150]
            raise ValueError(f"{self.path} is no whole Parquet file ({cause})") from None


def _as_numbers(column: "pyarrow.Array") -> list[object]:
    import pyarrow

    if pyarrow.types.is_timestamp(column.type):
        column = column.cast(pyarrow.timestamp("ns", column.type.tz)).cast("int64")
    return column.to_pylist()
