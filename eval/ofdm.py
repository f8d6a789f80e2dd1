"""Our OFDM receivers and Sionna's, on the same slots. It needs Sionna.

Each slot's block errors are kept in OUT, so a later run adds receivers or slots. Then it prints the
Eb/N0 for block error rates of 10 % and 1 %, and draws the curves.
"""

import argparse
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from benchmarks.uplink import SionnaReceiver, Transmitters
from torch import Tensor

import unfolded_vfem as vfem
from unfolded_vfem.channel.sionna_axes import grid_of
from unfolded_vfem.simulation.statistics import Interval, block_error_rate, required
from unfolded_vfem.support.memory import tune_memory
from unfolded_vfem.viz.style import bound_style, curve_style, finish, new_figure, save

LINKS: dict[str, Any] = {  # users, information bits and pilot symbols
    "uma": (4, 1152, [2, 11]),
    "tdl": (2, 1244, [2, 11]),
    "tdl-1": (2, 1348, [2]),
}
POINTS: dict[str, Any] = {  # Eb/N0 for the tutorial, pilots only, code-aided, and told the channel
    "uma": [(-2, -0.5, 1), (-6.5, -5.5, -4, -2.5), (-6.5, -5.25, -4, -3), (-7.5, -6.5, -5.5, -4.5)],
    "tdl": [(3.5, 5.25, 7), (0.5, 2, 3.75), (-0.75, 0.5, 2, 3.75), (0, 1.5, 3.25)],
    "tdl-1": [(6, 10, 14), (2.5, 5, 9), (0, 1, 2.5, 4.5, 6.5), (0, 1.5, 3.25)],
}
CURVES = {
    "tutorial": ("Sionna's tutorial", 0),
    "lmmse": ("Sionna, LMMSE estimator", 1),
    "pilots": ("ours, pilots only", 1),
    "fixed": ("ours, code-aided", 2),
    "learned": ("ours, learned", 2),
    "told": ("told the channel", 3),
}
BATCH = 16
Receive = Callable[[Tensor, float, Tensor], Tensor]


def receiver_of(name: str, link: str, sender: Transmitters, samples: Tensor) -> Receive:
    if name in ("tutorial", "lmmse"):
        theirs = SionnaReceiver(sender, samples if name == "lmmse" else None)
        return lambda y, noise_var, _: theirs(y, noise_var)
    grid = grid_of(sender.grid)
    if name == "learned":
        ours = vfem.load_checkpoint(f"ofdm-{link}")
    else:
        prior = vfem.ChannelPrior.generic(grid) if link == "uma" else vfem.ChannelPrior.fit(samples)
        code = vfem.LDPCCode.nr(sender.info_bits, 4 * grid.data_symbols, 4)
        decoder = vfem.BeliefPropagation(code, 6)
        step = (vfem.PilotLMMSE if name == "pilots" else vfem.ChannelEM)(prior)
        ours = vfem.TurboReceiver(vfem.EP("16qam"), decoder, 6, estimate=step)

    def receive(y: Tensor, noise_var: float, channels: Tensor) -> Tensor:
        told = channels if name == "told" else None
        state = ours.start(grid.observe(y[:, 0], noise_var, channel=told), free_energy=False)
        for layer in ours.layers:
            state = layer(state)
        assert state.info is not None
        return state.info < 0

    return receive


@torch.inference_mode()
def simulate(options: argparse.Namespace, name: str) -> None:
    sizes = LINKS[options.link]
    points = POINTS[options.link]
    channels = np.load(options.channels, mmap_mode="r")
    samples = np.load(options.samples, mmap_mode="r")
    sender = Transmitters(*sizes)
    path = options.out / f"{options.link}.{name}.json"
    receive = receiver_of(name, options.link, sender, torch.tensor(samples[:512]))
    errors = json.loads(path.read_text()) if path.exists() else {}
    for ebn0 in points[CURVES[name][1]]:
        counted = errors.setdefault(str(ebn0), [])
        for first in range(len(counted), min(options.slots, len(channels)), BATCH):
            slots = torch.tensor(channels[first : first + BATCH])
            bits, y, noise_var = sender.send(slots, ebn0, seed=first)
            counted += (receive(y, noise_var, slots) != bits).any(2).sum(1).tolist()
        path.write_text(json.dumps(errors))


def crossing(curve: dict[float, Any], users: int, target: float, chosen: Any) -> float:
    rates = [Interval(*[counts[chosen].mean() / users] * 3) for counts in curve.values()]
    found = required(list(curve), rates, target)
    return np.nan if found is None else found.value


def needed(curves: list[dict[float, Any]], users: int, target: float) -> str:
    """The first curve's Eb/N0, less any second's, on the slots they share. By a bootstrap."""
    slots = min(len(counts) for curve in curves for counts in curve.values())
    draws = [np.arange(slots), *np.random.default_rng(0).integers(slots, size=(400, slots))]
    first, *others = (np.array([crossing(c, users, target, d) for d in draws]) for c in curves)
    value, *resampled = first - sum(others)
    if np.isnan(value) or np.isnan(resampled).mean() > 0.1:
        return "-" if np.isnan(value) else f"{value:.2f}"
    return "{:.2f} [{:.2f}, {:.2f}]".format(value, *np.nanpercentile(resampled, [2.5, 97.5]))


def report(link: str, out: Path) -> None:
    users = LINKS[link][0]
    paths = {name: out / f"{link}.{name}.json" for name in CURVES}
    curves = {
        name: {float(x): np.array(counts) for x, counts in json.loads(path.read_text()).items()}
        for name, path in paths.items()
        if path.exists()
    }
    pairs = [
        ("fixed", "told"),
        ("learned", "told"),
        ("fixed", "learned"),
    ]
    pairs += [(weak, "fixed") for weak in ("pilots", "lmmse", "tutorial")] + [("lmmse", "learned")]
    print("| dB, with 95 % intervals | at 10 % | at 1 % |\n| --- | --- | --- |")
    for names in [(name,) for name in curves] + [
        pair for pair in pairs if {*pair} <= curves.keys()
    ]:
        cells = [needed([curves[name] for name in names], users, rate) for rate in (0.1, 0.01)]
        print(f"| {' less '.join(names)} | {' | '.join(cells)} |")
    figure, (axes,) = new_figure(1)
    for index, (name, curve) in enumerate(curves.items()):
        points = [
            (x, *block_error_rate(n.sum(), (n * n).sum(), len(n), len(n) * users))
            for x, n in sorted(curve.items())
            if n.any()
        ]
        places, rates, low, high = zip(*points, strict=True)
        style = bound_style(0) if name == "told" else curve_style(index)
        axes.semilogy(places, rates, label=CURVES[name][0], **style)
        axes.fill_between(places, low, high, color=style["color"], alpha=0.13, linewidth=0)
    finish(axes, "Eb/N0 (dB)", "block error rate").set_title(link)
    save(figure, out / f"ofdm-{link}.png")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("link", choices=LINKS)
    parser.add_argument("channels", help=".npy of [B, N, K, 14, 48], to evaluate on")
    parser.add_argument("samples", help="other such channels, for the estimators' statistics")
    parser.add_argument("--receivers", nargs="*", choices=CURVES, default=list(CURVES))
    parser.add_argument("--slots", type=int, default=256)
    parser.add_argument("--out", type=Path, default=Path("results/ofdm"))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    tune_memory()
    for name in options.receivers:
        simulate(options, name)
    report(options.link, options.out)


if __name__ == "__main__":
    main()
