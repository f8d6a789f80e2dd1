"""Benchmarks this project against the installed peers, on the same input in one run.

Outputs are compared first. Then it prints medians, ratios and peak memory, as a Markdown table.
"""

import argparse
import os
import platform
import re
import sys
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # NumPy's, for komm
os.environ.setdefault("TQDM_DISABLE", "1")  # komm's progress bars

import torch
from benchmarks.earlier import Earlier, EarlierCommitError, package_at
from benchmarks.measure import (
    Race,
    median_seconds,
    peak_megabytes,
    races_of,
    seconds_of_a_turn,
    threads,
)

# They are imported when they run, since an earlier commit may lack what another group needs.
GROUPS = {
    "bcjr": "decoders:races",
    "long-frame": "decoders:long_frame_races",
    "ldpc": "codes:ldpc_races",
    "turbo": "codes:turbo_races",
    "detectors": "detectors:races",
    "simulation": "simulations:races",
    "links": "simulations:link_races",
    "workers": "workers:races",
    "ofdm": "slots:races",
    "offsets": "slots:offset_races",
    "pusch": "pusch:races",
    "scheduler": "scheduler:races",
    "log": "logs:races",
    "interference": "interference:races",
    "growth": "simulations:growth_races",
    "start": "simulations:start_races",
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
    seconds = median_seconds([partial(seconds_of_a_turn, work, device) for work in works], rounds)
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
    return _row(*cells, race.target)


def report_beside(race: Race, earlier: Earlier, rounds: int, device: str) -> str:
    race.ours()  # compiles
    memory = peak_megabytes(race.ours, device), earlier.next_race()
    turns = partial(seconds_of_a_turn, race.ours, device), earlier.turn
    now, then = median_seconds(turns, rounds)
    times = f"{1e3 * now:.1f}", f"{1e3 * then:.1f}"
    return _row(race.name, *times, *(f"{each:.0f}" for each in memory), f"{then / now:.2f}")


def _row(*cells: str) -> str:
    return "| " + " | ".join(cells) + " |"


def _print_head(*columns: str) -> None:
    print(_row(*columns), _row(*["---"] * len(columns)), sep="\n")


def beside_peers(groups: Iterable[str], rounds: int, device: str) -> None:
    _print_head("work", "ms", "Mb/s", "MB", "fastest baseline", "ms", "MB", "ratio", "target")
    for group in groups:
        for race in races_of(GROUPS[group], device):
            print(report(race, rounds, device), flush=True)


def beside_commit(commit: str, groups: Iterable[str], rounds: int, device: str) -> None:
    with package_at(commit, device) as earlier:
        _print_head("work", "ms", f"ms at {commit}", "MB", f"MB at {commit}", "ratio")
        for group in groups:
            try:
                earlier.begin(GROUPS[group])
                for race in races_of(GROUPS[group], device):
                    print(report_beside(race, earlier, rounds, device), flush=True)
            except EarlierCommitError as error:
                print(f"{commit} cannot run the group {group}: {error}", file=sys.stderr)


def main() -> None:
    # The process of --beside imports this file too, and its commit may lack the module.
    from unfolded_vfem.simulation.devices import checked_device

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"some of {', '.join(GROUPS)}; all by default")
    parser.add_argument("--device", default="cpu", help="cpu, cuda or cuda:N")
    parser.add_argument("--rounds", type=int, default=3, help="turns that each competitor gets")
    parser.add_argument("--beside", metavar="COMMIT", help="compare with it, not with the peers")
    options = parser.parse_args()
    if set(options.groups) - GROUPS.keys() or options.rounds < 1:
        parser.error(f"choose groups from {', '.join(GROUPS)}, and at least one round")
    try:
        device = checked_device(options.device)
    except ValueError as error:
        sys.exit(f"error: {error}")
    print(f"{hardware(device)}, torch {torch.__version__}, one thread, float32\n")
    compare = beside_peers if options.beside is None else partial(beside_commit, options.beside)
    with threads(1):
        compare(options.groups or GROUPS, options.rounds, device)


if __name__ == "__main__":
    main()
