"""Captures of 5G slots: resource grids, or the samples of consecutive slots."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..channel.observation import Observation
from ..formats.arrays import read_arrays
from ..nr.pusch import PUSCH
from ..nr.slot import Slot
from ..nr.waveform import Timing
from ..settings.parse import Given
from ..settings.slots import settings_of
from ..support.hashing import as_json
from ..support.messages import naming
from .capture import Source
from .contents import FORMAT, frames_of, read_contents, stored_settings
from .pilot_capture import with_axes
from .recordings import loaded_array
from .samples import Samples, of_one_user
from .variables import PUSCH_AXES


class Batch(NamedTuple):
    received: Tensor  # [B, N, 14, F]
    noise_var: Tensor | None
    slot: int | None  # the number of them all


class Sampling(NamedTuple):
    """Where the slots lie in a recording. Without `fft_size`, the file holds grids."""

    fft_size: int | None
    carrier_frequency: float
    offset: int
    length: int | None


class SlotSource(Protocol):
    """A file's slots, in the order in which they were sent."""

    count: int
    bits: np.ndarray | None  # each transport block's payloads, user after user
    is_double: bool
    has_one_number: bool  # so that any of its slots can share a batch

    def read(self, slots: slice, dtype: str, device: str) -> Batch: ...


def settings_in(path: Path) -> Given:
    """Those that a capture stores, if any. Reading it in full reports what is wrong with it."""
    with suppress(ValueError, OSError):
        return stored_settings(
            read_arrays(path, lambda names: [x for x in names if x == "settings"])
        )
    return {}


def _grid_arrays(path: Path, names: Mapping[str, str]) -> dict[str, np.ndarray]:
    if path.suffix.lower() == ".npy":
        with naming(path):
            return {"received": loaded_array(path)}
    if path.suffix.lower() not in (".npz", ".mat"):
        raise ValueError(f"{path} holds no resource grids; for a radio's samples pass --fft-size")
    return read_contents(path, names, is_channel_told=True, variables=PUSCH_AXES).arrays


class Grids:
    """Slots after the FFT."""

    def __init__(self, source: Source) -> None:
        arrays = _grid_arrays(source.path, source.names)
        with naming(source.path):
            received = arrays["received"]
            if not np.iscomplexobj(received) or received.ndim < 2 or not received.size:
                raise ValueError(
                    f"received must be complex grids [B, N, 14, F], got {received.dtype} "
                    f"{list(received.shape)}; for a radio's samples pass --fft-size"
                )
            self.received = with_axes("received", received, "BNSF", source.axes.get("received"), {})
            self.count = len(self.received)
            self.noise_var = self._by_slot(arrays, "noise_var")
            self.numbers = self._by_slot(arrays, "slot")
            if self.numbers is not None and (self.numbers % 1).any():
                raise ValueError("slot must hold whole numbers")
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

    def read(self, slots: slice, dtype: str, device: str) -> Batch:
        received = frames_of(self.received, slots, np.result_type(dtype, np.complex64), device)
        assert received is not None
        number = None if self.numbers is None else int(self.numbers[slots][0])
        return Batch(received, frames_of(self.noise_var, slots, dtype, device), number)


class Recording:
    """Samples at `fft_size` times the subcarrier spacing. The user's slot starts at `offset`."""

    bits: np.ndarray | None = None
    has_one_number = False

    def __init__(self, samples: Samples, user: PUSCH, sampling: Sampling) -> None:
        fft_size, carrier_frequency, offset, length = sampling
        frames, _, total = samples.shape
        if frames > 1 or not samples.is_complex:
            raise ValueError(
                "the samples must be complex, and of one recording; for several antennas in an "
                "array pass --axes received=NT"
            )
        self.samples = samples
        self.is_double = samples.is_double
        self.first_number = user.slot
        numbers = range(round(0.01 / user.slot_duration))
        self.timings = [Timing(user.in_slot(n), fft_size, carrier_frequency) for n in numbers]
        end = total if length is None else min(total, offset + length)
        self.starts = [offset]
        while (stop := self.starts[-1] + self._timing(len(self.starts) - 1).length) <= end:
            self.starts.append(stop)
        self.count = len(self.starts) - 1
        if not self.count:
            needed = self._timing(0).length
            raise ValueError(
                f"a slot has {needed} samples, but only {max(0, end - offset)} are left"
            )

    def _number(self, index: int) -> int:
        return (self.first_number + index) % len(self.timings)

    def _timing(self, index: int) -> Timing:
        return self.timings[self._number(index)]

    def read(self, slots: slice, dtype: str, device: str) -> Batch:
        """One slot at a time. The FFT starts a quarter of the prefix early."""
        index = slots.start
        timing = self._timing(index)
        samples = self.samples.read(slice(None), slice(*self.starts[index : index + 2]), dtype)
        backoff = int(timing.prefixes.min()) // 4
        grid = timing.demodulate(torch.from_numpy(samples).to(device), backoff)
        return Batch(grid, None, self._number(index))


def _samples_of(source: Source) -> Samples:
    samples = source.bare_samples()
    if samples is not None:
        return samples
    received = read_contents(source.path, source.names, is_channel_told=True).arrays["received"]
    with naming(source.path):
        return of_one_user(lambda: received, source.axes.get("received"), iq=source.iq)


def read_slots(source: Source, user: PUSCH, sampling: Sampling) -> SlotSource:
    """For the carrier and the slot number of this `user`."""
    if sampling.fft_size is not None:
        return Recording(_samples_of(source), user, sampling)
    if any(sampling) or source.iq or source.sample_format:
        raise ValueError(
            "the flags of a recording need --fft-size; without it the file holds grids"
        )
    return Grids(source)


def pusch_arrays(
    slot: Slot, transmissions: Sequence[Observation], bits: Tensor, versions: Sequence[int]
) -> dict[str, ArrayLike]:
    """A capture of B transport blocks `bits` [B, U, k]. Each one's slots follow in a row."""
    grids = []
    for seen in transmissions:
        assert seen.pilots is not None
        grids.append(slot.grid.spread(seen.received, seen.pilots.received))
    received = slot.window.padded(torch.stack(grids, 1)).flatten(0, 1)
    payloads = [bits[:, index, : user.payload_bits] for index, user in enumerate(slot.users)]
    return {
        "received": received.numpy(),
        "noise_var": torch.stack([x.known_noise() for x in transmissions], 1).flatten().numpy(),
        "bits": torch.cat(payloads, 1).to(torch.uint8).numpy(),
        "settings": as_json(settings_of(slot.users) | {"redundancy_versions": versions}),
        "vfem_format": FORMAT,
    }
