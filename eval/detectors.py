"""Draws the plots of docs/results/detectors.md.

The error rates are those of `vfem ber` on the files eval/detectors-*.yaml, with stored counts.
"""

import argparse
import csv
from functools import partial
from itertools import cycle, groupby
from pathlib import Path

import torch
from benchmarks.measure import median_seconds, seconds_of_a_turn, threads
from matplotlib.axes import Axes

import unfolded_vfem as vfem
from unfolded_vfem.plot import plot_results
from unfolded_vfem.settings.experiment import Experiment
from unfolded_vfem.settings.experiment_file import experiment_path, read_experiment
from unfolded_vfem.simulation.simulator import Simulator
from unfolded_vfem.viz.style import Style, curve_style, finish, new_figure, save

PUBLISHED = Path(__file__).with_name("published-ser.csv")
PARTS = ("8x8", "64x32", "correlated", "cost")
_BATCH = 64  # frames


def experiment_of(name: str) -> Experiment:
    return read_experiment(experiment_path(name), {})


def mark_published(axes: Axes, name: str) -> None:
    with open(PUBLISHED, newline="") as file:
        points = [point for point in csv.DictReader(file) if point["experiment"] == name]
    curves = groupby(points, lambda point: f"{point['detector']}, by {point['source']}")
    for (label, curve), marker in zip(curves, cycle("+x12"), strict=False):
        pairs = [(float(point["snr_db"]), float(point["ser"])) for point in curve]
        snr_db, ser = zip(*pairs, strict=True)
        axes.scatter(snr_db, ser, s=70, c="black", marker=marker, lw=1, label=label, zorder=3)


def draw_curves(name: str, out: Path, effort: str | None) -> None:
    rows = vfem.simulate_ber(name, out=out / name, effort=effort)
    figure, (axes,) = new_figure()
    plot_results(rows, axes, "ser")
    mark_published(axes, name)
    axes.legend(fontsize=7.5, handlelength=3, loc="lower left", framealpha=0.6)
    axes.set_title(experiment_of(name).title, fontsize=10)
    save(figure, out / f"{name}.png")


def microseconds(experiment: Experiment) -> list[float]:
    """That each curve's detector takes for a symbol vector, on one thread."""
    simulators = [Simulator(point.settings) for point in experiment.points]
    link = simulators[0].link
    seen = link.draw(_BATCH).observation
    detectors = [simulator.receiver.layers[0].detector for simulator in simulators]
    works = [partial(detector, seen, free_energy=False) for detector in detectors]
    with threads(1), torch.inference_mode():
        for work in works:
            work()  # compiles
        seconds = median_seconds([partial(seconds_of_a_turn, x, "cpu") for x in works], 5)
    return [1e6 * each / (_BATCH * link.symbols) for each in seconds]


def draw_cost(name: str, out: Path, effort: str | None) -> None:
    rows = vfem.simulate_ber(name, out=out / name, effort=effort)
    experiment = experiment_of(name)
    figure, (axes,) = new_figure()
    for index, (row, time) in enumerate(zip(rows, microseconds(experiment), strict=True)):
        ser, low, high = row.rate("ser")
        style: Style = curve_style(index) | {"linestyle": "none", "markersize": 7}
        axes.errorbar(time, ser, [[ser - low], [high - ser]], label=row.curve, **style)
        print(f"{row.curve}: {time:.1f} us, SER {ser:.2e} [{low:.2e}, {high:.2e}]")
    axes.set(xscale="log", yscale="log")
    axes.set_title(experiment.title, fontsize=10)
    finish(axes, "microseconds for each symbol vector, on one thread", "SER")
    save(figure, out / f"{name}.png")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(PARTS)}; all by default")
    parser.add_argument("--out", type=Path, default=Path("results"), help="default: results")
    parser.add_argument(
        "--quick", dest="effort", action="store_const", const="quick", help="a first look"
    )
    options = parser.parse_args()
    if set(options.parts) - set(PARTS):
        parser.error(f"choose parts from {', '.join(PARTS)}")
    for part in options.parts or PARTS:
        draw = draw_cost if part == "cost" else draw_curves
        draw(f"detectors-{part}", options.out, options.effort)


if __name__ == "__main__":
    main()
