"""SigMF as other programs write it."""

import io
import json
import tarfile
import zipfile

import numpy as np
import pytest
from reference import close

from unfolded_vfem.io.recordings import read_recording

pytestmark = pytest.mark.filterwarnings("error")
FLOATS, SHORTS = np.linspace(-3, 3, 20, dtype="<f4"), np.arange(-6, 6, dtype="<i2")


def metadata(datatype="rf32_le", captures=({"sample_start": 0},), **overall):
    def core(fields):
        return {f"core:{name}": value for name, value in fields.items()}

    whole = {"global": core({"datatype": datatype, **overall}), "captures": [*map(core, captures)]}
    return json.dumps(whole).encode()


def archived(path, files):
    if path.suffix == ".zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, data in files.items():
                archive.writestr(name, data)
        return path
    with tarfile.open(path, {".gz": "w:gz", ".xz": "w:xz"}.get(path.suffix, "w")) as archive:
        for name, data in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))
    return path


def samples_of(path, recording=None):
    samples = read_recording(path, None, None, iq=False, recording=recording)
    return samples.read(slice(None), slice(None), "float32").ravel()


@pytest.mark.parametrize("name", ["x.sigmf", "x.sigmf.gz", "x.sigmf.xz", "x.sigmf.zip"])
def test_each_recording_of_an_archive_has_its_own_metadata(tmp_path, name):
    files = {
        "x/._a.sigmf-meta": b"\0\5\26\7 attributes",
        "x/._a.sigmf-data": b"\0\5\26\7 attributes",
        "x/a.sigmf-data": FLOATS.tobytes(),
        "x/a.sigmf-meta": metadata(),
        "x/b.sigmf-meta": metadata("ri16_le"),
        "x/b.sigmf-data": SHORTS.tobytes(),
    }
    path = archived(tmp_path / name, files)
    with pytest.warns(UserWarning, match="recordings a, b. The first"):
        close(samples_of(path), FLOATS, 0)
    close(samples_of(path, "b"), SHORTS, 0)
    with pytest.raises(ValueError, match="unknown recording 'c'"):
        samples_of(path, "c")


def test_headers_between_captures_are_skipped(tmp_path):
    captures = [{"sample_start": 0, "header_bytes": 4}, {"sample_start": 5, "header_bytes": 6}]
    data = b"head" + FLOATS[:5].tobytes() + b"middle" + FLOATS[5:].tobytes() + b"end"
    files = {
        "REC.SIGMF-META": metadata(captures=captures, trailing_bytes=3),
        "REC.SIGMF-DATA": data,
    }
    for name, contents in files.items():
        (tmp_path / name).write_bytes(contents)
    for path in *(tmp_path / name for name in files), archived(tmp_path / "x.sigmf", files):
        close(samples_of(path), FLOATS, 0)


@pytest.mark.parametrize(
    ("second", "overall", "message"),
    [
        ({"global_index": 1012}, {}, "gap of 7 samples before sample 5"),
        ({"frequency": 2e9}, {}, "retuned"),
        ({}, {"extensions": [{"name": "packing", "optional": False}]}, "extension packing"),
        ({"global_index": 1005}, {"extensions": [{"name": "antenna", "optional": True}]}, None),
    ],
)
def test_what_decoding_ignores_is_warned_of(tmp_path, second, overall, message, recwarn):
    first = {"sample_start": 0, "global_index": 1000, "frequency": 1e9}
    described = metadata(captures=[first, {"sample_start": 5, **second}], **overall)
    files = {"a.sigmf-meta": described, "a.sigmf-data": FLOATS.tobytes()}
    close(samples_of(archived(tmp_path / "x.sigmf", files)), FLOATS, 0)
    assert [message in str(each.message) for each in recwarn] == ([True] if message else [])
