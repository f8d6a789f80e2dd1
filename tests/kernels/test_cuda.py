"""What can be shown of the CUDA path without a GPU, and the rest where there is one."""

import ctypes
import os
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
import torch
from device_cases import RECEIVERS, simulator
from reference import ROOT, close
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint

import unfolded_vfem as vfem
from unfolded_vfem.kernels.belief import op as belief
from unfolded_vfem.kernels.trellis import op as trellis
from unfolded_vfem.kernels.trellis import tensor as trellis_tensor

CHECKS = "triton_checks.py", "triton_belief_checks.py"
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


def run_checks(name, device, **environment):
    command = [sys.executable, Path(__file__).with_name(name), device]
    subprocess.run(command, env=os.environ | environment, check=True)


@pytest.mark.slow
@pytest.mark.parametrize("checks", CHECKS)
def test_interpreted_kernels_equal_their_twins(checks):
    pytest.importorskip("triton")
    run_checks(checks, "cpu", TRITON_INTERPRET="1")


@pytest.mark.slow
def test_every_receiver_trains_on_an_emulated_device_as_on_the_cpu():
    command = [sys.executable, "-m", "pytest", "-q", "-p", "emulated_device"]
    environment = os.environ | {"PYTHONPATH": str(ROOT / "tests")}
    subprocess.run([*command, ROOT / "tests" / "emulated_checks.py"], env=environment, check=True)


def cubin_of(kernel, constants, types, dtype, capability, warps):
    """The arguments that `types` does not name are pointers to `dtype`."""
    import triton
    from triton.backends.compiler import GPUTarget
    from triton.compiler import ASTSource

    constants = {key: value for key, value in constants.items() if key in kernel.arg_names}
    types = types | dict.fromkeys(constants, "constexpr")
    signature = {arg: types.get(arg, f"*{dtype}") for arg in kernel.arg_names}
    source = ASTSource(kernel, signature, constants)
    target = GPUTarget("cuda", capability, 32)
    return triton.compile(source, target, {"num_warps": warps}).asm["cubin"]


@pytest.mark.parametrize("capability", [80, 90])
@pytest.mark.parametrize(("max_log", "states", "dtype"), [(False, 16, "fp32"), (True, 256, "fp64")])
@pytest.mark.parametrize("name", ["decode_kernel", "gradient_kernel"])
def test_kernels_compile_to_cubins(name, max_log, states, dtype, capability):
    pytest.importorskip("triton")
    from unfolded_vfem.kernels.trellis import cuda as kernels

    constants = {"limit": 300.0, "states": states, "n": 2, "max_log": max_log}
    types = {"table": "*i64", "steps": "i32", "priors": "i32", "info_bits": "i32"}
    warps = max(1, states // 64)
    cubin = cubin_of(getattr(kernels, name), constants, types, dtype, capability, warps)
    assert cubin.startswith(b"\x7fELF")


@pytest.mark.parametrize(("capability", "dtype"), [(80, "fp32"), (90, "fp64")])
@pytest.mark.parametrize("flags", [(False, True, True, False), (True, False, False, True)])
@pytest.mark.parametrize("is_gradient", [False, True])
def test_belief_propagation_compiles_to_cubins(is_gradient, flags, capability, dtype):
    pytest.importorskip("triton")
    from unfolded_vfem.kernels.belief import cuda, cuda_gradient

    kernel = cuda_gradient.gradient_kernel if is_gradient else cuda.decode_kernel
    constants = dict(zip(["min_sum", "layered", "early_stop", "weighted"], flags))
    constants |= {"limit": 60.0, "width": 256, "taped": flags[0]}
    names = kernel.arg_names
    types = dict.fromkeys(names[names.index("nodes") :], "i32")
    types |= dict.fromkeys(["edges", "groups", "order", "starts"], "*i32")
    assert cubin_of(kernel, constants, types, dtype, capability, 8).startswith(b"\x7fELF")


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


class Operations(TorchDispatchMode):
    """Notes the names of those that do work, which views do not."""

    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        if not (op.is_view or op.namespace == "prim" or op.name() == "aten::_unsafe_view"):
            self.names.append(op.name())
        return op(*args, **(kwargs or {}))


@pytest.mark.slow
def test_the_operations_that_the_ofdm_receiver_issues_on_cuda(cuda_guard):
    """docs/reference/architecture.md quotes them."""
    receiver = vfem.load_checkpoint("ofdm-tdl")
    link = vfem.build_link(receiver)
    receiver.start(link.frames_at(0, 1).observation)
    with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
        frames = link.frames_at(0, 3, "cuda:0")
        with Operations() as issued:
            receiver(frames.observation, frames.interleaver)
    assert issued.names.count("vfem::belief_propagation_triton") == 6
    assert len(issued.names) < 9500
    assert not [name for name in issued.names if "eig" in name or name == "aten::index_add"]


@pytest.mark.parametrize("fault", ["none", "missing", "wrong", "wrong gradient"])
def test_belief_propagation_is_checked_at_its_first_use(fault, monkeypatch):
    def kernel(*inputs):
        if fault == "missing":
            raise ImportError("No module named 'triton'")
        return [x + 0.01 * (fault == "wrong") for x in belief.tensor.decode(*inputs)]

    def gradients(*inputs):
        return [x + 0.1 * (fault == "wrong gradient") for x in belief.belief_backward_op(*inputs)]

    launches = []
    monkeypatch.setattr(belief, "_TRITON_FORWARD", kernel)
    monkeypatch.setattr(belief, "_TRITON_BACKWARD", gradients)
    monkeypatch.setattr(belief, "triton_op", lambda *x: launches.append(1) or kernel(*x))
    monkeypatch.setattr(belief, "_triton_works", {})
    monkeypatch.setattr(torch.Tensor, "is_cpu", False)
    monkeypatch.setattr(torch.Tensor, "is_cuda", True)
    code, llr = vfem.LDPCCode([[1, 1, 0], [0, 1, 1]]), torch.randn(3)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = [vfem.BeliefPropagation(code, 2)(llr).info for _ in range(2)]
        vfem.BeliefPropagation(code, 2)(llr.clone().requires_grad_())
    assert (len(launches), len(caught)) == ((3, 0) if fault == "none" else (0, 1))
    close(results[1], vfem.BeliefPropagation(code, 2, backend="tensor")(llr).info, 0)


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
@pytest.mark.parametrize("checks", CHECKS)
def test_kernels_on_a_gpu(checks):
    run_checks(checks, "cuda")


@needs_gpu
@pytest.mark.parametrize("raw", RECEIVERS)
def test_a_gpu_counts_as_the_cpu_does(raw):
    cpu, gpu = (
        simulator(raw | {"dtype": "float64"}, device).run(0, 50, True)
        for device in ("cpu", "cuda:0")
    )
    close(gpu.table, cpu.table, 1e-6, 1e-6)
