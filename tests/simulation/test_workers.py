"""Worker processes: when they start, what they can run, and how they end."""

import os
import signal
import subprocess
import sys
import time
import warnings
from contextlib import suppress

import numpy as np
import psutil
import pytest
import torch
from reference import ROOT, settings_of

import unfolded_vfem as vfem
from unfolded_vfem.plot import read_results
from unfolded_vfem.settings.schema import Stop
from unfolded_vfem.simulation import pool as pools
from unfolded_vfem.simulation import worker_main
from unfolded_vfem.simulation.counts import Counts
from unfolded_vfem.simulation.jobs import Job
from unfolded_vfem.simulation.runner import Runner, Worker
from unfolded_vfem.simulation.simulator import Simulator
from unfolded_vfem.simulation.store import MemoryStore
from unfolded_vfem.support import memory

SMALL = {"users": 2, "info_bits": 16, "iterations": 2}


def runner_of(frames):
    job = Job(Simulator(settings_of(SMALL)), Stop(frames=frames, batch=4), "")
    return Runner([job], MemoryStore())


class InProcess:
    """Stands in for a `WorkerProcess`."""

    def ask(self, message):
        return None

    def end(self):
        pass


@pytest.mark.parametrize(
    ("seconds", "processes", "started"),
    [
        ([9, 9, 9], None, 0),  # the compiler was at work
        ([9, 9, 9, 0.001], None, 0),
        ([9, 9, 9, 0.1], None, 3),
        ([9, 9, 9, 0.1], False, 0),
        ([], True, 3),
    ],
)
def test_processes_start_if_enough_work_is_left(seconds, processes, started, monkeypatch):
    made = []
    monkeypatch.setattr(pools, "WorkerProcess", lambda: made.append(1) or InProcess())
    runner = runner_of(4000)
    for each in seconds:
        runner.jobs[0].add_time(each, 4)
    with pools.Pool(runner, 4, processes=processes) as pool:
        pool.tick()
        pool.tick()
    assert len(made) == started


def test_memory_limits_the_default_number_of_processes(monkeypatch):
    made = []
    monkeypatch.setattr(pools, "WorkerProcess", lambda: made.append(1) or InProcess())
    monkeypatch.setattr(pools, "usable_memory", lambda: 4e9)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 64)
    pools.Pool(runner_of(4000), None, processes=True).tick()
    assert len(made) == 3


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/job/step", {"job/memory.max": "3000000\n", "job/step/memory.max": "max\n"}),
        ("5:cpu:/a\n4:memory:/hidden", {"memory/memory.limit_in_bytes": "3000000\n"}),
    ],
)
def test_a_control_groups_limit_is_found(groups, files, tmp_path):
    texts = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (texts | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert memory.usable_memory(tmp_path) == 3e6


def test_a_worker_that_is_off_duty_gets_no_block():
    runner = runner_of(40)
    idle = Worker(lambda *_: pytest.fail("it got a block"), lambda: False)
    runner.run([idle, Worker(lambda _, first, frames: Counts(frames, Counts.empty(2).table))])
    assert runner.jobs[0].counts.frames == 40


@pytest.fixture
def by_processes(monkeypatch):
    """`simulate_ber`, whose own thread works only if no process can. Returns rows and notes."""
    served = []
    notes = []
    ask = pools.Pool._ask

    def is_needed(pool, _):
        notes[:] = pool._runner.notes
        return bool(notes)

    def run(*arguments, threads=2, **settings):
        before = psutil.Process().children()
        with monkeypatch.context() as patch:
            patch.setattr(pools.Pool, "_has_no_relief", is_needed)
            patch.setattr(pools.Pool, "_ask", lambda *x: served.append(1) or ask(*x))
            rows = vfem.simulate_ber(*arguments, threads=threads, processes=True, **settings)
        assert psutil.Process().children() == before and (served or notes)
        return rows, notes

    return run


def assert_same(rows, expected):
    np.testing.assert_equal([tuple(row) for row in rows], [tuple(row) for row in expected])


PLUGIN = """
import unfolded_vfem as vfem

class Loud(vfem.GaussianSISO):
    def forward(self, *inputs, **options):
        print("a line on the standard output")
        return super().forward(*inputs, **options)
"""


@pytest.mark.slow
def test_counts_are_those_of_one_thread(by_processes, tmp_path):
    (tmp_path / "mine.py").write_text(PLUGIN)
    curves = f"""
    frame_errors: 20
    max_bits: 3e4
    batch: 4
    iterations: 2
    users: 2
    ebn0_db: [0, 3]
    curves:
      - {{label: own, detector: "{tmp_path}/mine.py:Loud"}}
      - {{label: ofdm, channel: tdl, subcarriers: 24, modulation: qpsk, code: ldpc-nr}}
      - {{label: slots, pusch: {{prbs: 2, mcs: 4}}, users: 1, redundancy_versions: [0, 2]}}
    """
    (tmp_path / "three.yaml").write_text(curves)
    rows, notes = by_processes(tmp_path / "three.yaml", threads=3)
    assert not notes
    assert_same(rows, vfem.simulate_ber(tmp_path / "three.yaml", threads=1))


GAIN = 1.0


class ReadsAGlobal(vfem.GaussianSISO):
    def forward(self, seen, *inputs, **options):
        return super().forward(seen.replace(received=GAIN * seen.received), *inputs, **options)


def receiver_with(detector):
    return vfem.TurboReceiver(detector, vfem.BCJR(vfem.ConvCode(["111", "101"])), 2)


@pytest.mark.slow
def test_a_module_that_differs_in_a_new_process_stays_in_this_one(by_processes, monkeypatch):
    monkeypatch.setitem(globals(), "GAIN", 0.5)
    receiver = receiver_with(ReadsAGlobal())
    rows, notes = by_processes(receiver, frames=32, batch=8)
    assert "other results in a new process" in notes[0]
    assert_same(rows, vfem.simulate_ber(receiver, frames=32, batch=8, threads=1))


@pytest.mark.slow
def test_a_workers_warnings_and_errors_reach_the_caller(by_processes):
    class Fussy(vfem.GaussianSISO):
        def forward(self, seen, *inputs, **options):
            if len(seen.received) == 8:
                warnings.warn("eight frames", UserWarning, stacklevel=1)
            if len(seen.received) == 1:
                raise KeyError("one frame")
            return super().forward(seen, *inputs, **options)

    with pytest.warns(UserWarning, match="eight"), pytest.raises(KeyError, match="one frame"):
        by_processes(receiver_with(Fussy()), frames=9, batch=8, progress=False)


def test_a_module_that_cannot_be_pickled_runs_on_threads(by_processes):
    with open(os.devnull, "wb") as file:
        receiver = receiver_with(vfem.GaussianSISO())
        receiver.layers[0].detector.register_forward_hook(lambda *_: file.flush())
        rows, notes = by_processes(receiver, frames=8)
    assert "without worker processes" in notes[0] and rows[0].frames == 8


SCRIPT = """
import multiprocessing, os, pathlib, time, unfolded_vfem as vfem
multiprocessing.set_start_method("spawn", force=True)
print("the script runs")
PARENT, SEEN = os.getpid(), pathlib.Path("seen")

class Mine(vfem.GaussianSISO):
    def forward(self, seen, *inputs, **options):
        if len(seen.received) == 8 and os.getpid() != PARENT:
            SEEN.touch()
        elif len(seen.received) == 8 and not SEEN.exists():
            time.sleep(1)  # leaves work for the process
        return super().forward(seen, *inputs, **options)

receiver = vfem.TurboReceiver(Mine(), vfem.BCJR(vfem.ConvCode(["111", "101"])), 1)
vfem.simulate_ber(receiver, frames=1000, batch=8, threads=2)
"""


@pytest.mark.slow
def test_classes_of_a_notebook_or_an_unguarded_script(tmp_path):
    nbformat = pytest.importorskip("nbformat")
    nbclient = pytest.importorskip("nbclient")
    (tmp_path / "script.py").write_text(SCRIPT)
    run = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True)
    assert run.returncode == 0 and (run.stdout + run.stderr).count(b"the script runs") == 1
    (tmp_path / "seen").unlink()
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(SCRIPT)])
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    assert (tmp_path / "seen").exists()


