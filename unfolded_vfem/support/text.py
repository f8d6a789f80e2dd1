"""The one place where users' text files are decoded."""

import codecs
import io
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from .limits import MAX_TEXT_BYTES

_LONGEST_LINE = 1 << 20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _encoding(data: bytes) -> str:
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    # UTF-16 without a mark shows in the zero bytes of its ASCII characters.
    even = data[0:400:2]
    odd = data[1:400:2]
    for zeros, others, name in (odd, even, "utf-16-le"), (even, odd, "utf-16-be"):
        if zeros.count(0) > len(zeros) / 2 > others.count(0):
            return name
    return "utf-8"


def read_text(path: Path, limit: int = MAX_TEXT_BYTES, only_numbers_matter: bool = False) -> str:
    """The file's text with plain newlines and spaces.

    An unmarked code page cannot be told from another, so it is refused unless only numbers matter.
    """
    with open(path, "rb") as file:
        data = file.read(limit + 1)
    if len(data) > limit:
        raise ValueError(f"{path} is larger than the limit of {limit} bytes")
    return decoded_text(data, path, only_numbers_matter=only_numbers_matter)


def decoded_text(data: bytes, path: Path | str, *, only_numbers_matter: bool = False) -> str:
    """The same from the bytes of a file, whose `path` is for messages."""
    encoding = _encoding(data)
    try:
        text = data.decode(
            encoding, "replace" if only_numbers_matter and encoding == "utf-8" else "strict"
        )
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"{path}, line {line}: byte {data[error.start]:#04x} is not {encoding.upper()}. "
            "The file is cut short, or in an older code page: save it as UTF-8"
        ) from None
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise ValueError(f"{path} is not a text file; save it as CSV or plain text")
    return (
        text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ")
    )


def text_lines(path: Path) -> Iterator[str]:
    """The same line by line, for a file of any length in which only ASCII matters."""
    with open(path, "rb") as file:
        encoding = _encoding(file.peek(400))
        with io.TextIOWrapper(file, encoding, errors="replace") as text:
            for line in iter(partial(text.readline, _LONGEST_LINE), ""):
                plain = line.strip("\ufeff").rstrip("\x1a\0")
                if "\0" in plain or len(line) == _LONGEST_LINE:
                    raise ValueError(f"{path} is not a text file; save it as CSV or plain text")
                yield plain
