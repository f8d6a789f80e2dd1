"""The types of a row of results.

Programs unpack a `Row`, so it never grows. A row with more columns has a type of its own, with the
fields of `Row` and then those of some groups of columns.
"""

import math
from collections import defaultdict, namedtuple
from collections.abc import Iterable, Mapping
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple, cast

from .measures import OPTIONAL_MEASURES, RATES
from .statistics import Interval

if TYPE_CHECKING:
    from pandas import DataFrame

Place = float | str  # the swept setting's value


class Row(NamedTuple):
    """A line of results.csv; docs/reference/file-formats.md describes the columns."""

    curve: str
    ebn0_db: float
    iteration: int
    frames: int
    bits: int
    bit_errors: int
    frame_errors: int
    ber: float
    ber_low: float
    ber_high: float
    fer: float = math.nan
    fer_low: float = math.nan
    fer_high: float = math.nan
    free_energy: float = math.nan
    noise_error: float = math.nan
    channel_error: float = math.nan
    experiment: str = ""
    panel: str = ""
    style: str = "last"
    swept: str = "ebn0_db"
    x: Place = math.nan
    key: str = ""
    format: int = 1

    def trials(self, metric: str) -> int:
        return getattr(self, RATES[metric].trials)

    def rate(self, metric: str) -> Interval:
        if not has(self, metric):
            raise ValueError(f"{self.curve!r} has no {_HOW_TO_COUNT[metric]}")
        return Interval(*(getattr(self, metric + end) for end in ("", "_low", "_high")))


def has(row: Row, column: str) -> bool:
    """Whether a number was measured for it."""
    return not math.isnan(getattr(row, column, math.nan))


_HOW_TO_COUNT = {
    "bler": "block error rate; simulate it with --target-bler RATE or bler=True, into a new folder",
    "ser": "symbol error rate; simulate it with --ser, or ser=True",
    "information": "mutual information; simulate it with --information, or information=True",
}
OPTIONAL_RATES = ("bler", "ser")
GROUPS = tuple(each.columns for each in OPTIONAL_MEASURES)
COLUMNS = (*Row._fields, *(name for group in GROUPS for name in group))


@cache
def _row_type(more: tuple[str, ...]) -> Any:
    if not more:
        return Row
    name = "BlockRow" if more == GROUPS[0] else "WideRow"
    kind = cast(Any, namedtuple)(name, (*Row._fields, *more))
    kind.trials = Row.trials
    kind.rate = Row.rate
    kind.__reduce__ = lambda row: (_widened, (row._asdict(), more))  # pickle cannot find its name
    return kind


def _widened(columns: Mapping[str, Any], more: tuple[str, ...]) -> Row:
    """Users' pickles of rows call this, so its name and arguments must stay."""
    row = Row(**{name: value for name, value in columns.items() if name in Row._fields})
    return _row_type(more)(*row, *(columns.get(name, math.nan) for name in more))


def row_of(columns: Mapping[str, Any]) -> Row:
    """With each group whose first column holds a number."""
    groups = [group for group in GROUPS if not math.isnan(columns.get(group[0], math.nan))]
    return _widened(columns, tuple(name for group in groups for name in group))


def of_equal_length(rows: Iterable[Row]) -> list[Row]:
    """Those of one experiment get the same columns, as pandas needs. The new cells are NaN."""
    rows = list(rows)
    present: dict[str, set[str]] = defaultdict(set)
    for row in rows:
        present[row.experiment].update(row._fields)
    optional = COLUMNS[len(Row._fields) :]
    more = {key: tuple(x for x in optional if x in names) for key, names in present.items()}
    return [_widened(row._asdict(), more[row.experiment]) for row in rows]


def listed_rows(rows: "Iterable[Row] | DataFrame") -> list[Row]:
    """Of what a user hands over."""
    if hasattr(rows, "to_dict"):
        return [row_of(record) for record in rows.to_dict("records")]
    return list(rows)


BlockRow = _row_type(GROUPS[0])
