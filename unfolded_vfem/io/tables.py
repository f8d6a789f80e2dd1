"""Tables of numbers in CSV or plain text, as spreadsheets, MATLAB and NumPy save them."""

import csv
import re
from pathlib import Path

from ..simulation.values import number
from .text import read_text

_COMMA_DECIMAL = re.compile(r"[+-]?[0-9]+,[0-9]+([eE][+-]?[0-9]+)?")
_SPACED_COMPLEX = re.compile(r"(?<=[0-9]) ([+-]) (?=[0-9.,]+(?:[eE][+-]?[0-9]+)?[ij])")  # 1 + 2i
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


def read_table(path: Path, is_vector: bool = False, are_whole: bool = False) -> Table:
    """The rows of numbers below any title and header. Blank rows and columns are dropped."""
    text = _SPACED_COMPLEX.sub(r"\1", read_text(path, only_numbers_matter=True))
    stripped = [
        re.sub(r"[#%]\s.*|^\s*[#%].*|[\[\]]", "", line).rstrip() for line in text.split("\n")
    ]
    numbered = [(n, line) for n, line in enumerate(stripped, 1) if line.strip(' \t;,|"')]
    start = next((i for i, (_, line) in enumerate(numbered) if _is_numeric(line)), None)
    if start is None:
        raise ValueError(f"{path} has no row of only numbers; remove any column of labels")
    numbered, rows, line_number = numbered[start:], [], numbered[start][0]
    try:
        lines = [
            line.rstrip(";")
            if re.search(r"\d[ ,]+[-\d].*;$", line) and line.count(";") == 1
            else line
            for _, line in numbered
        ]
        delimiter = _delimiter(lines, is_vector, are_whole)
        cells = [split_line(line, delimiter) for line in lines]
        used = sorted({i for row in cells for i, cell in enumerate(row) if cell})
        for (line_number, _), row in zip(numbered, cells, strict=True):  # noqa: B007
            filled = [row[i] for i in used if i < len(row) and row[i]]
            if len(filled) < len(used):
                raise ValueError(f"expected {len(used)} numbers, got {len(filled)}")
            rows.append([_cell(cell, are_whole) for cell in filled])
    except ValueError as error:
        raise ValueError(f"{path}, line {line_number}: {error}") from None
    return rows


def _cell(cell: str, is_whole: bool) -> float | complex:
    if is_whole and re.fullmatch(r"[1-9][0-9]{0,2}([,' ][0-9]{3})+", cell):
        return float(re.sub(r"\D", "", cell))
    return number(cell.replace(",", "."))
