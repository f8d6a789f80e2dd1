"""Moves data between arrays [frames, rows, time] and arrays of vectors [rows].

A tile is one vector's worth of (frame, time) places, listed in `places` [2, count] from `at` on.
A tile is padded by repeating its last place. A time axis of length one serves every time.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic
from torch import Tensor

from .jit import Array, helper, inline
from .lanes import WIDTH, Lanes, cast, convert, shuffle, width


def _data(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    if isinstance(kind, types.CPointer):
        return array
    return context.make_array(kind)(context, builder, array).data


@intrinsic
def pointer(typing: Any, array: Any, offset: Any) -> Any:
    """array.ravel()[offset:] as a bare pointer. A slice costs more than a small solve's rows."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.gep(_data(context, builder, array, args[0]), [args[1]])

    return types.CPointer(array.dtype)(array, types.intp), emit


@intrinsic
def row_of(typing: Any, matrix: Any, row: Any) -> Any:
    """matrix[row] as a bare pointer."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array = context.make_array(matrix)(context, builder, args[0])
        return builder.gep(
            array.data, [builder.mul(args[1], builder.extract_value(array.shape, 1))]
        )

    return types.CPointer(matrix.dtype)(matrix, types.intp), emit


def _address(context: Any, builder: Any, kind: Any, array: Any, offset: Any, item: Any) -> Any:
    """The address `offset` scalars into an array of scalars or vectors, as a pointer to `item`."""
    data = _data(context, builder, kind, array)
    data = builder.bitcast(data, context.get_value_type(_scalar(kind)).as_pointer())
    return builder.bitcast(builder.gep(data, [offset]), context.get_value_type(item).as_pointer())


def _scalar(kind: Any) -> Any:
    return kind.dtype.dtype if isinstance(kind.dtype, Lanes) else kind.dtype


@intrinsic
def peek(typing: Any, array: Any, offset: Any) -> Any:
    """The scalar at a flat offset."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, args[0], args[1], _scalar(array)))

    return _scalar(array)(array, types.intp), emit


