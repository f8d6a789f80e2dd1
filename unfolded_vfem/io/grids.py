"""Captures of 5G slots after the FFT."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from ..channel.grid import PRB
from ..formats.sample_files import loaded_array
from ..nr import dmrs
from ..nr.pusch import PUSCH
from ..support.messages import counted, naming
from .capture import Source
from .contents import frames_of, read_contents
from .pilot_capture import with_axes
from .slot_source import Batch
from .variables import PUSCH_AXES

_BY_SLOT = ("noise_var", "slot", "frame")


def _grid_arrays(path: Path, names: Mapping[str, str]) -> dict[str, np.ndarray]:
    if path.suffix.lower() == ".npy":
        with naming(path):
            return {"received": loaded_array(path)}
    if path.suffix.lower() not in (".npz", ".mat"):
        raise ValueError(f"{path} holds no resource grids; for a radio's samples pass --fft-size")
    return read_contents(path, names, is_channel_told=True, variables=PUSCH_AXES).arrays


def _axes_of(arrays: Mapping[str, np.ndarray], told: str | None) -> str | None:
    """With the slots' axis, where the array has one that `told` leaves out."""
    received = arrays["received"]
    if told is None:
        counts = {arrays[name].size for name in _BY_SLOT if name in arrays} - {1}
        return "BSF" if received.ndim == 3 and counts == {len(received)} else None
    told = told.upper()
    if "B" in told or received.ndim != len(told) + 1:
        return told
    return told + "B" if told.startswith("F") else "B" + told


class Grids:
    missing: Sequence[str] = ()

    def __init__(self, source: Source) -> None:
        arrays = _grid_arrays(source.path, source.names)
        with naming(source.path):
            received = arrays["received"]
            if not np.iscomplexobj(received) or received.ndim < 2 or not received.size:
                raise ValueError(
                    f"received must be complex grids [B, N, 14, F], got {received.dtype} "
                    f"{list(received.shape)}; for a radio's samples pass --fft-size"
                )
            told = _axes_of(arrays, source.axes.get("received"))
            self.received = with_axes("received", received, "BNSF", told, {})
            self.count = len(self.received)
            self.noise_var = self._by_slot(arrays, "noise_var")
            self.numbers = self._whole(arrays, "slot")
            self.frames = self._whole(arrays, "frame")
        self.has_guessed_axes = told is None and received.ndim == 3 and len(received) > 1
        self.bits = arrays.get("bits")
        self.is_double = received.real.itemsize >= 8
        self.has_one_number = self.numbers is None or len(np.unique(self.numbers)) == 1

    def _by_slot(self, arrays: Mapping[str, np.ndarray], name: str) -> np.ndarray | None:
        if name not in arrays:
            return None
        if arrays[name].size not in (1, self.count):
            shapes = f"one number or {self.count}, got {list(arrays[name].shape)}"
            raise ValueError(f"{name} must be {shapes}")
        return np.broadcast_to(arrays[name].ravel(), self.count)

    def _whole(self, arrays: Mapping[str, np.ndarray], name: str) -> np.ndarray | None:
        values = self._by_slot(arrays, name)
        if values is not None and (values % 1).any():
            raise ValueError(f"{name} must hold whole numbers")
        return None if values is None else values.astype(int)

    def read(self, slots: slice, dtype: str, device: str) -> Batch:
        received = frames_of(self.received, slots, np.result_type(dtype, np.complex64), device)
        assert received is not None
        number = None if self.numbers is None else int(self.numbers[slots][0])
        return Batch(received, frames_of(self.noise_var, slots, dtype, device), number)

    def time_of(self, index: int) -> tuple[int, int | None]:
        frame = 0 if self.frames is None else int(self.frames[index])
        return frame, None if self.numbers is None else int(self.numbers[index])

    def description(self) -> str:
        return f"{counted(self.count, 'slot')} of {counted(self.received.shape[1], 'antenna')}"

    def warn_of_axes(self, users: Sequence[PUSCH]) -> None:
        """The first of three axes is taken as the antennas, although it may count slots."""
        if self.has_guessed_axes and not (users and _are_antennas(self.received[0], users)):
            shape = list(self.received.shape[1:])
            warnings.warn(
                f"received {shape} is read as one slot of {shape[0]} antennas. For as many slots "
                "pass --axes received=BSF, and to confirm the antennas, --axes received=NSF",
                stacklevel=1,
            )


def _are_antennas(grid: np.ndarray, users: Sequence[PUSCH]) -> bool:
    """Whether the rows of [N, 14, F] clearly hear the same few streams of data."""
    is_data = dmrs.data_mask(users[0])
    layers = sum(user.layers for user in users)
    fits = grid.shape[1] == len(is_data) and grid.shape[2] >= is_data.shape[1]
    if not (fits and layers < len(grid) and np.isfinite(grid).all()):
        return False
    shares = []
    for prb in users[0].allocated_prbs:
        columns = slice(PRB * prb, PRB * (prb + 1))
        data = grid[:, :, columns][:, is_data[:, columns]].astype(complex)
        data /= np.linalg.norm(data, axis=1, keepdims=True) + np.finfo(float).tiny
        shares.append(np.linalg.eigvalsh(data @ data.conj().T)[-layers:].sum())
    return bool(np.mean(shares) > (layers + len(grid)) / 2)
