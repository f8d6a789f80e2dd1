"""Checks the tags of a MATLAB v5 to v7 file before SciPy reads it.

SciPy's compiled reader trusts them: a damaged type crashes the process, and a damaged length is
allocated in full.
"""

import io
import math
import struct
import zlib
from typing import BinaryIO, NamedTuple

_MATRIX = 14
_COMPRESSED = 15
_ITEM_BYTES = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 4, 9: 8, 12: 8, 13: 8, 16: 1, 17: 2, 18: 4}
_STRUCT = 2
_CHAR = 4
_NUMERIC = range(6, 16)
_OPAQUE = 17
_PIECE = 1 << 20
_DEEPEST = 8
_MOST_FIELDS = 1 << 12


class Entry(NamedTuple):
    shape: tuple[int, ...]
    is_plain: bool  # a full array of numbers or text
    # Of a struct's field: its variable's (offset, size, whether compressed), and its own bytes
    # there.
    variable: tuple[int, int, bool] = (0, 0, False)
    span: tuple[int, int] = (0, 0)


Listing = dict[str, Entry]


class _Element:
    """One variable's bytes, inflated piece by piece if need be."""

    def __init__(self, file: BinaryIO, order: str, size: int, is_compressed: bool) -> None:
        self.file = file
        self.order = order
        self.left = size
        self.place = file.tell(), size, is_compressed
        self.position = 0  # among the inflated bytes
        self.inflater = zlib.decompressobj() if is_compressed else None

    def _stored(self, most: int) -> bytes:
        data = self.file.read(min(most, self.left))
        self.left -= len(data)
        return data

    def read(self, count: int, keep: bool = True) -> bytes:
        kept = bytearray()
        self.position = self.position + count
        while count:
            if self.inflater is None:
                data = piece = self._stored(min(count, _PIECE))
            else:
                data = self.inflater.unconsumed_tail or self._stored(_PIECE)
                piece = self.inflater.decompress(data, min(count, _PIECE))
            if not data and not piece:
                raise EOFError("a variable ends early")
            count -= len(piece)
            kept += piece * keep
        return bytes(kept)

    def field(self, most: int, keep: bool = True) -> bytes:
        """The next tagged field, of at most `most` items."""
        tag = self.read(8)
        kind, size = struct.unpack(self.order + "II", tag)
        is_short = kind >> 16
        kind, size = (kind & 0xFFFF, kind >> 16) if is_short else (kind, size)
        if kind not in _ITEM_BYTES or size > (4 if is_short else most * _ITEM_BYTES[kind]):
            raise ValueError("a variable has a wrong type or length")
        return tag[4 : 4 + size] if is_short else self.read(size + -size % 8, keep)[:size]


def _list_matrix(element: _Element, listed: Listing, field: str | None, depth: int = 0) -> None:
    """A variable, or the `field` of a struct. A single struct is listed by its fields."""
    order = element.order
    first = element.position
    flags = struct.unpack(order + "II", element.field(2))[0]
    kind = flags & 0xFF
    sizes = b"" if kind == _OPAQUE else element.field(32)
    shape = struct.unpack(f"{order}{len(sizes) // 4}I", sizes)
    own_name = element.field(1024).decode("latin-1")
    name = field or own_name
    is_plain = kind in (_CHAR, *_NUMERIC)
    if name in listed and name:
        raise ValueError(f"{name} stands twice")
    if is_plain and len(shape) < 2:
        raise ValueError(f"{name} has no shape")
    parts = 2 if flags & 0x800 else 1  # real and imaginary
    for _ in range(parts if is_plain else 0):
        element.field(math.prod(shape) * (4 if kind == _CHAR else 1), keep=False)
    if kind != _STRUCT or shape != (1, 1) or depth == _DEEPEST:
        listed[name] = Entry(shape, is_plain, element.place, (first, element.position))
        return
    (width,) = struct.unpack(order + "I", element.field(1))
    names = element.field(64 * _MOST_FIELDS)
    for start in range(0, len(names), width):
        inner = name + "." + names[start : start + width].split(b"\0")[0].decode("latin-1")
        tag, size = struct.unpack(order + "II", element.read(8))
        end = element.position + size
        if size:
            _list_matrix(element, listed, inner, depth + 1)
        if tag != _MATRIX or element.position > end:
            raise ValueError(f"{inner} has a wrong type or length")
        element.read(end - element.position, keep=False)


def check_structure(file: BinaryIO) -> Listing:
    """Each variable's or field's shape, and whether it is a full array of numbers or text."""
    end = file.seek(0, 2)
    file.seek(126)
    order = "<" if file.read(2) == b"IM" else ">"
    position = 128
    listed = Listing()
    while position < end:
        file.seek(position)
        kind, size = struct.unpack(order + "II", file.read(8))
        position += 8 + size
        if kind not in (_MATRIX, _COMPRESSED) or position > end:
            raise EOFError("a variable ends early")
        element = _Element(file, order, size, kind == _COMPRESSED)
        if kind == _COMPRESSED:
            element.read(8)  # the tag of the matrix inside
        _list_matrix(element, listed, None)
    return listed


def field_as_file(file: BinaryIO, entry: Entry) -> BinaryIO:
    """A file of one field alone, so that SciPy never sees the unchecked ones beside it."""
    file.seek(0)
    header = file.read(128)
    order = "<" if header[126:] == b"IM" else ">"
    offset, size, is_compressed = entry.variable
    file.seek(offset)
    element = _Element(file, order, size, is_compressed)
    first, stop = entry.span
    element.read(first, keep=False)
    start = element.read(16 + 8 + -(-4 * len(entry.shape) // 8) * 8)  # its flags and shape
    element.field(1024)
    name = struct.pack(order + "II", 1, 1) + b"x".ljust(8, b"\0")
    body = start + name + element.read(stop - element.position)
    return io.BytesIO(header + struct.pack(order + "II", _MATRIX, len(body)) + body)