@intrinsic
def poke(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    """Write a scalar or a vector at a flat offset."""
    is_vector = isinstance(value, Lanes)
    item = Lanes(_scalar(array), value.width) if is_vector else _scalar(array)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        stored = cast(context, builder, args[2], value, item) if is_vector else args[2]
        builder.store(stored, _address(context, builder, array, args[0], args[1], item), align=1)

    return types.none(array, types.intp, value if is_vector else item), emit


@intrinsic
def load(typing: Any, array: Any, offset: Any, like: Any) -> Any:
    """The vector at a flat offset, in the type of `like`."""
    item = Lanes(_scalar(array), like.width)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        stored = builder.load(_address(context, builder, array, args[0], args[1], item), align=1)
        return cast(context, builder, stored, item, like)

    return like(array, types.intp, like), emit


@intrinsic
def _transpose(typing: Any, target: Any, source: Any, starts: Any, like: Any) -> Any:
    """Transpose a square. `starts` is (target offset, its stride, source offset, its stride)."""
    size = like.width
    read, written = Lanes(_scalar(source), size), Lanes(_scalar(target), size)

    def emit(context: Any, ops: Any, signature: Any, args: Any) -> Any:
        if size > WIDTH:  # never called, and slow to compile
            return
        numbers = [ops.extract_value(args[2], i) for i in range(4)]

        def row(side: int, index: int, item: Lanes) -> Any:
            start, stride = numbers[2 * side : 2 * side + 2]
            offset = ops.add(start, ops.mul(stride, stride.type(index)))
            return _address(context, ops, signature.args[side], args[side], offset, item)

        rows = [ops.load(row(1, i, read), align=1) for i in range(size)]
        half = size // 2
        zips = [[start + i // 2 + i % 2 * size for i in range(size)] for start in (0, half)]
        for _ in range(size.bit_length() - 1):
            rows = [shuffle(ops, rows[i], rows[i + half], z) for i in range(half) for z in zips]
        for i, vector in enumerate(rows):
            ops.store(cast(context, ops, vector, read, written), row(0, i, written), align=1)

    return types.none(target, source, starts, like), emit


@inline
def in_one_frame(places: Array, at: int, lanes: int) -> bool:
    return places[0, at] == places[0, at + lanes - 1]


@inline
def _runs_along(places: Array, axis: int, at: int, lanes: int) -> bool:
    """Places ascend and repeat only at the end, so three of them tell."""
    first, last = places[axis, at], at + lanes - 1
    return lanes == 1 or (places[axis, last] == first + lanes - 1 == places[axis, last - 1] + 1)


@inline
def _is_contiguous(places: Array, at: int, lanes: int) -> bool:
    return in_one_frame(places, at, lanes) and _runs_along(places, 1, at, lanes)


@helper
def _read_scattered(tile: Any, array: Array, places: Array, at: int) -> None:
    _, rows, times = array.shape
    like, done = tile[0], 0
    lanes, start = width(like), places[0, at] * rows * times
    if times == 1 and in_one_frame(places, at, lanes):
        for row in range(rows):
            tile[row] = convert(peek(array, start + row), like)
        return
    if times == 1 and lanes <= WIDTH and _runs_along(places, 0, at, lanes):
        done = rows - rows % lanes
        for row in range(0, done, lanes):
            _transpose(tile, array, (row * lanes, lanes, start + row, rows), like)
    for lane in range(lanes):
        start = places[0, at + lane] * rows * times + (places[1, at + lane] if times > 1 else 0)
        for row in range(done, rows):
            poke(tile, row * lanes + lane, peek(array, start + row * times))


@helper
def read_tile(tile: Array, array: Array, places: Array, at: int) -> None:
    _, rows, times = array.shape
    target = pointer(tile, 0)
    if times > 1 and _is_contiguous(places, at, width(target[0])):
        start = places[0, at] * rows * times + places[1, at]
        for row in range(rows):
            target[row] = load(array, start + row * times, target[0])
    else:
        _read_scattered(target, array, places, at)


@helper
def _write_scattered(tile: Any, array: Array, places: Array, at: int) -> None:
    _, rows, times = array.shape
    lanes, done = width(tile[0]), 0
    if times == 1 and lanes <= WIDTH and _runs_along(places, 0, at, lanes):
        done, start = rows - rows % lanes, places[0, at] * rows
        for row in range(0, done, lanes):
            _transpose(array, tile, (start + row, rows, row * lanes, lanes), tile[0])
    for lane in range(lanes - 1, -1, -1):  # the padding first, so that the real value stays
        start = places[0, at + lane] * rows * times + places[1, at + lane]
        for row in range(done, rows):
            poke(array, start + row * times, peek(tile, row * lanes + lane))


@helper
def write_tile(tile: Array, array: Array, places: Array, at: int) -> None:
    _, rows, times = array.shape
    source = pointer(tile, 0)
    if _is_contiguous(places, at, width(source[0])):
        start = places[0, at] * rows * times + places[1, at]
        for row in range(rows):
            poke(array, start + row * times, source[row])
    else:
        _write_scattered(source, array, places, at)


@helper
def drain_tile(tile: Array, array: Array, places: Array, at: int) -> None:
    """Add a tile into `array` and clear it."""
    _, rows, times = array.shape
    lanes = width(tile[0])
    for row in range(rows):
        for lane in range(lanes):
            time = places[1, at + lane] if times > 1 else 0
            array[places[0, at + lane], row, time] += peek(tile, row * lanes + lane)
        tile[row] = convert(0.0, tile[row])


@helper
def read_gradient(tile: Array, array: Array, places: Array, at: int) -> None:
    """`read_tile` with zeros in the padding, which sums over lanes must not count."""
    read_tile(tile, array, places, at)
    lanes = width(tile[0])
    for i in range(at + 1, at + lanes):
        if places[0, i] == places[0, i - 1] and places[1, i] == places[1, i - 1]:
            for row in range(array.shape[1]):
                poke(tile, row * lanes + i - at, 0.0)


@inline
def same_as_next(array: Array, places: Array, at: int, lanes: int, stop: int) -> bool:
    """Whether the tile at `at` and the next read the same values from `array`."""
    return array.shape[2] == 1 and at + lanes < stop and in_one_frame(places, at, 2 * lanes)


def as_rows(tensor: Tensor) -> Array:
    """A tensor [frames, ..., time] as an array [frames, rows, time]."""
    return tensor.detach().contiguous().flatten(1, -2).numpy()


def padded(frames: Array, times: Array, lanes: int) -> Array:
    """Places from their two coordinates, with the last tile filled."""
    index = np.minimum(np.arange(-(-len(frames) // lanes) * lanes), len(frames) - 1)
    return np.stack([frames[index], times[index]]).astype(np.int32)


@lru_cache(maxsize=16)
def all_places(frames: int, times: int, lanes: int, may_overlap: bool) -> tuple[Array, int]:
    """The places of a whole batch, and a step at which threads may cut them between frames.

    Frames of a few tiles or more start a new tile each, which keeps their loads contiguous. Their
    last tile steps back to be full, unless lanes are summed and so must not overlap.
    """
    span = -(-times // lanes) * lanes if times > 2 * lanes else times
    frame, time = np.divmod(np.arange(frames * span), span)
    if may_overlap:
        time -= (time >= span - lanes) * (span - times)
    return padded(frame, np.minimum(time, times - 1), lanes), int(np.lcm(span, lanes))
