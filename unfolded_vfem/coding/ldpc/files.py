"""Parity-check matrices from .alist and .qc files, and from tables of 0 and 1."""

import re
from collections.abc import Iterator
from itertools import compress, islice
from pathlib import Path

from ...support.messages import naming
from ...support.text import read_text
from .matrix import BlockMatrix, check_size, checked

SUFFIXES = (".alist", ".qc")
_LARGEST_FILE = 1 << 27
_ZERO_OR_ONE = re.compile(r"[01](\.0*)?([eE][-+]?0+)?")
_PLAIN = str.maketrans(',;"\N{MINUS SIGN}', "   -")


def _words(line: str) -> list[str]:
    """Without any comment."""
    return re.sub(r"[#%].*", "", line).translate(_PLAIN).split()


class _Numbers:
    """A file's whole numbers, one after another. Where lines end does not matter."""

    def __init__(self, text: str) -> None:
        self.line = 1
        self.stream = self._read(text)

    def _read(self, text: str) -> Iterator[int]:
        for self.line, line in enumerate(text.split("\n"), 1):
            for word in _words(line):
                if not re.fullmatch(r"[-+]?[0-9]{1,9}(\.0*)?", word):
                    raise ValueError(f"expected a whole number, got {word[:30]!r}")
                yield int(word.partition(".")[0])

    def take(self, count: int, what: str, *, skip_zeros: bool = False) -> list[int]:
        found = list(islice(filter(None, self.stream) if skip_zeros else self.stream, count))
        if len(found) < count:
            raise ValueError(f"the file ends within {what}")
        return found


def _lists(numbers: _Numbers, degrees: list[int], limit: int, what: str) -> list[list[int]]:
    """Zeros pad some files' lists, and not others'."""
    found = []
    for index, degree in enumerate(degrees, 1):
        found.append(numbers.take(degree, f"{what} {index}", skip_zeros=True))
        if len(set(found[-1])) < degree or not all(1 <= entry <= limit for entry in found[-1]):
            raise ValueError(
                f"{what} {index} must list {degree} different numbers from 1 to {limit}"
            )
    return found


def _alist(numbers: _Numbers) -> BlockMatrix:
    """MacKay's format: the sizes, the largest degrees, all degrees, and the lists of both sides."""
    columns, rows, *largest = numbers.take(4, "the header")
    check_size(rows, columns)
    if min(columns, rows) < 1:
        raise ValueError(f"it has {columns} columns and {rows} rows")
    degrees = numbers.take(columns, "the columns' degrees"), numbers.take(rows, "the rows' degrees")
    if not all(0 <= min(own) <= max(own) <= top for own, top in zip(degrees, largest, strict=True)):
        raise ValueError(
            f"the degrees must lie between 0 and the header's {largest[0]} and {largest[1]}"
        )
    if sum(degrees[0]) != sum(degrees[1]):
        raise ValueError(f"the columns have {sum(degrees[0])} ones, and the rows {sum(degrees[1])}")
    check_size(rows, columns, sum(degrees[0]))
    by_column = _lists(numbers, degrees[0], rows, "column")
    by_row = _lists(numbers, degrees[1], columns, "row")
    if any(numbers.stream):
        raise ValueError("there are more numbers than the degrees ask for")
    ones = {(row, column) for column, own in enumerate(by_column, 1) for row in own}
    for row, own in enumerate(by_row, 1):
        for column in (column for column in own if (row, column) not in ones):
            raise ValueError(f"row {row} lists column {column}, which does not list that row")
    return BlockMatrix(1, columns, tuple(tuple(sorted(c - 1 for c in own)) for own in by_row))


def _quasi_cyclic(numbers: _Numbers) -> BlockMatrix:
    """AFF3CT's format: block columns and rows, Z, the shifts, and perhaps the columns sent."""
    columns, rows, lifting = numbers.take(3, "the header")
    if min(columns, rows, lifting) < 1:
        raise ValueError("the header must be the block columns, the block rows and their size")
    check_size(rows * lifting, columns * lifting)
    blocks = []
    for index in range(1, rows + 1):
        shifts = numbers.take(columns, f"block row {index}")
        if min(shifts) < -1:
            raise ValueError(f"a shift is -1 for no block, or else 0 or more; got {min(shifts)}")
        blocks.append(tuple(c * lifting + s % lifting for c, s in enumerate(shifts) if s >= 0))
    sent = list(islice(numbers.stream, columns + 1))
    if sent and (len(sent) != columns or set(sent) - {0, 1}):
        raise ValueError(f"after the {rows} block rows, only {columns} marks of 0 or 1 may follow")
    return BlockMatrix(
        lifting, columns, tuple(blocks), tuple(c for c, s in enumerate(sent) if not s)
    )


def _cells(line: str) -> list[str]:
    """Of a dense row. Without separators, each digit is one. A spreadsheet's #N/A is no comment."""
    cells = re.sub(r"[][|]|[#%](?![A-Z]+[/!?]).*", " ", line).translate(_PLAIN).split()
    return list(cells[0]) if len(cells) == 1 and re.fullmatch("[01]+", cells[0]) else cells


def _dense(text: str) -> BlockMatrix | None:
    """None unless the text, below any header of words, starts as a matrix of 0 and 1."""
    rows: list[tuple[int, ...]] = []
    width = 0
    for number, line in enumerate(text.split("\n"), 1):
        cells = _cells(line)
        bits = [cell[0] == "1" for cell in cells if _ZERO_OR_ONE.fullmatch(cell)]
        is_row = bool(rows) or 2 * len(bits) > len(cells)
        if not cells or (not is_row and re.search("[A-Za-z]", "".join(cells))):
            continue
        if not is_row:
            return None
        width = width or len(cells)
        if not len(bits) == len(cells) == width:
            raise ValueError(f"line {number} must hold {width} entries of 0 or 1")
        rows.append(tuple(compress(range(width), bits)))
    return checked(BlockMatrix(1, width, tuple(rows))) if rows else None


def read_matrix(path: Path) -> BlockMatrix:
    text = read_text(path, _LARGEST_FILE, only_numbers_matter=True)
    lines = map(_words, text.split("\n", 1000))
    first = next(filter(None, lines), [])
    suffix = path.suffix.lower()
    is_cyclic = suffix == ".qc" or (suffix != ".alist" and len(first) == 3)
    numbers = _Numbers(text)
    try:
        return checked((_quasi_cyclic if is_cyclic else _alist)(numbers))
    except ValueError as error:
        refusal = f"{path}, by line {numbers.line}: {error}"
    with naming(path):
        dense = None if suffix in SUFFIXES else _dense(text)
    if dense is None:
        raise ValueError(refusal)
    return dense
