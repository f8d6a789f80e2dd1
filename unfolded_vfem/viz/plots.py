"""Plots of saved results."""

import itertools
import math
import warnings
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..simulation.exit_chart import ExitChart
from ..simulation.measures import RATES
from ..simulation.results import (
    grouped,
    labelled_curves,
    last_iteration,
    megabits_a_second,
    with_throughput,
)
from ..simulation.rows import Place, Row, listed_rows
from ..support.messages import one_of
from .style import Style, bound_style, curve_style, finish, literal, new_figure

if TYPE_CHECKING:
    from pandas import DataFrame

_ROUNDING = 1e-12  # a relative squared error up to this is that of a known channel
_ARROW: Style = {"marker": r"$\downarrow$", "s": 70, "linewidths": 0.3}
_AXIS_NAMES = {
    "ebn0_db": "Eb/N0 (dB)",
    "snr_db": "SNR (dB)",
    "power_step_db": "power difference (dB)",
}


def _draw_rates(
    axes: Axes, xs: Sequence[float | str], rows: list[Row], metric: str, label: str, style: Style
) -> None:
    rates = [row.rate(metric) for row in rows]
    seen = [[side if rate.value else math.nan for side in rate] for rate in rates]
    value, low, high = zip(*seen, strict=True)
    axes.plot(xs, value, label=literal(label), **style)
    colour = style["color"]
    axes.fill_between(xs, low, high, color=colour, alpha=0.13, linewidth=0)
    axes.vlines(xs, low, high, color=colour, linewidth=0.7)
    clean = [(x, rate.high) for x, rate in zip(xs, rates, strict=True) if not rate.value]
    if clean:  # no error was seen: an upper bound, drawn as an arrow down
        places, bounds = zip(*clean, strict=True)
        axes.scatter(places, bounds, color=colour, **_ARROW)


def _curves(rows: Sequence[Row]) -> list[tuple[str, list[Row], Style]]:
    """Each curve's label, rows and style."""
    curve_styles = map(curve_style, itertools.count())
    bound_styles = map(bound_style, itertools.count())
    return [
        (label, group, next(bound_styles if group[0].style == "bound" else curve_styles))
        for label, group in labelled_curves(rows)
    ]


def _in_order(rows: list[Row]) -> list[Row]:
    if any(isinstance(row.x, str) for row in rows):
        return rows
    return sorted(rows, key=lambda row: row.x)


def _against_sweep(axes: Axes, rows: Sequence[Row], metric: str) -> None:
    are_names = any(isinstance(row.x, str) for row in rows)
    for label, group, style in _curves(rows):
        lines = [(label, last_iteration(group), style)]
        by_iteration = grouped(group, "iteration")
        if group[0].style == "iterations" and len(by_iteration) > 1:
            last = max(by_iteration)
            for iteration in sorted(by_iteration)[:-1]:
                thin = {
                    "color": style["color"],
                    "linewidth": 0.7,
                    "marker": f"${iteration}$",
                    "markersize": 6,
                }
                earlier = f"after iterations 1 to {last - 1}" if iteration == 1 else ""
                lines.append((earlier, by_iteration[iteration], thin | {"markeredgewidth": 0.3}))
        for name, line, look in lines:
            line = _in_order(line)
            _draw_rates(
                axes,
                [literal(str(row.x)) if are_names else row.x for row in line],
                line,
                metric,
                name,
                look,
            )
    if not all(row.rate(metric).value for row in rows):
        axes.scatter([], [], color="grey", label="no errors: upper bound", **_ARROW)
    axes.set_yscale("log")
    rates = [row.rate(metric) for row in rows]
    floor = min((rate.value or rate.high for rate in rates), default=1e-6)
    axes.set_ylim(floor / 3, min(axes.get_ylim()[1], 2))  # a very wide band would raise the top
    finish(axes, _swept_name(rows), metric.upper())


def _places(line: Sequence[Row]) -> list[Place]:
    return [literal(row.x) if isinstance(row.x, str) else row.x for row in line]


def _swept_name(rows: Sequence[Row]) -> str:
    return _AXIS_NAMES.get(rows[0].swept, literal(rows[0].swept))


def _draw_throughput(axes: Axes, rows: Sequence[Row]) -> None:
    if not with_throughput(rows):
        raise ValueError("these results have no throughput; only 5G slots (`pusch`) give one")
    for label, group, style in _curves(with_throughput(rows)):
        line = _in_order(group)
        speeds = [megabits_a_second(row) for row in line]
        axes.plot(_places(line), speeds, label=literal(label), **style)
    axes.set_ylim(bottom=0)
    finish(axes, _swept_name(rows), "throughput (Mbit/s)")


def _draw_information(axes: Axes, rows: Sequence[Row]) -> None:
    for label, group, style in _curves(rows):
        line = _in_order(last_iteration(group))
        value, low, high = zip(*(row.rate("information") for row in line), strict=True)
        axes.plot(_places(line), value, label=literal(label), **style)
        axes.fill_between(_places(line), low, high, color=style["color"], alpha=0.13, linewidth=0)
    axes.set_ylim(top=min(axes.get_ylim()[1], 1.02))
    finish(axes, _swept_name(rows), "bitwise mutual information (bits)")


