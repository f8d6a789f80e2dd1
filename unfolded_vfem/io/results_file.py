"""results.csv: written for people and spreadsheets, and read back after they have saved it."""

import csv
import io
import math
import os
import re
from collections.abc import Sequence
from itertools import count
from pathlib import Path

from ..simulation.measures import RATES, THROUGHPUT, columns_of
from ..simulation.rows import COLUMNS, GROUPS, OPTIONAL_RATES, Row, of_equal_length, row_of
from ..simulation.statistics import frame_error_rate
from ..support.files import written_whole
from ..support.text import read_text

_REQUIRED = [name for name in Row._fields if name not in Row._field_defaults]
_TEXT = ("curve", "experiment", "panel", "style", "swept", "key")
_COUNTS = tuple(name for counted in RATES.values() for name in counted)
_WHOLE = ("iteration", "format", "weights", *THROUGHPUT, *_COUNTS)
_FORMULA = re.compile(r"'*[=+\-@\t\r]")


def cell_text(value: str | float) -> str:
    if isinstance(value, str):
        return "'" + value if _FORMULA.match(value) else value  # spreadsheets then keep it as text
    if not math.isfinite(value):
        return ""
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def write_results(path: Path, rows: Sequence[Row]) -> None:
    with written_whole(path) as scratch, open(scratch, "w", encoding="utf-8", newline="") as file:
        present = {*Row._fields, *(name for row in rows for name in row._fields)}
        header = [name for name in COLUMNS if name in present]
        lines = [[cell_text(getattr(row, name, "")) for name in header] for row in rows]
        csv.writer(file, lineterminator="\n").writerows([header, *lines])


def set_aside(path: Path, keys: set[str]) -> Path | None:
    """Rename a results file that has points other than `keys`, or is no results file at all.

    Its plots go with it.
    """
    try:
        if not path.exists() or {row.key for row in read_results(path)} <= keys:
            return None
    except ValueError:
        pass
    suffixes = (".csv", ".png", ".pdf")
    names = (path.with_name(f"{path.stem}.{n}.csv") for n in count(1))
    kept = next(name for name in names if not any(name.with_suffix(s).exists() for s in suffixes))
    for suffix in suffixes:
        if path.with_suffix(suffix).exists():
            path.with_suffix(suffix).rename(kept.with_suffix(suffix))
    return kept


def _number(cell: str, is_whole: bool) -> float:
    text = re.sub(r"[\s']", "", cell).replace("\N{MINUS SIGN}", "-")
    if is_whole and re.fullmatch(r"[1-9][0-9]{0,2}([,.][0-9]{3})+", text):
        return int(re.sub(r"\D", "", text))
    if "," in text and "." in text:  # the later one is the decimal mark
        text = text.replace("," if text.rfind(",") < text.rfind(".") else ".", "")
    value = float(text.removesuffix("%").replace(",", ".")) / (100 if text.endswith("%") else 1)
    if math.isinf(value) or (is_whole and not (value >= 0 and value == int(value))):
        raise ValueError
    return int(value) if is_whole else value


def _value(name: str, cell: str) -> str | float:
    text = cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell
    if name in _TEXT:
        return text if name in ("curve", "experiment", "panel") else text.lower()
    try:
        return _number(text, name in _WHOLE)
    except ValueError:
        if name == "x":
            return text
        raise ValueError(
            f"{name} is {cell[:40]!r}, which is no {'count' if name in _WHOLE else 'number'}"
        ) from None


def _with_exact_rate(row: Row, metric: str) -> Row:
    trials, errors = RATES[metric]
    if not row.trials(metric):
        raise ValueError(f"it has no {trials}")
    value = getattr(row, errors) / row.trials(metric)
    rate = row.rate(metric)
    if not 0 <= rate.low * 0.99 <= value <= rate.high * 1.01 <= 1.01:
        raise ValueError(f"{metric}_low and {metric}_high do not enclose {errors} / {trials}")
    return row_of(row._asdict() | {metric: value})


