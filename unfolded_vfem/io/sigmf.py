"""SigMF recordings: a pair of files, or an archive of such pairs."""

import io
import shutil
import tarfile
import tempfile
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, NamedTuple

from ..support.messages import one_of
from .raw import SampleType, Stretch, mapped
from .samples import Samples
from .sigmf_metadata import DATA, META, Metadata

_ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
_COPIED_AT_ONCE = 1 << 22


class _File(NamedTuple):
    """One on disk, or a member of an archive."""

    size: int
    open: Callable[[], IO[bytes]]
    place: Stretch | None  # where its bytes lie, unless they are compressed


def is_archive(path: Path) -> bool:
    return path.name.lower().endswith(_ARCHIVES)


def is_sigmf(path: Path) -> bool:
    return path.name.lower().endswith((META, DATA, *_ARCHIVES))


def _on_disk(path: Path) -> _File:
    size = path.stat().st_size
    return _File(size, lambda: open(path, "rb"), Stretch(path, 0, size))


def _tar_member(path: Path, archive: tarfile.TarFile, member: tarfile.TarInfo) -> _File:
    def opened() -> IO[bytes]:
        file = archive.extractfile(member)
        assert file is not None
        return file

    is_plain = isinstance(archive.fileobj, io.BufferedReader)
    place = Stretch(path, member.offset_data, member.size)
    return _File(member.size, opened, place if is_plain and not member.issparse() else None)


@contextmanager
def _members(path: Path) -> Iterator[dict[str, _File]]:
    """An archive's files by name. Nothing is written under those names."""
    if path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as zipped:
            yield {
                each.filename: _File(each.file_size, partial(zipped.open, each), None)
                for each in zipped.infolist()
            }
    else:
        with tarfile.open(path) as archive:
            yield {each.name: _tar_member(path, archive, each) for each in archive if each.isfile()}


def _chosen(names: list[str], wanted: str | None) -> str:
    """The metadata of one of an archive's recordings."""
    described = [name for name in names if name.lower().endswith(META)]
    # macOS keeps a file's attributes beside it, as ._NAME.
    described = [name for name in described if not PurePosixPath(name).name.startswith("._")]
    if not described:
        raise ValueError(f"it holds no {META} file")
    stems = [PurePosixPath(name).stem for name in described]
    if len(set(stems)) < len(stems):
        stems = [name[: -len(META)] for name in described]
    if wanted is not None:
        return described[stems.index(one_of("recording", wanted, stems))]
    if len(stems) > 1:
        warnings.warn(
            f"the archive holds the recordings {', '.join(stems[:20])}. The first is decoded; "
            "choose another with --recording NAME",
            stacklevel=2,
        )
    return described[0]


def _joined(file: _File, spans: list[range]) -> Stretch:
    """These spans as one stretch: in place, or else copied to a nameless temporary file."""
    if file.place is not None and len(spans) == 1:
        return Stretch(file.place.file, file.place.start + spans[0].start, len(spans[0]))
    size = sum(map(len, spans))
    if size > shutil.disk_usage(tempfile.gettempdir()).free // 2:
        raise OSError(f"{tempfile.gettempdir()} has no room to unpack {size} bytes of samples")
    copy = tempfile.TemporaryFile()  # noqa: SIM115 (it lives as long as the samples)
    with file.open() as source:
        for span in spans:
            source.seek(span.start)
            for start in span[::_COPIED_AT_ONCE]:
                copy.write(source.read(min(_COPIED_AT_ONCE, span.stop - start)))
    copy.flush()
    return Stretch(copy, 0, copy.tell())


class _Recording(NamedTuple):
    data: Stretch
    kind: SampleType
    doubts: list[str]


def _recording(names: list[str], file_of: Callable[[str], _File], described: str) -> _Recording:
    with file_of(described).open() as file:
        metadata = Metadata.of(file, described)
    kind = metadata.sample_type()
    data = file_of(metadata.dataset(described, names))
    spans = metadata.spans(data.size, kind.size)
    return _Recording(_joined(data, spans), kind, list(metadata.doubts()))


def _found(path: Path, wanted: str | None) -> _Recording:
    if is_archive(path):
        with _members(path) as files:
            return _recording(list(files), files.__getitem__, _chosen(list(files), wanted))
    names = [each.name for each in path.parent.iterdir()]
    usual = path.stem + META
    alike = [name for name in names if name.lower() == usual.lower()]
    described = next((name for name in (path.name, usual, *alike) if name in alike), usual)
    return _recording(names, lambda name: _on_disk(path.with_name(name)), described)


def read_sigmf(path: Path, recording: str | None) -> Samples:
    """`recording` names one of an archive."""
    try:
        found = _found(path, recording)
    except (FileNotFoundError, PermissionError, Warning):
        raise
    except Exception as error:  # damaged archives and metadata raise a dozen kinds
        if type(error) is ValueError:
            raise
        cause = str(error)[:150] or type(error).__name__
        raise ValueError(f"it is no whole SigMF recording ({cause})") from None
    for doubt in found.doubts[:10]:
        warnings.warn(f"{path}: {doubt}; all its samples are decoded as one signal", stacklevel=2)
    return mapped(found.data, found.kind, str(path))