def _draw_channel_error(axes: Axes, rows: Sequence[Row]) -> None:
    """A receiver that is told the channel has none, and keeps its style for the other plots."""
    for label, group, style in _curves(rows):
        line = [row for row in _in_order(last_iteration(group)) if row.channel_error > _ROUNDING]
        if line:
            errors = [row.channel_error for row in line]
            axes.plot(_places(line), errors, label=literal(label), **style)
    if not any(row.channel_error > _ROUNDING for row in rows):
        raise ValueError("these results have no channel error: no receiver estimates its channel")
    axes.set_yscale("log")
    finish(axes, _swept_name(rows), "relative squared error of the channel")


_AGAINST_SWEEP = {
    "throughput": _draw_throughput,
    "information": _draw_information,
    "channel-error": _draw_channel_error,
}
KINDS = (*RATES, *_AGAINST_SWEEP, "iterations", "free-energy", "estimation")


def _against_iteration(axes: Axes, rows: Sequence[Row], kind: str, at: Place | None) -> None:
    places = list(grouped(_in_order(list(rows)), "x"))
    if at is not None and at not in places:
        raise ValueError(
            f"there is no point at {at}; the results have {', '.join(map(str, places))}"
        )
    at = places[len(places) // 2] if at is None else at
    for label, group, style in _curves([row for row in rows if row.x == at]):
        group = sorted(group, key=lambda row: row.iteration)
        iterations = [row.iteration for row in group]
        if kind == "iterations" and len(group) == 1 and group[0].style == "bound" and group[0].ber:
            axes.axhline(group[0].ber, label=literal(label), **style).set_marker("")
        elif kind == "iterations":
            _draw_rates(axes, iterations, group, "ber", label, style)
        elif kind == "free-energy":
            if group[0].style != "bound" or len(group) > 1:
                energies = [row.free_energy for row in group]
                axes.plot(iterations, energies, label=literal(label), **style)
        else:
            dotted: Style = style | {"linestyle": ":"}
            for column, look in ("channel_error", style), ("noise_error", dotted):
                errors = [getattr(row, column) for row in group]
                if any(error > 0 for error in errors):
                    axes.plot(
                        iterations,
                        errors,
                        label=literal(f"{label}: {column[:-6]}"),
                        **look,
                    )
    if kind == "estimation" and not axes.lines:
        raise ValueError(
            "these results have no estimation error: no receiver in them estimates anything"
        )
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set_yscale("linear" if kind == "free-energy" else "log")
    names = {"iterations": "BER", "free-energy": "free energy (nats a frame)"}
    swept = _AXIS_NAMES.get(rows[0].swept, rows[0].swept)
    finish(
        axes, literal(f"iteration, at {swept} = {at}"), names.get(kind, "relative squared error")
    )


def plot_results(
    rows: "Iterable[Row] | DataFrame",
    axes: Axes | None = None,
    kind: str = "ber",
    at: Place | None = None,
) -> Axes:
    """Draw results on `axes`, or on those of a new pyplot figure, and return the axes.

    Args:
        rows: from `simulate_ber` or `read_results`, or a DataFrame of them.
        kind: against the swept setting, "ber", "fer", "bler", "ser" or "information" with 95 %
            bands, "throughput" or "channel-error". Or against the iteration, "iterations" (the
            BER), "free-energy" or "estimation".
        at: for the last three, the swept setting's value; the middle one by default.

    Examples:
        >>> import unfolded_vfem as vfem
        >>> from unfolded_vfem.plot import plot_results
        >>> axes = plot_results(vfem.simulate_ber(ebn0_db=[2, 4], frames=20), kind="fer")
        >>> axes.get_ylabel()
        'FER'
        >>> axes.figure.savefig("fer.pdf")
    """
    one_of("kind", kind, KINDS)
    if not (rows := listed_rows(rows)):
        raise ValueError("there are no results to plot")
    if len(swept := grouped(rows, "swept")) > 1:
        name, rows = max(swept.items(), key=lambda pair: len(pair[1]))
        left = ", ".join(sorted(swept.keys() - {name}))
        warnings.warn(
            f"only the results that sweep {name} are drawn, not those of {left}", stacklevel=2
        )
    if axes is None:
        from matplotlib import pyplot  # it chooses a back end, which the commands never need

        axes = pyplot.subplots(figsize=(6.2, 4.4), layout="constrained")[1]
    if kind in RATES:
        _against_sweep(axes, rows, kind)
    elif kind in _AGAINST_SWEEP:
        _AGAINST_SWEEP[kind](axes, rows)
    else:
        _against_iteration(axes, rows, kind, at)
    return axes


def figure_of(
    panels: dict[str, list[Row]], title: str = "", kind: str = "ber", at: Place | None = None
) -> Figure:
    figure, all_axes = new_figure(len(panels))
    for axes, (panel, rows) in zip(all_axes, panels.items(), strict=True):
        plot_results(rows, axes, kind, at).set_title(literal(panel), fontsize=10, y=1)
    if title:
        figure.suptitle(literal(title), fontsize=10.5, wrap=True)
    return figure


def plot_exit(chart: ExitChart, axes: Axes) -> Axes:
    axes.plot(*zip(*chart.detector, strict=True), label="detector", **curve_style(0))
    axes.plot(*zip(*chart.decoder, strict=True), label="decoder", **curve_style(1))
    axes.plot(
        *zip(*chart.trajectory, strict=True),
        label="measured trajectory",
        color="black",
        linewidth=1,
    )
    axes.set(xlim=(0, 1.01), ylim=(0, 1.01))
    return finish(
        axes, "information from the decoder (bits)", "information from the detector (bits)"
    )
