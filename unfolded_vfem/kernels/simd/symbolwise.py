"""Runs a function of one symbol's numbers over a batch, and its gradient.

The function gets, for each input, a list of its vectors by row and then by group, and returns such
a list for each output. It must not use `loop` or `when`, so that `pull_back` can differentiate it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from torch import Tensor

from .gradient import pull_back
from .jit import Fixed, Kernel
from .lanes import Lanes
from .tiles import Grid, Operand, Span, Tile


@dataclass(frozen=True)
class Program:
    place: str  # "module:function" within the kernels
    options: str  # its first argument

    def __call__(self, inputs: list[list[Lanes]]) -> Sequence[Sequence[Lanes]]:
        module, name = self.place.split(":")
        function: Callable[..., Any] = getattr(import_module(f"..{module}", __package__), name)
        return function(self.options, *inputs)


def _read(tile: Tile, operands: Sequence[Operand], rows: Sequence[int]) -> list[list[Lanes]]:
    return [tile.whole(operand, count) for operand, count in zip(operands, rows, strict=True)]


def _write(tile: Tile, operands: Sequence[Operand], results: Sequence[Sequence[Lanes]]) -> None:
    for operand, vectors in zip(operands, results, strict=True):
        for row in range(len(vectors) // operand.group):
            tile.write(operand, row, *vectors[row * operand.group : (row + 1) * operand.group])


@Kernel
def _forward(span: Span, outputs: Any, program: Program, inputs: Any, rows: Any) -> None:
    for tile in span.tiles():
        _write(tile, outputs, program(_read(tile, inputs, rows)))


@Kernel
def _backward(span: Span, outputs: Any, program: Program, given: Any, wanted: Any) -> None:
    for tile in span.tiles():
        inputs, gradients = (_read(tile, *part) for part in given)
        chosen = [vectors for vectors, is_wanted in zip(inputs, wanted, strict=True) if is_wanted]
        flat = [
            [v for part in parts for v in part] for parts in (program(inputs), gradients, chosen)
        ]
        found = iter(pull_back(*flat))
        _write(tile, outputs, [[next(found) for _ in vectors] for vectors in chosen])


def _rows(tensors: Sequence[Tensor]) -> list[Fixed]:
    return [Fixed(tensor.shape[1]) for tensor in tensors]


def _grid_and_cost(tensors: Sequence[Tensor]) -> tuple[Grid, int]:
    grid = Grid(tensors[0].shape[0], max(tensor.shape[2] for tensor in tensors))
    return grid, 20 * sum(tensor.shape[1] * tensor.shape[3] for tensor in tensors)


def forward(place: str, options: str, inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> None:
    program = Program(place, options)
    grid, cost = _grid_and_cost([*outputs, *inputs])
    grid.run(_forward, outputs, program, [*map(grid.input, inputs)], _rows(inputs), cost=cost)


def backward(
    place: str,
    options: str,
    inputs: Sequence[Tensor],
    gradients: Sequence[Tensor],
    results: Sequence[Tensor | None],
) -> None:
    """Fill `results`, where there is one, with the gradients of `inputs`."""
    grid, cost = _grid_and_cost([*gradients, *inputs])
    given = (
        ([grid.input(tensor) for tensor in inputs], _rows(inputs)),
        ([grid.input(tensor) for tensor in gradients], _rows(gradients)),
    )
    wanted = [result is not None for result in results]
    outputs = [result for result in results if result is not None]
    grid.run(_backward, outputs, Program(place, options), given, wanted, cost=3 * cost)
