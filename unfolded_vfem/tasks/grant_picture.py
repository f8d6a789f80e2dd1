"""Draws the results of one logged slot."""

from collections.abc import Sequence
from pathlib import Path

from ..viz.slot import ShownGrant, ShownGrid, draw_slot
from ..viz.style import save
from .grant_results import Result


def save_picture(
    by_grid: Sequence[Sequence[Result]], paths: Sequence[Path], *, overwrite: bool
) -> None:
    """The results must have their details."""
    grids = [grid for grid in map(_shown, by_grid) if grid is not None]
    if not grids:
        raise ValueError(f"no grant of the slot for {paths[0]} could be received")
    refused = [each.block for results in by_grid for each in results if each.attempt is None]
    figure = draw_slot(grids, refused)
    for path in paths:
        save(figure, path, overwrite)


def _shown(results: Sequence[Result]) -> ShownGrid | None:
    received = None
    grants = []
    for block, attempt, _, batch, symbols in results:
        if attempt is not None and batch is not None and symbols is not None:
            received = batch.received[0].numpy(force=True)
            grants.append(ShownGrant(block, attempt.user, symbols.numpy(force=True)))
    return None if received is None else ShownGrid(received, grants)
