import os
import sys

os.environ.setdefault("OMP_NUM_THREADS", "1")  # the tests run in parallel processes
os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")

import pytest
import torch
from hypothesis import HealthCheck, settings

from unfolded_vfem.cli.main import main

collect_ignore = ["emulated_device.py", "emulated_checks.py"]  # they need a process of their own
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=30,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(int(os.environ.get("VFEM_TEST_SEED", "0")))


@pytest.fixture
def vfem_command(tmp_path, monkeypatch, capsys):
    """Runs `vfem ...` in this process, in an empty folder. Returns all that it printed."""
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        try:
            code = main(line.split() if isinstance(line, str) else line)
        except SystemExit as stop:
            code = stop.code
        printed = "".join(capsys.readouterr())
        assert code == status, printed
        return printed

    return run
