"""Received samples that are read piece by piece, as radios store them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .axes import as_told


@dataclass(frozen=True)
class Samples:
    """Frames of samples, [B, N, T].

    `load` gives the stored array, [B, N, T, 1] or with I and Q [B, N, T, 2]. For a file it maps
    that anew each time, so that the pages of earlier pieces are let go.
    """

    load: Callable[[], np.ndarray]
    stored_shape: tuple[int, ...]
    stored_type: np.dtype
    zero: float = 0.0  # the stored value that stands for nothing
    scale: float = 1.0
    # A single long frame may be cut into (count, size) from sample `start` on.
    start: int = 0
    cut: tuple[int, int] | None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        frames, chips, times, _ = self.stored_shape
        return (frames, chips, times) if self.cut is None else (self.cut[0], chips, self.cut[1])

    @property
    def is_complex(self) -> bool:
        return self.stored_type.kind == "c" or self.stored_shape[3] == 2

    @property
    def is_double(self) -> bool:
        return np.empty(0, self.stored_type).real.itemsize >= 8

    def read(self, frames: slice, times: slice, dtype: str) -> np.ndarray:
        first, stop, _ = frames.indices(self.shape[0])
        begin, end, _ = times.indices(self.shape[2])
        stored = self.load()
        if self.cut is None:
            piece = stored[first:stop, :, begin:end]
        else:
            size = self.cut[1]
            span = stored[0, :, self.start + first * size : self.start + stop * size]
            piece = span.reshape(len(span), stop - first, size, -1).swapaxes(0, 1)[:, :, begin:end]
        complex_type = np.result_type(dtype, np.complex64)
        with np.errstate(all="ignore"):  # what is not finite is reported later
            values = np.array(piece, complex_type if piece.dtype.kind == "c" else dtype, order="C")
            if self.zero or self.scale != 1:
                values = (values - self.zero) * self.scale
        return (values.view(complex_type) if values.shape[3] == 2 else values)[..., 0]

    def framed(self, offset: int, length: int, size: int) -> "Samples":
        return replace(self, start=offset, cut=(length // size, size))

    def as_radio_levels(self) -> "Samples":
        """Unsigned numbers as offsets from their middle, and hard bits as +-1."""
        start = np.asarray(self.load()[:8, :, :4096])
        is_binary = self.stored_type.kind != "c" and np.isin(start, (0, 1)).all() and start.any()
        if self.stored_type.kind == "b" or is_binary:
            return replace(self, zero=0.5, scale=-2.0)
        return (
            replace(self, zero=np.iinfo(self.stored_type).max / 2)
            if self.stored_type.kind == "u"
            else self
        )


def in_memory(array: np.ndarray) -> Samples:
    """From [B, N, T]."""
    return Samples(lambda: array[..., None], (*array.shape, 1), array.dtype)


def pair_axis(shape: tuple[int, ...]) -> int:
    """Where I and Q are."""
    places = [axis for axis, size in enumerate(shape) if size == 2]
    if not places:
        raise ValueError(f"--iq needs an axis of length two, but the shape is {list(shape)}")
    return places[-1]


def of_one_user(load: Callable[[], np.ndarray], axes: str | None, *, iq: bool) -> Samples:
    """From an array whose axes no channel explains: [T] or [B, T], unless `axes` says otherwise."""
    array = load()
    if array.dtype.kind not in "buifc" or not array.size:
        raise ValueError(f"expected samples, got {'nothing' if not array.size else array.dtype}")
    sizes = [size for size in array.shape if size > 1]
    is_real = array.dtype.kind != "c"
    if iq and not is_real:
        raise ValueError("--iq is for real numbers, and these samples are complex")
    if is_real and not (iq or axes) and len(sizes) == 2 and sizes[0] == 2 < sizes[1]:
        raise ValueError(
            f"the shape {list(array.shape)} may be I and Q, or two frames; pass --iq, or "
            "--axes received=BT"
        )
    iq = iq or (is_real and not axes and len(sizes) > 1 and sizes[-1] == 2)
    pair = pair_axis(array.shape) if iq else None
    count = len(sizes) - 1 if iq else len(sizes)
    usual = {0: "T", 1: "T", 2: "BT"}.get(count, "BNT")
    told = axes.upper() if axes else usual

    def arranged() -> np.ndarray:
        stored = load()
        stored = stored[..., None] if pair is None else np.moveaxis(stored, pair, -1)
        if not axes:
            stored = stored.reshape(*[size for size in stored.shape[:-1] if size > 1] or [1], -1)
        return as_told("received", stored, told, kept=1)

    return Samples(arranged, arranged().shape, array.dtype).as_radio_levels()
