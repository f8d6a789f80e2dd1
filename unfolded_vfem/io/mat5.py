"""Checks the tags of a MATLAB v5 to v7 file before SciPy reads it.

SciPy's compiled reader trusts them: a damaged type crashes the process, and a damaged length is
allocated in full.
"""

import math
import struct
import zlib
from typing import BinaryIO

_MATRIX, _COMPRESSED = 14, 15
_ITEM_BYTES = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 4, 9: 8, 12: 8, 13: 8, 16: 1, 17: 2, 18: 4}
_CHAR, _NUMERIC, _OPAQUE = 4, range(6, 16), 17
_PIECE = 1 << 20


class _Element:
    """One variable's bytes, inflated piece by piece if need be."""

    def __init__(self, file: BinaryIO, order: str, size: int, is_compressed: bool) -> None:
        self.file, self.order, self.left = file, order, size
        self.inflater = zlib.decompressobj() if is_compressed else None

    def _stored(self, most: int) -> bytes:
        data = self.file.read(min(most, self.left))
        self.left -= len(data)
        return data

    def read(self, count: int, keep: bool = True) -> bytes:
        kept = b""
        while count:
            if self.inflater is None:
                data = piece = self._stored(min(count, _PIECE))
            else:
                data = self.inflater.unconsumed_tail or self._stored(_PIECE)
                piece = self.inflater.decompress(data, min(count, _PIECE))
            if not data and not piece:
                raise EOFError("a variable ends early")
            count, kept = count - len(piece), kept + piece * keep
        return kept

    def field(self, most: int, keep: bool = True) -> bytes:
        """The next tagged field, of at most `most` items."""
        tag = self.read(8)
        kind, size = struct.unpack(self.order + "II", tag)
        is_short = kind >> 16
        kind, size = (kind & 0xFFFF, kind >> 16) if is_short else (kind, size)
        if kind not in _ITEM_BYTES or size > (4 if is_short else most * _ITEM_BYTES[kind]):
            raise ValueError("a variable has a wrong type or length")
        return tag[4 : 4 + size] if is_short else self.read(size + -size % 8, keep)[:size]


def check_structure(file: BinaryIO) -> dict[str, tuple[tuple[int, ...], bool]]:
    """Each variable's shape, and whether it is a full array of numbers or text."""
    end = file.seek(0, 2)
    file.seek(126)
    order, position, listed = "<" if file.read(2) == b"IM" else ">", 128, {}
    while position < end:
        file.seek(position)
        kind, size = struct.unpack(order + "II", file.read(8))
        position += 8 + size
        if kind not in (_MATRIX, _COMPRESSED) or position > end:
            raise EOFError("a variable ends early")
        element = _Element(file, order, size, kind == _COMPRESSED)
        element.read(8 * (kind == _COMPRESSED))
        flags = struct.unpack(order + "II", element.field(2))[0]
        sizes = b"" if flags & 0xFF == _OPAQUE else element.field(32)
        shape = struct.unpack(f"{order}{len(sizes) // 4}I", sizes)
        name = element.field(1024).decode("latin-1")
        is_plain = flags & 0xFF in (_CHAR, *_NUMERIC)
        if name in listed and name:
            raise ValueError(f"{name} stands twice")
        if is_plain and len(shape) < 2:
            raise ValueError(f"{name} has no shape")
        for _ in range(is_plain * (2 if flags & 0x800 else 1)):  # real and imaginary parts
            element.field(math.prod(shape) * (4 if flags & 0xFF == _CHAR else 1), keep=False)
        listed[name] = shape, is_plain
    return listed
