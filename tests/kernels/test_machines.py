"""Other processors, and machines on which no kernel can run."""

import os
import pkgutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest
import torch
import workload
from llvmlite import binding
from reference import close

import unfolded_vfem as vfem
from unfolded_vfem import kernels
from unfolded_vfem.kernels.simd import compiler, processor
from unfolded_vfem.kernels.simd.jit import Kernel
from unfolded_vfem.kernels.simd.processor import Processor
from unfolded_vfem.kernels.simd.symbolwise import Program
from unfolded_vfem.kernels.symbolwise import SymbolwiseOp

LINUX_ON_ARM = "aarch64-unknown-linux-gnu"
ELF, MACH_O = b"\x7fELF", b"\xcf\xfa\xed\xfe"
TARGETS = {
    "Graviton 3": (Processor(LINUX_ON_ARM, "neoverse-v1", ""), ELF),
    "Snapdragon X": (Processor(LINUX_ON_ARM, "oryon-1", "+neon,+fp-armv8"), ELF),
    "Apple silicon": (Processor("arm64-apple-darwin23.0.0", "apple-m1", ""), MACH_O),
    "Windows": (Processor("x86_64-pc-windows-msvc-elf", "haswell", ""), ELF),  # as llvmlite loads
}


@pytest.fixture(scope="module")
def calls():
    """The first call of each kernel, and of each program that one runs."""
    found = {}
    run = Kernel.__call__

    def record(kernel, *arguments):
        programs = [x.place for x in arguments if isinstance(x, Program)]
        found.setdefault((kernel, *programs), arguments)
        run(kernel, *arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Kernel, "__call__", record)
        workload.results(with_gradients=True)
    return found


@pytest.mark.slow
def test_every_kernel_compiles_for_other_machines(calls):
    names = [each.name for each in pkgutil.walk_packages(kernels.__path__, f"{kernels.__name__}.")]
    members = [
        x for name in names if "cuda" not in name for x in vars(import_module(name)).values()
    ]
    unreached = {x for x in members if isinstance(x, Kernel)} - {kernel for kernel, *_ in calls}
    assert not [f"{x.body.__module__}.{x.body.__name__}" for x in unreached]
    programs = {x.program for x in members if isinstance(x, SymbolwiseOp)}
    assert not programs - {place for _, *places in calls for place in places}
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    for target, magic in TARGETS.values():
        target = target.made_safe()
        for (kernel, *_), arguments in calls.items():
            assert compiler.machine_code(kernel.source(arguments, target), target)[:4] == magic


def test_sve2_without_sve_is_dropped():
    guest = Processor(LINUX_ON_ARM, "generic", "+neon,+sve2,-sve,+sve2-aes,+fp-armv8")
    assert guest.made_safe().features == "+neon,-sve,+fp-armv8"
    server = Processor(LINUX_ON_ARM, "neoverse-v2", "+neon,+sve,+sve2")
    assert server.made_safe() == server


def test_machines_that_share_a_home_have_their_own_cache(monkeypatch):
    folders = set()
    for triple in LINUX_ON_ARM, "x86_64-unknown-linux-gnu":
        monkeypatch.setattr(compiler, "chosen_processor", lambda: Processor(triple, "generic", ""))  # noqa: B023
        folders.add(compiler._cache_folder.__wrapped__())
    assert len(folders) == 2


@pytest.mark.parametrize(("name", "is_warned_of"), [("native", False), ("pentium-9", True)])
def test_an_unknown_processor_means_the_host(name, is_warned_of, monkeypatch, recwarn):
    monkeypatch.setenv("VFEM_CPU_NAME", name)
    assert processor.chosen_processor.__wrapped__() == processor._host().made_safe()
    assert [name in str(each.message) for each in recwarn] == [True] * is_warned_of


def test_the_turbo_decoders_tensor_back_end_compiles_nothing(monkeypatch):
    monkeypatch.setattr(Kernel, "__call__", lambda *_: pytest.fail("a kernel ran"))
    decoder = vfem.TurboDecoder(vfem.TurboCode.lte(40), 1, backend="tensor")
    assert (decoder(torch.full((2, 132), 2.5)).info > 0).all()


# PR_SET_MDWE is what systemd's MemoryDenyWriteExecute sets.
DENY = "import ctypes; ctypes.CDLL(None).prctl(65, 1, 0, 0, 0) and sys.exit(77)"
OBSTACLES = {
    "switched off": ("os.environ['VFEM_KERNELS'] = '0'; sys.modules['llvmlite'] = None", 0),
    "no llvmlite": ("sys.modules['llvmlite'] = None", 1),
    "no executable memory": (DENY if sys.platform == "linux" else "sys.exit(77)", 1),
}


@pytest.mark.slow
@pytest.mark.parametrize("obstacle", OBSTACLES)
def test_the_twins_take_over(obstacle, tmp_path):
    prepare, warnings = OBSTACLES[obstacle]
    program = f"""
import os, sys, warnings, torch, workload
{prepare}
warnings.simplefilter("always", RuntimeWarning)
torch.save(workload.results(with_gradients=True), sys.argv[1])
"""
    environment = os.environ | {"PYTHONPATH": str(Path(workload.__file__).parent)}
    command = [sys.executable, "-c", program, tmp_path / "results.pt"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    if done.returncode == 77:
        pytest.skip("this system cannot deny executable memory")
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("compiled kernels cannot run") == warnings
    expected = workload.results(with_gradients=False)
    for twin, kernel in zip(torch.load(tmp_path / "results.pt"), expected, strict=True):
        close(twin, kernel, 1e-6)
