"""Named arrays in .npz and MATLAB files. Sizes are checked first, and no pickle is loaded."""

import math
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping
from itertools import islice
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import ArrayLike
from scipy import io as matlab

from ..support.files import written_whole
from ..support.limits import MAX_ELEMENTS
from .mat5 import check_structure, field_as_file

Choose = Callable[[list[str]], list[str]]  # from the names in the file to those to read
_NOT_PLAIN = "a cell, struct array, object or sparse matrix; save a full numeric array"
_PLAIN_CLASS = re.compile(r"|double|single|logical|char|u?int(8|16|32|64)")


class _Refused(ValueError):
    """The file is whole, and its contents are not accepted."""


def _check_size(name: str, shape: tuple[int, ...], item_bytes: int = 8) -> None:
    if math.prod(shape) * max(16, item_bytes) > 16 * MAX_ELEMENTS:
        raise _Refused(
            f"{name} has shape {list(shape)}, beyond the limit of {MAX_ELEMENTS} elements"
        )


def _read_npz(path: Path, choose: Choose) -> dict[str, np.ndarray]:
    arrays = {}
    npy = np.lib.format
    with zipfile.ZipFile(path) as archive:
        members = {info.filename.removesuffix(".npy"): info for info in archive.infolist()}
        for name in choose(list(members)):
            with archive.open(members[name]) as file:
                header = (
                    npy.read_array_header_1_0
                    if npy.read_magic(file) == (1, 0)
                    else npy.read_array_header_2_0
                )
                shape, _, dtype = header(file)
                if dtype.hasobject:
                    raise _Refused(
                        f"{name} holds pickled objects, which are never loaded; save numbers"
                    )
                _check_size(name, shape, dtype.itemsize)
                if math.prod(shape) * dtype.itemsize != members[name].file_size - file.tell():
                    raise EOFError(f"{name} does not have the size that its header gives")
                file.seek(0)
                arrays[name] = npy.read_array(file, allow_pickle=False)
    return arrays


def _read_mat5(path: Path, choose: Choose) -> dict[str, np.ndarray]:
    with open(path, "rb") as file:
        listed = check_structure(file)
        names = choose(list(listed))
        for name in names:
            if not listed[name].is_plain:
                raise _Refused(f"{name} is {_NOT_PLAIN}")
            _check_size(name, listed[name].shape)
        loaded = matlab.loadmat(file, variable_names=[name for name in names if "." not in name])
        for name in (name for name in names if "." in name):
            loaded[name] = matlab.loadmat(field_as_file(file, listed[name]))["x"]
    return {name: np.asarray(loaded[name]) for name in names}


def _hdf5_items(
    group: h5py.Group, prefix: str = "", depth: int = 0
) -> Iterator[tuple[str, h5py.HLObject | None]]:
    """Variables and the fields of structs. None stands for a link to elsewhere."""
    for name in (name for name in group if not name.startswith("#")):
        item = group[name] if isinstance(group.get(name, getlink=True), h5py.HardLink) else None
        is_struct = isinstance(item, h5py.Group) and _matlab_class(item) in ("struct", "")
        if is_struct and depth < 4:
            yield from _hdf5_items(item, f"{prefix}{name}.", depth + 1)
        else:
            yield prefix + name, item


def _matlab_class(item: h5py.HLObject) -> str:
    name = item.attrs.get("MATLAB_class", "")
    return name.decode("latin-1") if isinstance(name, bytes) else str(name)


def _read_hdf5(path: Path, choose: Choose) -> dict[str, np.ndarray]:
    arrays = {}
    with h5py.File(path, "r") as file:
        items = dict(islice(_hdf5_items(file), 10_000))
        for name in choose(list(items)):
            item = items[name]
            if (
                not isinstance(item, h5py.Dataset)
                or item.dtype.hasobject
                or item.external
                or item.is_virtual
            ):
                raise _Refused(f"{name} is no full numeric array stored in this file")
            if not _PLAIN_CLASS.fullmatch(kind := _matlab_class(item)):
                raise _Refused(f"{name} is a MATLAB {kind[:40]}; save a full numeric array")
            _check_size(name, item.shape, item.dtype.itemsize)
            values = np.asarray(item[()]).T  # MATLAB stores its axes in reverse
            if item.attrs.get("MATLAB_empty"):
                values = np.empty(0)
            elif kind == "char":
                values = np.array("".join(map(chr, values.ravel())))
            elif values.dtype.names == ("real", "imag"):
                values = values["real"] + 1j * values["imag"]
            arrays[name] = values
    return arrays


def _reader_of(path: Path) -> Callable[[Path, Choose], dict[str, np.ndarray]] | None:
    """The kind of file is told from its first bytes, not from its name."""
    with open(path, "rb") as file:
        start = file.read(520)
    if start.startswith(b"PK"):
        return _read_npz
    if b"\x89HDF" in start[512:] or start.startswith(b"MATLAB 7.3"):
        return _read_hdf5
    return _read_mat5 if start[126:128] in (b"IM", b"MI") else None


def read_arrays(path: Path, choose: Choose) -> dict[str, np.ndarray]:
    if (reader := _reader_of(path)) is None:
        raise ValueError(
            f"{path} is no .npz file and no MATLAB file of v5 to v7.3, or it is cut short. "
            "For raw samples, give their type, such as --format ri8 or --format cf32_le"
        )

    def chosen(names: list[str]) -> list[str]:
        try:
            return choose(names)
        except ValueError as error:
            raise _Refused(str(error)) from None

    try:
        with warnings.catch_warnings(action="ignore"):
            return reader(path, chosen)
    except _Refused as error:
        raise ValueError(f"{path}: {error}") from None
    except Exception as error:  # these libraries raise a dozen kinds on damaged files
        raise ValueError(
            f"{path} is damaged or cut short ({str(error)[:150] or type(error).__name__})"
        ) from None


def check_output_name(path: Path) -> None:
    if path.suffix.lower() not in (".npz", ".mat"):
        raise ValueError(f"the output's name must end in .npz or .mat, got {path.name}")


def write_arrays(path: Path, arrays: Mapping[str, ArrayLike], overwrite: bool) -> None:
    check_output_name(path)
    with written_whole(path, overwrite) as scratch, open(scratch, "wb") as file:
        if path.suffix.lower() == ".npz":
            # Without `allow_pickle`, which NumPy 2.1 would store as an array.
            np.savez(file, **arrays)  # type: ignore[arg-type]
        elif max(np.asarray(array).nbytes for array in arrays.values()) >= 1 << 31:
            raise ValueError("an array of 2 GB or more does not fit a .mat file; write .npz")
        else:
            matlab.savemat(file, arrays, oned_as="column")
