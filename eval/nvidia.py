"""Our PUSCH receiver on the link of NVIDIA's neural receiver, beside NVIDIA's published results.

Sionna makes the slots, which are the same for every receiver. Each slot's block errors are kept in
OUT, so a later run adds receivers or slots. It prints the Eb/N0 for 10 % BLER, and plots.
"""

import argparse
import csv
import itertools
import json
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from benchmarks.nvidia_link import SENDERS, NvidiaLink, Slots
from matplotlib.axes import Axes
from torch import Tensor

import unfolded_vfem as vfem
from unfolded_vfem.simulation.statistics import Interval, block_error_rate, required
from unfolded_vfem.support.memory import tune_memory
from unfolded_vfem.viz.style import bound_style, curve_style, finish, new_figure, save

PUBLISHED = Path(__file__).with_name("published-bler.csv")
BATCH = 4
TARGET = 0.1


class Curve(NamedTuple):
    label: str
    ebn0_db: tuple[float, ...]
    passes: int | None = None
    schedule: str = "layered"  # of the LDPC decoder; NVIDIA's is flooding
    is_told: bool = False


CURVES = {
    "default": Curve("ours, six passes", (-0.5, 0, 0.5, 1)),
    "told": Curve("ours, six passes, perfect CSI", (-0.5, 0, 0.5, 1), is_told=True),
    "one-pass": Curve("ours, one pass", (1, 2, 2.5, 3), passes=1),
    "flooding": Curve("ours, one pass, flooding", (1.5, 2, 2.5), 1, "flooding"),
    "told-flooding": Curve("the same with perfect CSI", (1, 1.5, 2), 1, "flooding", is_told=True),
    "sionna": Curve("Sionna: least squares and LMMSE", (3, 4, 5)),
}


def receiver_of(name: str, link: NvidiaLink) -> Callable[[Slots], Tensor]:
    """From slots to bits [B, U, payload]."""
    if name == "sionna":
        theirs = link.sionnas_receiver()
        return lambda slots: theirs(slots.received[:, None], slots.noise_var).bool()
    curve = CURVES[name]
    users = [vfem.PUSCH.from_sionna(config) for config in link.configs]
    ours = vfem.PUSCHReceiver(
        users, iterations=curve.passes, decoder_options={"schedule": curve.schedule}
    )

    def receive(slots: Slots) -> Tensor:
        channel = slots.channel if curve.is_told else None
        return torch.stack(ours(slots.received, slots.noise_var, channel=channel).bits, 1)

    return receive


@torch.no_grad()
def simulate(name: str, link: NvidiaLink, count: int, out: Path) -> None:
    path = out / f"{name}.json"
    errors = json.loads(path.read_text()) if path.exists() else {}
    receive = receiver_of(name, link)
    for ebn0 in CURVES[name].ebn0_db:
        counted = errors.setdefault(str(ebn0), [])
        for first in range(len(counted), count, BATCH):
            slots = link.slots(BATCH, ebn0, seed=first)
            counted += (receive(slots) != slots.bits).any(2).sum(1).tolist()
        path.write_text(json.dumps(errors))


def rate_of(errors: list[int]) -> Interval:
    counts = np.array(errors)
    return block_error_rate(counts.sum(), counts @ counts, len(counts), len(counts) * len(SENDERS))


def draw_published(axes: Axes) -> None:
    with open(PUBLISHED, encoding="ascii", newline="") as file:
        rows = list(csv.reader(file))[1:]
    for (label, needed, *rates), marker in zip(rows, "x+1*2", strict=True):
        print(f"| NVIDIA: {label} | {needed} | published |")
        look = {"color": "grey", "marker": marker, "linewidth": 0.6, "linestyle": ":"}
        axes.semilogy([*map(float, rates)], label=f"NVIDIA: {label}", **look)


def report(out: Path) -> None:
    figure, (axes,) = new_figure(1)
    print("| receiver | Eb/N0 for 10 % BLER | blocks a point |\n| --- | --- | --- |")
    bound_styles = map(bound_style, itertools.count())
    curve_styles = map(curve_style, itertools.count())
    for name, curve in CURVES.items():
        if not (path := out / f"{name}.json").exists():
            continue
        errors = json.loads(path.read_text())
        places = sorted(errors, key=float)
        rates = [rate_of(errors[place]) for place in places]
        ebn0 = [*map(float, places)]
        needed = required(ebn0, rates, TARGET)
        cell = "-" if needed is None else "{:.2f} [{:.2f}, {:.2f}]".format(*needed)
        print(f"| {curve.label} | {cell} | {min(map(len, errors.values())) * len(SENDERS)} |")
        values, low, high = zip(*rates, strict=True)
        style = next(bound_styles if curve.is_told else curve_styles)
        axes.semilogy(ebn0, [value or np.nan for value in values], label=curve.label, **style)
        axes.fill_between(ebn0, low, high, color=style["color"], alpha=0.13, linewidth=0)
    draw_published(axes)
    finish(axes, "Eb/N0 (dB)", "transport block error rate").set_ylim(3e-3, 1.2)
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=2, fontsize=8)
    figure.set_figheight(5.6)
    figure.subplots_adjust(bottom=0.32, top=0.97)
    save(figure, out / "pusch-nvidia.png")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--receivers", nargs="*", choices=CURVES, default=list(CURVES))
    parser.add_argument("--slots", type=int, default=512, help="of a point; each has two blocks")
    parser.add_argument("--out", type=Path, default=Path("results", "nvidia"))
    options = parser.parse_args()
    if options.slots < 1:
        parser.error("--slots must be 1 or more")
    options.out.mkdir(parents=True, exist_ok=True)
    tune_memory()
    link = NvidiaLink()
    for name in options.receivers:
        simulate(name, link, options.slots, options.out)
    report(options.out)


if __name__ == "__main__":
    main()
