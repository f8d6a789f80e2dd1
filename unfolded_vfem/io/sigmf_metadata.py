"""What a SigMF recording's metadata says of its samples."""

import json
import re
from collections.abc import Iterator
from itertools import pairwise
from pathlib import PurePosixPath
from typing import IO, NamedTuple

from ..support.limits import MAX_TEXT_BYTES
from ..support.text import decoded_text
from .raw import SampleType, sample_type

META = ".sigmf-meta"
DATA = ".sigmf-data"
Fields = dict[str, object]


def _whole(fields: Fields, name: str, default: int = 0) -> int:
    value = fields.get(f"core:{name}", default)
    if re.fullmatch(r"[0-9]+(\.0)?", str(value)):  # also as MATLAB or a person writes it
        value = int(str(value).partition(".")[0])
    if type(value) is not int or value < min(default, 1):
        raise ValueError(f"its core:{name} must be a whole number, got {str(value)[:30]}")
    return value


class Metadata(NamedTuple):
    overall: Fields
    captures: list[Fields]

    @classmethod
    def of(cls, file: IO[bytes], name: str) -> "Metadata":
        fields = json.loads(decoded_text(file.read(MAX_TEXT_BYTES), name, only_numbers_matter=True))
        captures = fields.get("captures") or [{}]
        if isinstance(captures, dict):  # MATLAB writes a list of one as its item
            captures = [captures]
        return cls(fields["global"], sorted(captures, key=lambda x: _whole(x, "sample_start")))

    def sample_type(self) -> SampleType:
        channels = _whole(self.overall, "num_channels", 1)
        return sample_type(str(self.overall.get("core:datatype")), channels)

    def dataset(self, own_name: str, names: list[str]) -> str:
        """Which of `names` holds the samples. Windows and macOS ignore the letters' case."""
        own = PurePosixPath(own_name)
        stated = str(self.overall.get("core:dataset") or own.stem + DATA)
        if PurePosixPath(stated.replace("\\", "/")).name != stated:
            raise ValueError("its core:dataset must be in the same folder")
        for wanted in str(own.with_name(stated)), str(own.with_suffix(DATA)):
            alike = [name for name in names if str(PurePosixPath(name)).lower() == wanted.lower()]
            if alike:
                return wanted if wanted in alike else alike[0]
        raise FileNotFoundError(f"there is no {stated} beside {own_name}")

    def spans(self, size: int, sample_bytes: int) -> list[range]:
        """The bytes of a dataset that are samples, between the captures' headers."""
        indices = [_whole(capture, "sample_start") for capture in self.captures]
        offset = _whole(self.overall, "offset")
        first = offset if indices[0] >= offset else 0
        skipped = _whole(self.captures[0], "header_bytes")
        start = skipped
        spans = []
        for index, capture in zip(indices[1:], self.captures[1:], strict=True):
            if header := _whole(capture, "header_bytes"):
                stop = skipped + (index - first) * sample_bytes
                spans.append(range(start, stop))
                skipped += header
                start = stop + header
        end = size - _whole(self.overall, "trailing_bytes")
        if spans and start > end:
            raise ValueError("its captures go on beyond the end of its samples")
        return [*spans, range(start, end)]

    def doubts(self) -> Iterator[str]:
        """What it says that decoding takes no account of."""
        for old, new in pairwise(self.captures):
            start = _whole(new, "sample_start")
            gap = _skipped_before(new) - _skipped_before(old) if "core:global_index" in new else 0
            if gap:
                yield f"core:global_index shows a gap of {gap} samples before sample {start}"
            tuned = [capture.get("core:frequency") for capture in (old, new)]
            if None not in tuned and tuned[0] != tuned[1]:
                yield f"the radio was retuned to {tuned[1]} Hz at sample {start}"
        extensions = self.overall.get("core:extensions")
        for extension in extensions if isinstance(extensions, list) else ():
            if extension.get("optional") is False:
                yield f"it requires the extension {extension.get('name')}, which is not read"


def _skipped_before(capture: Fields) -> int:
    start = _whole(capture, "sample_start")
    return _whole(capture, "global_index") - start if "core:global_index" in capture else 0
