"""Moves short frames' symbols into the lanes and back."""

from functools import partial

from torch import Tensor

from .jit import Kernel, in_threads
from .lanes import WIDTH
from .lines import Bundle, Lines, filled_rows, lines_of
from .memory import Pointer, Vectors
from .trace import Int, loop


@Kernel
def _move(
    rows: Lines, tiles: Pointer, chosen: Pointer, inward: bool, start: Int, stop: Int
) -> None:
    for tile in loop(start, stop):
        bundle = Bundle(chosen + tile * WIDTH, WIDTH)
        vectors = Vectors(tiles.value, tiles.kind) + tile * rows.length
        (bundle.read if inward else bundle.write)(vectors, rows, 0, rows.length)


def _run(rows: Tensor, tiles: Tensor, *, inward: bool) -> None:
    run = partial(_move, lines_of(rows), tiles, filled_rows(rows.shape[0]), inward)
    in_threads(run, tiles.shape[0], 1, 4 * tiles.numel())


def folded(rows: Tensor) -> Tensor:
    """[n, ...] as [n / 16, ..., 16]."""
    tiles = rows.new_empty(-(-rows.shape[0] // WIDTH), *rows.shape[1:], WIDTH)
    _run(rows, tiles, inward=True)
    return tiles


def unfold(tiles: Tensor, rows: Tensor) -> None:
    """The reverse, into contiguous `rows`."""
    _run(rows, tiles, inward=False)
