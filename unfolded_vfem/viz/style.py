"""The look of every plot. Curves differ in marker and dash too, for greyscale print."""

from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..support.files import written_whole

Style = dict[str, Any]  # keyword arguments of matplotlib
FORMATS = ("png", "pdf", "svg")
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#7F3C8D")
_MARKERS = "os^DP*Xh<>"
_DASHES = ("-", "--", "-.", (0, (3, 1, 1, 1, 1, 1)), (0, (6, 2)))


def curve_style(index: int) -> Style:
    return {
        "color": _COLOURS[index % len(_COLOURS)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "linestyle": _DASHES[index % len(_DASHES)],
        "markersize": 5,
        "markerfacecolor": "white" if index % 2 else None,
        "linewidth": 1.4,
    }


def bound_style(index: int) -> Style:
    dashes = ((0, (1, 1)), "-", (0, (5, 1, 1, 1)))
    return {
        "color": "black",
        "linestyle": dashes[index % 3],
        "linewidth": 1.1,
        "marker": "+x."[index % 3],
        "markersize": 4,
    }


def literal(text: str) -> str:
    """A user's label that matplotlib neither reads as mathtext nor hides from the legend."""
    escaped = text.replace("$", r"\$")
    return " " + escaped if escaped.startswith("_") else escaped


def finish(axes: Axes, x_label: str, y_label: str) -> Axes:
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.grid(True, which="major", linewidth=0.5, alpha=0.6)
    axes.grid(True, which="minor", linewidth=0.3, alpha=0.25)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize=8, handlelength=3, framealpha=0.85)
    return axes


def new_figure(panels: int = 1) -> tuple[Figure, list[Axes]]:
    """Made without pyplot, so it needs no screen and changes no global state."""
    columns = min(panels, 2 if panels == 4 else 3)
    rows = -(-panels // columns)
    width = 6.2 if panels == 1 else 5.2 * columns
    height = 4.4 * rows + 0.3
    # Fixed margins, in inches. A layout engine takes longer than a quick simulation does.
    margins = {"left": 0.9 / width, "right": 1 - 0.15 / width, "bottom": 0.55 / height}
    margins |= {"top": 1 - (0.45 if panels == 1 else 0.65) / height, "wspace": 0.2, "hspace": 0.27}
    figure = Figure(figsize=(width, height))
    figure.subplots_adjust(**margins)
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(panels)]


def save(figure: Figure, path: Path, overwrite: bool = True) -> None:
    if path.suffix[1:].lower() not in FORMATS:
        raise ValueError(f"a plot's name must end in .png, .pdf or .svg, got {path.name}")
    # Publishers refuse matplotlib's default Type 3 fonts.
    with (
        written_whole(path, overwrite) as scratch,
        rc_context({"pdf.fonttype": 42, "svg.fonttype": "none"}),
    ):
        figure.savefig(scratch, dpi=130)
