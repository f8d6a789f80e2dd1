"""Files of samples alone: SigMF, raw, .npy and text. All but the last are mapped, not read."""

from pathlib import Path

from ..formats.sample_files import loaded_array, sample_table
from ..support.messages import naming
from .raw import Stretch, mapped, names_a_type, sample_type
from .samples import Samples, of_one_user
from .sigmf import is_archive, is_sigmf, read_sigmf

_TEXT = (".csv", ".txt", ".tsv")


def _raw(path: Path, name: str, *, iq: bool) -> Samples:
    samples = mapped(Stretch(path, 0, path.stat().st_size), sample_type(name), str(path))
    if iq and not samples.is_complex:
        raise ValueError("for I and Q in turn, give a complex --format, such as ci16_le")
    return samples


def read_recording(
    path: Path,
    sample_format: str | None,
    axes: str | None,
    *,
    iq: bool,
    recording: str | None = None,
) -> Samples | None:
    """None if nothing says that the file holds samples alone."""
    with open(path, "rb") as file:
        is_npy = file.read(6) == b"\x93NUMPY"
    suffix = path.suffix.lower()
    if recording is not None and not is_archive(path):
        raise ValueError(f"{path} is no SigMF archive, so leave out --recording")
    if suffix in _TEXT and not sample_format:
        table = sample_table(path)
        return of_one_user(lambda: table, axes, iq=iq)
    is_described = is_npy or is_archive(path) or suffix in (".sigmf-meta", ".npz", ".mat")
    with naming(path):
        if sample_format and is_described:
            raise ValueError("it says what its samples are, so leave out --format")
        if sample_format or names_a_type(suffix[1:]):
            return _raw(path, sample_format or suffix[1:], iq=iq)
        if is_sigmf(path):
            return read_sigmf(path, recording)
        if is_npy:
            return of_one_user(lambda: loaded_array(path), axes, iq=iq)
    return None
