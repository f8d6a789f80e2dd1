"""Interrupted and shared runs, with real processes. All traffic stays on loopback."""

import os
import signal
import socket
import subprocess
import sys
import time

import pytest
from reference import ROOT

from unfolded_vfem.plot import read_results

FLAGS = [
    "--iterations",
    "3",
    "--ebn0",
    "4",
    "--batch",
    "16",
    "--frame-errors",
    "1500",
    "--max-bits",
    "2e6",
]


@pytest.fixture
def start():
    started = []

    def launch(out, *launcher, env=None, **options):
        command = [
            sys.executable,
            *launcher,
            str(ROOT / "eval" / "ber.py"),
            *FLAGS,
            "--out",
            str(out),
        ]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        started.append(subprocess.Popen(command, env=os.environ | (env or {}), **pipes, **options))
        return started[-1]

    yield launch
    for process in started:
        process.kill()


def finish(process, status):
    printed = process.communicate(timeout=200)[0]
    assert process.returncode == status and "Traceback" not in printed, printed
    return printed


def wait_for_lines(out, more, process):
    def lines():
        return (
            (out / "counts.jsonl").read_bytes().count(b"\n")
            if (out / "counts.jsonl").exists()
            else 0
        )

    goal, deadline = lines() + more, time.monotonic() + 200
    while lines() < goal:
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.005)


def assert_as_unbroken(out, vfem_command):
    vfem_command(["ber", *FLAGS, "--out", "unbroken"])
    assert read_results(out)[0].frames > 1000
    assert (out / "results.csv").read_text() == (
        out.parent / "unbroken" / "results.csv"
    ).read_text()


@pytest.mark.slow
def test_goes_on_after_signals_and_a_full_disk(tmp_path, start, vfem_command):
    resource = pytest.importorskip("resource")  # Windows has neither this nor these signals
    out = tmp_path / "out"
    for number, status in (signal.SIGINT, 130), (signal.SIGTERM, 143), (signal.SIGKILL, -9):
        process = start(out)
        wait_for_lines(out, 5, process)
        process.send_signal(signal.SIGSTOP)  # so that it cannot finish meanwhile
        if number == signal.SIGKILL:
            assert "another run" in vfem_command(["ber", *FLAGS, "--out", str(out)], 1)
        process.send_signal(number)
        process.send_signal(signal.SIGCONT)
        finish(process, status)
        assert 0 < read_results(out)[0].bits < 2e6 and (out / "results.png").exists()
    room = (
        out / "counts.jsonl"
    ).stat().st_size + 1500  # writes beyond it are cut, as on a full disk
    full = start(out, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room)))
    assert "counts so far are kept" in finish(full, 1)
    assert "stored frames are used" in vfem_command(
        ["ber", *FLAGS, "--threads", "2", "--out", str(out)]
    )
    assert_as_unbroken(out, vfem_command)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return str(server.getsockname()[1])


@pytest.mark.slow
def test_two_processes_share_the_work_and_either_may_be_killed(tmp_path, start, vfem_command):
    out = tmp_path / "out"
    for victim in (0, 1):
        team = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port(), "WORLD_SIZE": "2"}
        ranks = [start(out, env=team | {"RANK": str(rank)}) for rank in (0, 1)]
        wait_for_lines(out, 20, ranks[0])
        ranks[victim].kill()
        expected = ("rank 0 is gone", 1) if victim == 0 else ("rank 1 is gone", 0)
        assert expected[0] in finish(ranks[1 - victim], expected[1])
    assert_as_unbroken(out, vfem_command)


@pytest.mark.slow
def test_torchrun_gives_the_counts_of_one_process(tmp_path, start, vfem_command):
    launcher = [
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        f"--master-port={free_port()}",
    ]
    finish(start(tmp_path / "out", *launcher), 0)
    assert_as_unbroken(tmp_path / "out", vfem_command)


def python(code, **env):
    return subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | env,
        check=True,
        capture_output=True,
        text=True,
    ).stdout


def test_help_and_import_stay_light():
    loaded = "print(sorted({'torch', 'lightning', 'matplotlib', 'llvmlite', 'torch._dynamo'} & set(sys.modules)))"
    assert (
        python(
            f"import sys; from unfolded_vfem.cli.main import *; build_parser().format_help(); {loaded}"
        )
        == "[]\n"
    )
    decode = "v.BCJR(v.ConvCode(['111', '101']))(torch.ones(12))"
    assert (
        python(f"import sys, torch, unfolded_vfem as v; {decode}; {loaded}")
        == "['llvmlite', 'torch']\n"
    )


def test_kernels_work_without_a_writable_cache_and_after_a_fork():
    code = """
import os, torch, unfolded_vfem as v
torch.set_num_threads(2)
values, order = torch.arange(1e6).view(-1, 2), v.Interleaver([1, 0])
order(values)
if not os.fork():
    os._exit(int(order(values)[-1, 0]) % 100)
print(os.waitstatus_to_exitcode(os.wait()[1]))
"""
    assert python(code, VFEM_CACHE_DIR=os.devnull) == "99\n"
