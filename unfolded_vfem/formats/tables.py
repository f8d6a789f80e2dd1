"""Tables of numbers in CSV or plain text, as spreadsheets, MATLAB and NumPy save them."""

import csv
import re
import unicodedata
import warnings
from pathlib import Path
from typing import NamedTuple

from ..support.numbers import number
from ..support.text import read_text

_COMMA_DECIMAL = re.compile(r"[+-]?[0-9]+,[0-9]+([eE][+-]?[0-9]+)?")
_SPACED_COMPLEX = re.compile(r"(?<=[0-9]) ([+-]) (?=[0-9.,]+(?:[eE][+-]?[0-9]+)?[ij])")  # 1 + 2i
_MISSING = re.compile(r"(?i)#(DIV/0!|VALUE!|REF!|NAME\?|NUM!|N/A)|\bn/a\b|^(na|null|none)$")
_UNNAMED_COLUMNS = re.compile(r'(""|)([,;\t])"?0"?(\2"?\d+"?)*')  # as pandas heads a bare matrix
Table = list[list[float | complex]]


def split_line(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return [cell.strip('"') for cell in line.split()]
    try:
        return [
            cell.strip()
            for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        ]
    except csv.Error as error:
        raise ValueError(str(error)) from None


def _is_number(cell: str) -> bool:
    try:
        number(cell.replace(",", "."))
    except ValueError:
        return False
    return True


def _is_numeric(line: str) -> bool:
    """Whether a line is data, not a title or header. NaN counts, so that it is refused."""
    cells = [cell for cell in re.split(r'[\s;|,"]+', line) if cell.strip("+-")]
    numeric = [
        (_is_number(c) and any(map(str.isdigit, c))) or c.lower().lstrip("+-") in ("nan", "inf")
        for c in cells
    ]
    return bool(cells) and (all(numeric) or (numeric[0] and sum(numeric) > len(cells) / 2))


def _delimiter(lines: list[str], is_vector: bool, are_whole: bool) -> str | None:
    text = re.sub(r'"[^"\n]*"', "0", "\n".join(lines))
    for delimiter in ";\t|":
        if any(delimiter in line.strip() for line in text.split("\n")):
            return delimiter
    cells = text.split()
    if "," not in text:
        return None
    if are_whole or not all(
        _COMMA_DECIMAL.fullmatch(cell) or cell.lstrip("+-").isdigit() for cell in cells
    ):
        return ","
    # Now every comma may be a decimal comma. Only one reading fits, unless it is one in each line.
    if (
        len(cells) > len(lines)
        or not all("," in cell for cell in cells)
        or (is_vector and len(lines) > 1)
    ):
        return None
    if any(re.search(r",(0[0-9]|[0-9]{2,})", cell) for cell in cells):
        raise ValueError(
            f"{cells[0]!r} may be one number with a decimal comma, or two; use decimal points, or "
            "semicolons between columns"
        )
    return ","


def _is_spoilt(line: str, following: str, is_below_text: bool) -> bool:
    """Whether the line above the first clean row is data with a bad cell, rather than a header."""
    separator = next((s for s in (";", "\t", "|", ", ", ",") if s in following), None)
    cells = line.split(separator) if len(following.split(separator)) > 1 else [line]
    if len(cells) != len(following.split(separator)):
        return False
    numeric = [_is_numeric(cell) for cell in cells]
    is_mixed = any(numeric) if separator else 2 * sum(numeric) > len(cells)
    ends_in_number = is_below_text and re.search(r"[0-9][.,][0-9]+$", cells[0])
    return bool(is_mixed or ends_in_number or _MISSING.search(line))


def _data_lines(path: Path) -> tuple[str, list[tuple[int, str]]]:
    """The header, and (number, text) of the lines below it, without comments."""
    text = unicodedata.normalize("NFKC", read_text(path, only_numbers_matter=True))
    lines = []
    for line_number, line in enumerate(_SPACED_COMPLEX.sub(r"\1", text).split("\n"), 1):
        if not _MISSING.match(line):
            line = re.sub(r"[#%]\s.*|^\s*[#%].*|[\[\]]", "", line).rstrip()
        if line.count(";") == 1 and re.search(r"\d(, *| +)[-\d].*;$", line):
            line = line[:-1]  # the end of a row in MATLAB
        if line.strip(' \t;,|"'):
            lines.append((line_number, line))
    if not lines:
        raise ValueError(f"{path} is empty")
    start = next((i for i, (_, line) in enumerate(lines) if _is_numeric(line)), None)
    if start is None:
        raise ValueError(f"{path} has no row of only numbers; remove any column of labels")
    if _UNNAMED_COLUMNS.fullmatch(lines[start][1]) and re.match(r"\d", lines[-1][1]):
        start += 1
    elif start and _is_spoilt(lines[start - 1][1], lines[start][1], start > 1):
        start -= 1
    return lines[start - 1][1] if start else "", lines[start:]


def _without_row_numbers(rows: Table, names: list[str], path: Path) -> Table:
    """pandas and R write them first, under an empty name or none."""
    first = [row[0] for row in rows]
    if (
        len(rows[0]) < 2
        or not names
        or not any(first == [*range(i, i + len(rows))] for i in (0, 1))
    ):
        return rows
    is_blank = len(names) == len(rows[0]) and re.fullmatch(r"(?i)|index|unnamed: 0", names[0])
    if is_blank or (len(names) == len(rows[0]) - 1 > 1):
        return [row[1:] for row in rows]
    if len(rows) > 2:
        message = (
            f"{path}: the column {names[0]!r} is read as data; if it numbers the rows, remove it"
        )
        warnings.warn(message, stacklevel=2)
    return rows


class Cells(NamedTuple):
    """A file's numbers as they stand, with any row numbers."""

    path: Path
    names: list[str]  # of the header
    rows: Table
    used: list[int]  # the columns that are not blank
    first_line: int


def read_cells(path: Path, *, is_vector: bool = False, are_whole: bool = False) -> Cells:
    header, numbered = _data_lines(path)
    numbers, lines = zip(*numbered, strict=True)
    rows: Table = []
    try:
        has_index = re.match(r'("")?,', header)
        delimiter = "," if has_index else _delimiter(list(lines), is_vector, are_whole)
        names = split_line(header, delimiter) if header else []
        cells = [split_line(line, delimiter) for line in lines]
        used = sorted({i for row in cells for i, cell in enumerate(row) if cell})
        for row in cells:
            filled = [_cell(row[i], are_whole) for i in used if i < len(row) and row[i]]
            if len(filled) < len(used):
                raise ValueError(f"expected {len(used)} numbers, got {len(filled)}")
            rows.append(filled)
    except ValueError as error:
        raise ValueError(f"{path}, line {numbers[len(rows)]}: {error}") from None
    return Cells(path, names, rows, used, numbers[0])


def column_names(cells: Cells) -> list[str]:
    """Of all columns that hold numbers. They are empty without a header."""
    path, names, _, used, _ = cells
    if len(names) <= used[-1]:  # no header, or a title, or R's without a name for its row numbers
        return [""] * (len(used) - len(names)) + names[: len(used)]
    empty = [name for column, name in enumerate(names) if name and column not in used]
    if len(empty) == 1:  # more are the words of a title
        warnings.warn(f"{path}: the column {empty[0]!r} has no values", stacklevel=2)
    return [names[column] for column in used]


def read_table(path: Path, *, is_vector: bool = False, are_whole: bool = False) -> Table:
    """The rows of numbers below any title and header. Blank rows and columns are dropped."""
    return table_of(read_cells(path, is_vector=is_vector, are_whole=are_whole), are_whole=are_whole)


def table_of(cells: Cells, *, are_whole: bool = False) -> Table:
    """Without any row numbers."""
    path, names, rows, used, first_line = cells
    rows = _without_row_numbers(rows, names, path) if used[0] == 0 else rows
    is_counting = any(rows[0] == list(range(i, i + len(used))) for i in (0, 1))
    if is_counting and len(used) > 2 and len(rows) > 1 and not are_whole:
        raise ValueError(
            f"{path}, line {first_line}: this may be a header of column numbers; remove it, or if "
            "it is data write the matrix in the experiment file"
        )
    return rows


def _cell(cell: str, is_whole: bool) -> float | complex:
    if is_whole and re.fullmatch(r"[1-9][0-9]{0,2}([,' ][0-9]{3})+", cell):
        return float(re.sub(r"\D", "", cell))
    return number(cell.replace(",", "."))