def _row(header: list[str], cells: list[str]) -> Row:
    if any(cells[len(header) :]):
        raise ValueError(f"it has {len(cells)} cells, and the header {len(header)}")
    pairs = zip(header, cells, strict=False)
    given = {name: cell for name, cell in pairs if name in COLUMNS and cell}
    rates = [x for x in OPTIONAL_RATES if RATES[x].trials in given and RATES[x].errors in header]
    more = [name for metric in rates for name in columns_of(metric)]
    # In an older file, a column of one of these names is one that the user has added.
    has_slots = set(THROUGHPUT) <= set(header)
    for group in GROUPS:
        has_own_rule = group in (("snr_db",), *map(columns_of, OPTIONAL_RATES))
        if set(group) <= set(header) and given.keys() & set(group) and not has_own_rule:
            more += group
    is_by_snr = given.get("swept", "").lower() != "ebn0_db"
    if "snr_db" in given and ("ser" in rates or has_slots or is_by_snr):
        more.append("snr_db")
    given = {name: cell for name, cell in given.items() if name in (*Row._fields, *more)}
    for name in [*_REQUIRED, *(["format"] if "format" in header else []), *more]:
        if name not in given:
            raise ValueError(f"{name} is missing; is the file cut short?")
    row = row_of({name: _value(name, cell) for name, cell in given.items()})
    if row.format != Row._field_defaults["format"]:
        raise ValueError(f"it has format {row.format}; this release reads format 1")
    if not (row.bit_errors <= row.bits > 0 and row.frame_errors <= row.frames > 0):
        raise ValueError("it has more errors than bits or frames, or none of those")
    ber = row.bit_errors / row.bits
    if (
        not 0 <= row.ber_low <= ber * 1.01
        or not ber * 0.99 <= row.ber_high <= 1
        or not row.ber_high
    ):
        raise ValueError(
            "ber_low and ber_high do not enclose the BER; did a spreadsheet round them?"
        )
    # Spreadsheets round rates to what they show, and leave counts alone.
    fer = frame_error_rate(row.frame_errors, row.frames)
    row = row._replace(ber=ber, fer=fer.value, fer_low=fer.low, fer_high=fer.high)
    for metric in rates:
        row = _with_exact_rate(row, metric)
    return row if "x" in given else row._replace(x=row.ebn0_db)


def read_results(path: str | os.PathLike[str]) -> list[Row]:
    """The rows of a results file, or of a folder's results.csv, as named tuples of its columns.

    Examples:
        >>> import unfolded_vfem as vfem
        >>> from unfolded_vfem.plot import read_results
        >>> rows = vfem.simulate_ber(ebn0_db=[2], frames=4, out="run")
        >>> read_results("run") == rows
        True
    """
    path = Path(path) / "results.csv" if Path(path).is_dir() else Path(path)
    lines = read_text(path).split("\n")
    start = next(
        (
            n
            for n, line in enumerate(lines)
            if re.search(r"ebn0[ _-]db.*ber|ber.*ebn0[ _-]db", line.lower())
        ),
        None,
    )
    if start is None:
        raise ValueError(f"{path} is no results file: it has no header with ebn0_db and ber")
    delimiter = max(",;\t|", key=lines[start].count)
    reader = csv.reader(
        io.StringIO("\n".join(lines[start:])), delimiter=delimiter, skipinitialspace=True
    )
    try:
        header = [re.sub(r"[ -]", "_", name.strip().lower()) for name in next(reader)]
        if missing := [name for name in _REQUIRED if name not in header]:
            raise ValueError(f"the header lacks {', '.join(missing)}")
        records = ([cell.strip() for cell in record] for record in reader)
        filled = (cells for cells in records if any(cells) and not _is_header(cells))
        return of_equal_length(_row(header, cells) for cells in filled)
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}, line {start + reader.line_num}: {error}") from None


def _is_header(cells: list[str]) -> bool:
    """Files that were joined repeat theirs."""
    return {"ebn0_db", "ber"} <= {cell.lower() for cell in cells}


def as_read(row: Row) -> Row:
    """A row as it comes back from a file."""
    header = list(dict.fromkeys((*row._fields, *THROUGHPUT)))
    return _row(header, [cell_text(value).strip() for value in row])
