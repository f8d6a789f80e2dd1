"""Tables with a header, as spreadsheets and scripts save them. They are read row by row."""

import csv
import re
import unicodedata
from collections.abc import Callable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from ..support.text import text_lines

_DELIMITERS = ",;\t|"
_MOST_TITLE_LINES = 50
_GROUPED = re.compile(r"[1-9]\d{0,2}([,.' _])\d{3}(\1\d{3})*([.,]0+)?")
_DECIMAL = re.compile(r"[+-]?\d+([.,]\d*)?(e[+-]?\d{1,2})?")


class Row(NamedTuple):
    number: int  # of its line in the file
    cells: list[str]
    is_cut_off: bool  # the file ends inside it


class Sheet(NamedTuple):
    header: list[str]  # in lower case, with _ between words
    rows: Iterator[Row]  # without those that are empty, comments, or the header again


def read_sheet(path: Path, is_header: Callable[[list[str]], bool]) -> Sheet | None:
    """None if none of the first lines `is_header`. Those before it are titles."""
    lines = text_lines(path)
    start = list(islice(lines, _MOST_TITLE_LINES))
    for index, line in enumerate(start):
        for delimiter in _DELIMITERS:
            header = _names(line.split(delimiter))
            if is_header(header):
                rest = chain(start[index + 1 :], lines)
                return Sheet(header, _rows(path, rest, index + 1, delimiter, header))
    return None


def _names(cells: list[str]) -> list[str]:
    return [re.sub(r"[\s-]+", "_", _clean(cell).strip('"# ').lower()) for cell in cells]


def _clean(cell: str) -> str:
    """Without what marks a number as text, and without invisible characters."""
    text = unicodedata.normalize("NFKC", cell)
    text = "".join(x for x in text if unicodedata.category(x) != "Cf").strip()
    return re.sub(r'^="(.*)"$', r"\1", text).lstrip("'").replace("\N{MINUS SIGN}", "-")


def _rows(
    path: Path, lines: Iterator[str], skipped: int, delimiter: str, header: list[str]
) -> Iterator[Row]:
    last_line = ""

    def remembered() -> Iterator[str]:
        nonlocal last_line
        for last_line in lines:  # noqa: UP028
            yield last_line

    reader = csv.reader(remembered(), delimiter=delimiter, skipinitialspace=True, strict=True)
    number = skipped + 1
    try:
        for raw in reader:
            cells = [_clean(cell) for cell in raw]
            is_comment = any(cells) and re.match(r"#(?![A-Z/]+[!?0]|N/A)", cells[0])
            if any(cells) and not is_comment and _names(cells) != header:
                yield Row(number, cells, is_cut_off=not last_line.endswith("\n"))
            number = skipped + reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"{path}, row {number}: a quote is not closed properly ({error})"
        ) from None


def whole_numbers(cell: str) -> set[int]:
    """What the cell may mean. 30.000 is thirty in some countries, and thirty thousand in others."""
    text = cell.lower()
    if re.fullmatch(r"0x[0-9a-f]+", text):
        return {int(text, 16)}
    meanings = set()
    if match := _GROUPED.fullmatch(text):
        meanings.add(int(re.sub(r"\D", "", text.removesuffix(match[3] or ""))))
    if _DECIMAL.fullmatch(text) and (value := float(text.replace(",", "."))).is_integer():
        meanings.add(int(value))
    return meanings
