"""Kernels with consecutive symbols of one frame in the lanes.

Their tensors are [B or 1, rows, T or 1, group]. The last axis holds what lies together in memory,
such as the bits of a symbol, or the two parts of a complex number.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from .folding import folded, unfold
from .jit import Fixed, in_threads
from .lanes import SINGLE, WIDTH, Kind, Lanes, select
from .memory import scratch
from .trace import Cell, Index, Int, choose, least, loop, when

_AHEAD = 3 * WIDTH  # symbols


class Operand(NamedTuple):
    data: Any
    frame_stride: Any
    row_stride: Any
    group: int
    varies: bool  # in time. If not, an output has a slot for each lane, which is added to
    is_folded: bool = False  # into [tiles, rows, group, lanes]


def _operand(tensor: Tensor, *, varies: bool) -> Operand:
    frames, _, times, group = tensor.shape
    strides = tensor.stride()
    if (group > 1 and strides[3] != 1) or (times > 1 and strides[2] != group):
        tensor = tensor.contiguous()
        strides = tensor.stride()
    return Operand(tensor, strides[0] if frames > 1 else 0, strides[1], Fixed(group), varies)


def _folded_operand(tiles: Tensor) -> Operand:
    _, rows, group, _ = tiles.shape
    return Operand(tiles, rows * group * WIDTH, group * WIDTH, Fixed(group), True, True)


def one_tile(rows: Index, kind: Kind) -> Operand:
    """Working memory of a kernel, which every tile reads and writes as its own."""
    return Operand(scratch(rows, kind).scalars, 0, WIDTH, 1, varies=True, is_folded=True)


class Grid:
    """The tiles of a batch. Frames shorter than a vector share them: each tile is then a frame."""

    def __init__(self, frames: int, times: int) -> None:
        self.shape = (frames, times)
        self.is_folded = times < WIDTH
        self.frames = -(-frames * times // WIDTH) if self.is_folded else frames
        self.times = max(WIDTH, times)
        self.tiles_a_frame = -(-self.times // WIDTH)
        self.tiles = self.frames * self.tiles_a_frame
        self.is_large = self.tiles >= 128  # enough to be worth a kernel for its own sizes

    def input(self, tensor: Tensor) -> Operand:
        if not self.is_folded or not tensor.numel():
            return _operand(tensor, varies=tensor.shape[2] > 1)
        frames, times = self.shape
        is_whole = times == 1 and frames % WIDTH == 0 and tensor.shape[0] == frames
        if is_whole and tensor.stride(0) == 1 and tensor.shape[3] == 1:  # its tiles lie ready
            return Operand(tensor, WIDTH, tensor.stride(1), Fixed(1), True, True)
        if times > 1 or tensor.shape[0] != frames:
            tensor = tensor.expand(frames, -1, times, -1).transpose(1, 2).flatten(0, 1)[:, :, None]
        tiles = folded(tensor)
        return _folded_operand(tiles.squeeze(2))

    def _slots_for(self, output: Tensor) -> Operand:
        """Where the kernel writes what ends in `output`."""
        frames, rows, times, group = output.shape
        if self.is_folded:
            return _folded_operand(output.new_empty(self.frames, rows, group, WIDTH))
        if times == 1:
            return _operand(output.new_zeros(self.frames, rows, WIDTH, group), varies=False)
        if frames != self.frames:
            output = output.new_empty(self.frames, rows, times, group)
        return _operand(output, varies=True)

    def _collect(self, slots: Tensor, output: Tensor) -> None:
        if self.is_folded:
            frames, times = self.shape
            _, rows, _, group = output.shape
            if times == 1 and output.shape[0] == frames and output.is_contiguous():
                unfold(slots, output)
                return
            unfold(slots, symbols := output.new_empty(frames * times, rows, group))
            slots = symbols.view(frames, times, rows, group).transpose(1, 2)
        output.copy_(slots.sum_to_size(output.shape))

    def run(
        self, kernel: Callable[..., None], outputs: Sequence[Tensor], *arguments: Any, cost: int
    ) -> None:
        """Call `kernel(span, outputs, *arguments)`. `cost` is the multiplications of one symbol.

        An output with one frame or time gets the sum over them.
        """
        if not self.tiles:
            for output in outputs:
                output.zero_()
            return
        operands = [self._slots_for(output) for output in outputs]

        def run(start: int, stop: int) -> None:
            kernel(Span(start, stop, self.times), operands, *arguments)

        # Threads share a frame only where no sum runs over it and no two of their tiles overlap.
        is_divisible = all(slots.varies for slots in operands) and self.times % WIDTH == 0
        step = 1 if is_divisible else self.tiles_a_frame
        in_threads(run, self.tiles, step, cost * WIDTH * self.tiles)
        for slots, output in zip(operands, outputs, strict=True):
            if slots.data is not output:
                self._collect(slots.data, output)


class Span(NamedTuple):
    start: Any
    stop: Any
    times: Any

    def tiles(self) -> Iterator["Tile"]:
        """A frame's last tile steps back to be full."""
        count = (self.times + WIDTH - 1) // WIDTH
        frame = Cell(self.start // count)
        time = Cell(self.start % count * WIDTH)
        for index in loop(self.start, self.stop):
            first = least(time.value, self.times - WIDTH)
            yield Tile(index, frame.value, first, time.value - first, self.times)
            time.value += WIDTH
            with when(time.value >= self.times):
                frame.value = frame.value + 1
                time.value = 0

    def bundles(self, size: int) -> Iterator[list["Tile"]]:
        """Several tiles at a time, for work that would otherwise wait. The last may repeat."""
        count = (self.times + WIDTH - 1) // WIDTH
        for first in loop(self.start, self.stop, size):
            numbers = [least(first + offset, self.stop - 1) for offset in range(size)]
            times = [number % count * WIDTH for number in numbers]
            starts = [least(time, self.times - WIDTH) for time in times]
            places = zip(numbers, times, starts, strict=True)
            yield [
                Tile(number, number // count, at, time - at, self.times)
                for number, time, at in places
            ]


class Tile(NamedTuple):
    number: Int
    frame: Int
    time: Int
    repeated: Int  # the leading lanes that the tile before also had
    times: Int  # of a frame

    def _row(self, operand: Operand, row: Index) -> Any:
        start = operand.data + (self.frame * operand.frame_stride + row * operand.row_stride)
        if not operand.varies or operand.is_folded:
            return start
        # Rows are too short, and too many, for the CPU to see by itself what comes next.
        is_near_end = self.time + _AHEAD >= self.times
        wrap = choose(is_near_end, operand.frame_stride - self.times * operand.group, 0)
        start = start + self.time * operand.group
        start.prefetch(_AHEAD * operand.group + wrap, WIDTH * operand.group)
        return start

    def group(self, operand: Operand, row: Index) -> list[Lanes]:
        start = self._row(operand, row)
        if operand.is_folded:
            return [start.load(item * WIDTH) for item in range(operand.group)]
        if operand.varies:
            return start.load_interlaced(0, operand.group)
        return [start.kind(start[item]) for item in range(operand.group)]

    def read(self, operand: Operand, row: Index) -> Lanes:
        return self.group(operand, row)[0]

    def whole(self, operand: Operand, rows: int) -> list[Lanes]:
        """By row, and then by group."""
        return [vector for row in range(rows) for vector in self.group(operand, row)]

    def fresh(self, vector: Lanes) -> Lanes:
        """With zeros in the repeated lanes, for a sum over symbols."""
        return select(SINGLE.lane_numbers() < self.repeated, 0, vector)

    def write(self, operand: Operand, row: Index, *vectors: Lanes) -> None:
        start = self._row(operand, row)
        values = list(vectors)
        if operand.is_folded:
            for item, value in enumerate(values):
                start.store(item * WIDTH, value)
            return
        if not operand.varies:
            sums = start.load_interlaced(0, operand.group)
            values = [old + self.fresh(new) for old, new in zip(sums, values, strict=True)]
        start.store_interlaced(0, values)


def as_rows(tensor: Tensor) -> Tensor:
    """[B, ..., T] as [B, rows, T, 1]."""
    return (tensor if tensor.dim() == 3 else tensor.flatten(1, -2)).unsqueeze(-1)
