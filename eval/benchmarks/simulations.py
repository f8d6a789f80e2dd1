"""Whole simulations: their speed, and how time and memory grow."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import unfolded_vfem as vfem
from unfolded_vfem.settings.parse import parse
from unfolded_vfem.settings.resolve import resolve
from unfolded_vfem.simulation.jobs import Job
from unfolded_vfem.simulation.runner import Runner, Worker, local_worker
from unfolded_vfem.simulation.simulator import Simulator
from unfolded_vfem.simulation.store import Store

from .decoders import CODES, noisy_codewords, sionna_bcjr
from .measure import Race, Work

_SCENARIO_II: dict[str, Any] = {
    "scenario": "II",
    "estimate": "noise+amplitude",
    "amplitude_error": 0.1,
    "iterations": 10,
}
_MIMO: dict[str, Any] = {
    "channel": "rayleigh",
    "antennas": 4,
    "modulation": "16qam",
    "iterations": 3,
}
_LINKS: dict[str, dict[str, Any]] = {
    "scenario I, Gaussian": {},
    "scenario I, DDF-aided": {"detector": "ddf-aided"},
    "scenario I, EP": {"detector": "ep"},
    "scenario I, exact APP": {"detector": "exact"},
    "scenario II, with EM": _SCENARIO_II,
    "scenario II, sequential": {"scenario": "II", "schedule": "sequential"},
    "4x4 MIMO, 16-QAM, EP": _MIMO | {"detector": "ep"},
    "4x4 MIMO, 16-QAM, DDF-aided": _MIMO | {"detector": "ddf-aided"},
    "16x4 MIMO, fast fading, EP": _MIMO | {"detector": "ep", "antennas": 16, "fading": "fast"},
    "Proakis C, Gaussian": {"taps": "proakis-c"},
    "Proakis C, exact": {"taps": "proakis-c", "detector": "exact"},
    "8 asynchronous users": {"channel": "asynchronous", "users": 8, "chips": 8},
}
_LINK_BATCHES = 16


def run_and_save(job: Job, workers: list[Worker]) -> None:
    with tempfile.TemporaryDirectory() as folder, Store(Path(folder)) as store:
        Runner([job], store).run(workers)


def _simulation(device: str, workers: int = 1, **raw: Any) -> Work:
    """What `vfem ber` does for one point, saving the counts included."""
    settings, stop = resolve(parse(raw))
    simulator = Simulator(settings, device)

    def work() -> Job:
        job = Job(simulator, stop, "")
        run_and_save(job, [local_worker([job])] * workers)
        return job

    return work


def races(device: str) -> Iterator[Race]:
    code = vfem.ConvCode.from_octal(CODES[16])
    frames = 4096
    one = _simulation(device, frames=frames)
    bits = frames * 512
    if find_spec("sionna"):
        llr = noisy_codewords(code, 2048, 128, 3, device)
        peers: dict[str, Work] = {
            f"one pass of Sionna {name}": partial(sionna_bcjr(code, device, name), llr)
            for name in ("map", "log")
        }
        for ebn0 in (4, 12):
            work = _simulation(device, frames=frames, ebn0_db=ebn0)
            yield Race(f"scenario I, 5 iterations, {ebn0} dB", work, peers, "3", bits, 8)
    if device == "cpu":
        yield Race(
            "that at 4 dB on two threads",
            _simulation(device, 2, frames=frames),
            {"one thread": one},
            "1.7",
            bits,
        )
    point = _SCENARIO_II | {"ebn0_db": 5, "frames": 192}
    early = _simulation(device, **point, early_exit=True)
    full = _simulation(device, **point)
    errors = [int(work().counts["bit_errors"][-1]) for work in (early, full)]
    print(f"bit errors with and without early exit: {errors[0]} and {errors[1]}", file=sys.stderr)
    yield Race(
        "early exit, scenario II, 5 dB", early, {"all 10 iterations": full}, "1.5", 192 * 4096
    )
    both = [
        _simulation(device, scenario="II", schedule=s, iterations=3, frames=32)
        for s in ("sequential", "flooding")
    ]
    yield Race("sequential schedule, K = 32", both[0], {"flooding": both[1]}, "", 32 * 4096)


def link_races(device: str) -> Iterator[Race]:
    for name, raw in _LINKS.items():
        simulator = Simulator(resolve(parse(raw))[0], device)
        frames = _LINK_BATCHES * simulator.default_batch()
        work = _simulation(device, **raw, frames=frames)
        yield Race(name, work, {}, bits=frames * simulator.bits_a_frame)


def growth_races(device: str) -> Iterator[Race]:
    """A ratio of one is linear growth."""
    usual = {"frames": 256, "batch": 256}
    cases: dict[str, Any] = {
        "frame length": (usual, {"info_bits": 1280}),
        "batch": (usual, {"frames": 2560, "batch": 2560}),
        "iterations": (usual, {"iterations": 50}),
        "equaliser's frame": (
            {"taps": "proakis-c", "info_bits": 1024, "frames": 8, "batch": 8},
            {"info_bits": 10240},
        ),
    }
    for name, (small, change) in cases.items():
        large = _simulation(device, **(small | change))
        yield Race(
            f"ten times the {name}",
            large,
            {"usual size, times 10": _simulation(device, **small)},
            scale=10,
        )


def start_races(device: str) -> Iterator[Race]:
    first_use = (
        "import torch, unfolded_vfem as v;"
        f"ones = torch.ones(2, 12, device='{device}');"
        "seen = v.Observation(ones, ones[:, :2], noise_var=1);"
        "v.TurboReceiver(v.GaussianSISO(), v.BCJR(v.ConvCode(['111', '101'])))(seen)"
    )

    def process(code: str) -> Work:
        return lambda: subprocess.run([sys.executable, "-c", code], check=True)

    yield Race(
        "start and first decode, kernels cached",
        process(first_use),
        {"import torch": process("import torch")},
        "+2 s",
    )
