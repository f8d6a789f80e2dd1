"""A picture of one 5G slot: its power with the grants on it, and each user's constellation."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from ..channel.grid import PRB
from ..nr.blocks import Block
from ..nr.pusch import PUSCH

_COLOURS = {"ok": "#009E73", "failed": "#D55E00", "silent": "#0072B2"}
_DASHES = {"ok": "-", "failed": "--", "silent": ":"}
_COLUMNS = 4
_MOST_POINTS = 20_000
_RANGE_DB = 60


class ShownGrant(NamedTuple):
    block: Block
    user: PUSCH
    symbols: np.ndarray  # equalised, [layers, T]


class ShownGrid(NamedTuple):
    received: np.ndarray  # [N, 14, F]
    grants: Sequence[ShownGrant]


def draw_slot(grids: Sequence[ShownGrid], refused: Sequence[Block]) -> Figure:
    """With a grid for each cell. The grants that could not be received are named below."""
    grants = [grant for grid in grids for grant in grid.grants]
    rows = -(-len(grants) // _COLUMNS)
    figure = Figure(figsize=(11, 0.6 + 2.5 * len(grids) + 2.9 * rows), layout="constrained")
    places = figure.add_gridspec(len(grids) + rows, _COLUMNS)
    first = grants[0].block
    figure.suptitle(f"Frame {first.frame}, slot {first.slot}")
    number = 1
    for row, grid in enumerate(grids):
        _draw_power(figure, figure.add_subplot(places[row, :]), grid, number)
        number += len(grid.grants)
    for index, grant in enumerate(grants):
        row, column = divmod(index, _COLUMNS)
        _draw_symbols(figure.add_subplot(places[len(grids) + row, column]), grant, index + 1)
    if refused:
        lines = [f"RNTI {block.rnti} is not drawn. {block.reason}"[:150] for block in refused]
        figure.supxlabel("\n".join(lines), fontsize=8, parse_math=False)
    return figure


def _draw_power(figure: Figure, axes: Axes, grid: ShownGrid, first_number: int) -> None:
    power = np.nan_to_num(np.square(abs(grid.received.astype(complex))).mean(0), posinf=0)
    levels = 10 * np.log10(power + np.finfo(np.float32).tiny)
    low, high = np.percentile(levels, [2, 99.9])
    symbols, width = levels.shape
    image = axes.imshow(
        levels,
        cmap="Greys",
        vmin=max(low, high - _RANGE_DB),
        vmax=high + 10,  # so that the outlines stand out
        origin="lower",
        aspect="auto",
        extent=(0, width / PRB, -0.5, symbols - 0.5),
    )
    figure.colorbar(image, ax=axes, label="power (dB)", pad=0.01)
    cell = grid.grants[0].block.cell
    axes.set(xlabel="PRB", ylabel="OFDM symbol", title="" if cell is None else f"Cell {cell}")
    labelled: list[int] = []
    for number, (block, user, _) in enumerate(grid.grants, first_number):
        prbs = np.array(user.allocated_prbs)
        rows = user.symbol_range
        style = {"edgecolor": _COLOURS[block.status], "linestyle": _DASHES[block.status]}
        for run in np.split(prbs, np.flatnonzero(np.diff(prbs) > 1) + 1):
            outline = Rectangle((run[0], rows.start - 0.5), len(run), len(rows), fill=False)
            axes.add_patch(outline).set(linewidth=1.8, clip_on=False, **style)
        height = rows.stop - 1.3 - 2 * labelled.count(prbs[0])
        labelled.append(prbs[0])
        box = {"facecolor": "white", "edgecolor": "none", "pad": 1}
        axes.text(prbs.mean() + 0.5, height, str(number), ha="center", va="center", bbox=box)


def _draw_symbols(axes: Axes, grant: ShownGrant, number: int) -> None:
    block, user, symbols = grant
    points = symbols.ravel()
    points = points[:: 1 + len(points) // _MOST_POINTS]
    size = float(np.clip(3000 / len(points), 0.2, 4))
    colour = _COLOURS[block.status]
    axes.scatter(points.real, points.imag, size, colour, linewidths=0, rasterized=True)
    kind = f"{user.modulation}, {block.sinr_db:.1f} dB"
    axes.set_title(f"{number}: RNTI {block.rnti}, {block.status}\n{kind}", fontsize=10)
    reach = max(1.6, float(np.percentile(abs(points), 80)))
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    axes.locator_params(nbins=4)