def test_a_worker_starts_no_simulation_of_its_own(monkeypatch):
    monkeypatch.setenv("VFEM_IS_WORKER", "1")
    with pytest.raises(RuntimeError, match="when it is imported"):
        vfem.simulate_ber(frames=1)


def wait_until(condition):
    deadline = time.monotonic() + 200
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def workers_of(parent):
    """Not every child is a worker: importing h5py, for one, runs `uname`."""
    workers = []
    for child in psutil.Process(parent.pid).children():
        with suppress(psutil.NoSuchProcess):
            if worker_main.__name__ in " ".join(child.cmdline()):
                workers.append(child)
    return workers


FLAGS = ["--iterations", "2", "--ebn0", "4", "--batch", "16"]


def interrupted(folder, interrupt):
    """The exit status of an endless run, which starts its worker process unasked."""
    command = [sys.executable, ROOT / "eval" / "ber.py", *FLAGS, "--frames", "100000000"]
    log = folder / "log"
    with log.open("w") as file:
        parent = subprocess.Popen(
            [*command, "--threads", "2", "--out", folder / "out"], stderr=file, process_group=0
        )
    try:
        wait_until(lambda: workers_of(parent))
        (worker,) = workers_of(parent)
        wait_until(lambda: worker.num_threads() > 2)  # it has its jobs
        writes = worker.io_counters().write_count
        wait_until(lambda: worker.io_counters().write_count > writes + 20)
        interrupt(parent, worker, log)
        status = parent.wait(200)
        wait_until(lambda: is_gone(worker))
    finally:
        parent.kill()
    assert "Traceback" not in log.read_text()
    return status


@pytest.mark.slow
@pytest.mark.skipif(
    sys.platform != "linux", reason="needs signals, and a process's count of writes"
)
def test_signals_lose_nothing_and_leave_no_process(tmp_path, vfem_command):
    def kill_worker(parent, worker, log):
        worker.kill()
        wait_until(lambda: "without a worker" in log.read_text())
        size = (out / "counts.jsonl").stat().st_size
        wait_until(lambda: (out / "counts.jsonl").stat().st_size > size + 5000)
        parent.terminate()

    out = tmp_path / "out"
    assert interrupted(tmp_path, lambda parent, *_: os.killpg(parent.pid, signal.SIGINT)) == 130
    assert interrupted(tmp_path, lambda parent, *_: parent.kill()) == -9
    assert interrupted(tmp_path, kill_worker) == 143
    frames = read_results(out)[0].frames
    for folder in out, "unbroken":
        vfem_command(["ber", *FLAGS, "--frames", str(frames), "--out", str(folder)])
    assert (out / "results.csv").read_text() == (tmp_path / "unbroken/results.csv").read_text()
