"""The types of a row of results.

Programs unpack a `Row`, so it never grows. A row with more columns has a type of its own, with the
fields of `Row` and then those of some groups of columns.
"""

import math
from collections import namedtuple
from collections.abc import Mapping
from functools import cache
from typing import Any, NamedTuple, cast

from .measures import OPTIONAL_MEASURES, RATES
from .statistics import Interval

Place = float | str  # the swept setting's value


class Row(NamedTuple):
    """A line of results.csv; docs/file-formats.md describes the columns."""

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
        if not hasattr(self, metric):
            raise ValueError(f"{self.curve!r} has no {_HOW_TO_COUNT[metric]}")
        return Interval(*(getattr(self, metric + end) for end in ("", "_low", "_high")))


_HOW_TO_COUNT = {
    "bler": "block error rate; simulate it with --target-bler RATE or bler=True, into a new folder",
    "ser": "symbol error rate; simulate it with --ser, or ser=True",
}
OPTIONAL_RATES = tuple(_HOW_TO_COUNT)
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
    kind.__reduce__ = lambda row: (row_of, (row._asdict(),))  # pickle cannot find it by its name
    return kind


def row_of(columns: Mapping[str, Any]) -> Row:
    """With each group whose first column holds a number."""
    row = Row(**{name: value for name, value in columns.items() if name in Row._fields})
    groups = [group for group in GROUPS if not math.isnan(columns.get(group[0], math.nan))]
    more = tuple(name for group in groups for name in group)
    return _row_type(more)(*row, *(columns[name] for name in more))


BlockRow = _row_type(GROUPS[0])
