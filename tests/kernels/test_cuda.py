"""What can be shown of the CUDA path without a GPU, and the rest where there is one."""

import ctypes
import os
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
import torch
from reference import close, settings_of
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils.checkpoint import checkpoint

import unfolded_vfem as vfem
from unfolded_vfem.kernels.trellis import op as trellis
from unfolded_vfem.kernels.trellis import tensor as trellis_tensor
from unfolded_vfem.simulation.simulator import Simulator

CHECKS = str(Path(__file__).with_name("triton_checks.py"))
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
EM = {"estimate": "noise+amplitude", "amplitude_error": 0.1}
MIMO = {"channel": "rayleigh", "modulation": "16qam"}
RECEIVERS = [
    {"detector": "gaussian", "learn": "all", **EM},
    {
        "detector": "gaussian",
        "schedule": "sequential",
        "puncture": "1 1; 1 0",
        "termination": "tail-biting",
    },
    {
        "detector": "ddf-aided",
        "schedule": "hybrid",
        "m_step": "user",
        "sweeps": 1,
        "detector_options": {"order": [1, 0]},
        **EM,
    },
    {
        "detector": "discrete",
        "channel": "asynchronous",
        "sweeps": 1,
        "estimate": "noise+positive-amplitude",
    },
    {
        "detector": "ep",
        "sweeps": 1,
        "fading": "fast",
        "estimate": "noise+channel",
        "channel_error": 0.1,
        **MIMO,
    },
    {"detector": "exact", "antenna_correlation": 0.5, **MIMO},
    {"detector": "gaussian", "paths": 2, "estimate": "channel", **MIMO},
    {"detector": "tree", "detector_options": {"paths": 3}, "learn": "all", **MIMO},
    {"detector": "oampnet", "sweeps": 2, **MIMO},
    {"code": "ldpc-nr", "info_bits": 24, "decoder_options": {"iterations": 1, "weights": "edge"}},
    {"code": "turbo", "decoder_options": {"iterations": 1}},
    {"code": "ldpc-nr", "info_bits": 24, "decoder_options": {"iterations": 1, "early_stop": True}},
    {"pilots": 4, "paths": 2, "learn": "all", **MIMO},
    {"channel": "tdl", "subcarriers": 2, "modulation": "qpsk", "info_bits": 22},
]


def simulator(raw, device):
    return Simulator(
        settings_of({"users": 2, "info_bits": 6, "octal": [7, 5], "iterations": 2} | raw), device
    )


@pytest.mark.slow
def test_interpreted_kernels_equal_the_tensor_trellis():
    pytest.importorskip("triton")
    subprocess.run(
        [sys.executable, CHECKS, "cpu"], env=os.environ | {"TRITON_INTERPRET": "1"}, check=True
    )


