"""Benchmarks this project against the installed peers, on the same input in one run.

Outputs are compared first. Then it prints medians, ratios and peak memory, as a Markdown table.
"""

import argparse
import os
import platform
import re
import sys
from contextlib import suppress
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # NumPy's, for komm
os.environ.setdefault("TQDM_DISABLE", "1")  # komm's progress bars

import torch
from benchmarks import codes, decoders, detectors, interference, pusch, simulations, slots, workers
from benchmarks.measure import Race, median_seconds, peak_megabytes, threads

from unfolded_vfem.simulation.devices import checked_device

GROUPS = {
    "bcjr": decoders.races,
    "long-frame": decoders.long_frame_races,
    "ldpc": codes.ldpc_races,
    "turbo": codes.turbo_races,
    "detectors": detectors.races,
    "simulation": simulations.races,
    "links": simulations.link_races,
    "workers": workers.races,
    "ofdm": slots.races,
    "offsets": slots.offset_races,
    "pusch": pusch.races,
    "interference": interference.races,
    "growth": simulations.growth_races,
    "start": simulations.start_races,
}


def hardware(device: str) -> str:
    if device != "cpu":
        return torch.cuda.get_device_name(device)
    with suppress(OSError, IndexError):
        return re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    return platform.processor()


def report(race: Race, rounds: int, device: str) -> str:
    works = [race.ours, *race.baselines.values()]
    race.ours()  # compiles
    memory = [peak_megabytes(work, device) for work in works]
    seconds = median_seconds(works, rounds, device)
    rate = f"{race.bits / seconds[0] / 1e6:.1f}" if race.bits else ""
    cells = [
        race.name,
        f"{1e3 * seconds[0]:.1f}",
        rate,
        f"{memory[0]:.0f}",
        "none",
        "",
        "",
        "",
    ]
    if race.baselines:
        best = min(range(1, len(works)), key=seconds.__getitem__)
        ratio = seconds[best] / seconds[0] * race.scale
        result = f"{seconds[0] - seconds[best]:+.1f} s" if "s" in race.target else f"{ratio:.3g}"
        cells[4:] = (
            list(race.baselines)[best - 1],
            f"{1e3 * seconds[best]:.0f}",
            f"{memory[best]:.0f}",
            result,
        )
    return "| " + " | ".join([*cells, race.target]) + " |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"some of {', '.join(GROUPS)}; all by default")
    parser.add_argument("--device", default="cpu", help="cpu, cuda or cuda:N")
    parser.add_argument("--rounds", type=int, default=3, help="turns that each competitor gets")
    options = parser.parse_args()
    if set(options.groups) - GROUPS.keys() or options.rounds < 1:
        parser.error(f"choose groups from {', '.join(GROUPS)}, and at least one round")
    try:
        device = checked_device(options.device)
    except ValueError as error:
        sys.exit(f"error: {error}")
    print(f"{hardware(device)}, torch {torch.__version__}, one thread, float32\n")
    print(
        "| work | ms | Mb/s | MB | fastest baseline | ms | MB | ratio | target |\n"
        + "| --- " * 9
        + "|"
    )
    with threads(1):
        for group in options.groups or GROUPS:
            for race in GROUPS[group](device):
                print(report(race, options.rounds, device), flush=True)


if __name__ == "__main__":
    main()