@pytest.mark.parametrize("capability", [80, 90])
@pytest.mark.parametrize(("max_log", "states", "dtype"), [(False, 16, "fp32"), (True, 256, "fp64")])
@pytest.mark.parametrize("name", ["decode_kernel", "gradient_kernel"])
def test_kernels_compile_to_cubins(name, max_log, states, dtype, capability):
    triton = pytest.importorskip("triton")
    from triton.backends.compiler import GPUTarget
    from triton.compiler import ASTSource

    from unfolded_vfem.kernels.trellis import cuda as kernels

    kernel = getattr(kernels, name)
    constants = {"limit": 300.0, "states": states, "n": 2, "max_log": max_log}
    constants = {key: value for key, value in constants.items() if key in kernel.arg_names}
    types = {"table": "*i64", "steps": "i32", "priors": "i32", "info_bits": "i32"} | dict.fromkeys(
        constants, "constexpr"
    )
    source = ASTSource(
        kernel, {arg: types.get(arg, f"*{dtype}") for arg in kernel.arg_names}, constants
    )
    compiled = triton.compile(
        source, GPUTarget("cuda", capability, 32), {"num_warps": max(1, states // 64)}
    )
    assert compiled.asm["cubin"].startswith(b"\x7fELF")


@pytest.fixture
def cuda_guard():
    """Indexing takes a device guard. A CPU build of torch has none for CUDA, so lend it meta's."""
    if torch.backends.cuda.is_built():
        yield
        return
    library = ctypes.CDLL(str(next(Path(torch.__file__).parent.glob("lib/libc10.*"))))
    guards = (ctypes.c_void_p * 16).in_dll(library, "_ZN3c104impl26device_guard_impl_registryE")
    cuda, meta = 1, 14  # c10::DeviceType
    guards[cuda] = guards[meta]
    yield
    guards[cuda] = None


@pytest.mark.parametrize("raw", RECEIVERS)
def test_simulation_and_receiver_run_on_fake_cuda_tensors(raw, cuda_guard):
    """A fake tensor has no values, so a host round trip raises, as does a stray CPU tensor."""
    built = simulator(raw, "cpu")
    if built.link.layout is not None:  # the basis is prepared once, on the CPU
        built.receiver.start(built.link.frames_at(0, 1).observation)
    with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
        frames = built.link.frames_at(0, 3, "cuda:0")
        out = built.receiver(frames.observation, frames.interleaver)
    assert out.info.shape == (2, 3, 2, raw.get("info_bits", 6))
    assert all(x.is_cuda for x in out if x is not None)


@pytest.mark.slow
def test_5g_slots_with_harq_run_on_fake_cuda_tensors(cuda_guard):
    users = vfem.PUSCH(1, 4), vfem.PUSCH(1, 12, dmrs_ports=[2])
    receiver = vfem.PUSCHReceiver(users, iterations=1, decoder_options={"iterations": 1})
    slots = torch.randn(1, 2, 14, 12, dtype=torch.complex64)
    receiver(slots, rv=2, harq=receiver(slots).harq)  # the codes are built once, on the CPU
    with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
        sent = [user.transmit(torch.zeros(3, user.payload_bits, device="cuda:0")) for user in users]
        slots = users[0].to_grid(users[0].to_samples(torch.cat(sent, 1)))
        out = receiver(slots, rv=2, harq=receiver(slots).harq)
    assert out.crc_ok.shape == (3, 2) and out.crc_ok.is_cuda and out.bits[1].is_cuda


@pytest.mark.parametrize("fault", ["missing", "wrong"])
def test_auto_falls_back_with_one_warning(fault, monkeypatch):
    def broken(*inputs):
        if fault == "missing":
            raise ImportError("No module named 'triton'")
        return [x + 0.01 for x in trellis_tensor.decode(*inputs)]

    monkeypatch.setitem(trellis._FORWARD, "triton", broken)
    monkeypatch.setitem(trellis._BACKWARD, "triton", trellis._BACKWARD["cpu"])
    monkeypatch.setattr(trellis, "_triton_works", {})
    monkeypatch.setattr(torch.Tensor, "is_cpu", False)
    monkeypatch.setattr(torch.Tensor, "is_cuda", True)
    code, llr = vfem.ConvCode(["111", "101"]), torch.randn(12)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = [vfem.BCJR(code)(llr).info for _ in range(2)]
    assert len(caught) == 1
    assert ("No module" if fault == "missing" else "differ") in str(caught[0].message)
    close(results[1], vfem.BCJR(code, backend="tensor")(llr).info, 0)


def test_the_first_use_check_passes_inside_a_checkpoint(monkeypatch):
    for table in trellis._FORWARD, trellis._BACKWARD:
        monkeypatch.setitem(table, "triton", table["cpu"])
    monkeypatch.setattr(trellis, "_triton_works", {})

    def layer(values):
        return values.sin() * trellis.triton_works(values.device)

    values = torch.ones(2, requires_grad=True)
    checkpoint(layer, values, use_reentrant=False).sum().backward()
    close(values.grad, values.cos(), 0)


def test_memory_is_estimated_for_the_trellis_that_will_run(monkeypatch):
    monkeypatch.setattr(trellis, "_triton_works", {torch.device("cuda:0"): True})
    lte = {"users": 4, "info_bits": 128, "octal": [133, 171, 165]}
    sizes = []
    for termination in "zero", "tail-biting":
        built = simulator(lte | {"termination": termination}, "cpu")
        built.device = "cuda:0"
        sizes.append(built.frame_bytes())
    assert sizes[0] < 2e6 and 274e6 < sizes[1] < 400e6  # the tensor trellis was measured at 274 MB


@needs_gpu
def test_kernels_on_a_gpu():
    subprocess.run([sys.executable, CHECKS, "cuda"], check=True)


@needs_gpu
@pytest.mark.parametrize("raw", RECEIVERS)
def test_a_gpu_counts_as_the_cpu_does(raw):
    cpu, gpu = (
        simulator(raw | {"dtype": "float64"}, device).run(0, 50, True)
        for device in ("cpu", "cuda:0")
    )
    close(gpu.table, cpu.table, 1e-6, 1e-6)
