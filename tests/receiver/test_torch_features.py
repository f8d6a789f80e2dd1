"""Transforms, higher derivatives, autocast and compilation, against plain reverse mode."""

import pickle

import pytest
import torch
from reference import BITS, close, random_problem, remade, single
from torch.autograd import forward_ad

import unfolded_vfem as vfem
from unfolded_vfem.kernels.elementwise.op import soft_bits_op

CODE = vfem.ConvCode(["111", "101"])
CASES = [
    (vfem.GaussianSISO("bpsk"), "static", "flooding", "noise+amplitude"),
    (vfem.GaussianSISO("16qam"), "varying", "sequential", "none"),
    (vfem.GaussianSISO("qpsk"), "taps", "hybrid", "channel"),
    (vfem.DiscreteSISO("bpsk", sweeps=2), "static", "sequential", "noise+positive-amplitude"),
    (vfem.DiscreteSISO("16qam", sweeps=1), "taps", "flooding", "none"),
    (vfem.DDF("qpsk", order="strongest-first"), "varying", "hybrid", "noise+channel"),
    (vfem.DDFAided("16qam", sweeps=1), "static", "flooding", "none"),
    (vfem.EP("16qam", sweeps=1), "static", "flooding", "noise"),
    (vfem.EP("bpsk", sweeps=1), "taps", "sequential", "none"),
    (vfem.ExactAPP("qpsk"), "static", "flooding", "none"),
    (vfem.ExactAPP("bpsk"), "taps", "flooding", "none"),
    (vfem.TreeSearch("qpsk", paths=2), "varying", "flooding", "noise"),
    (vfem.OAMPNet("16qam", sweeps=2), "static", "flooding", "none"),
    (vfem.MatchedFilter(), "static", "flooding", "none"),
    (vfem.Decorrelator("16qam"), "varying", "flooding", "none"),
    (vfem.MMSE("qpsk"), "static", "hybrid", "none"),
    (vfem.SIC(sweeps=1, order="gauss-southwell"), "static", "flooding", "none"),
    (vfem.PIC(sweeps=2), "varying", "flooding", "none"),
    (vfem.TanhSIC(sweeps=2), "static", "flooding", "none"),
]
every_case = pytest.mark.parametrize(
    "case", CASES, ids=lambda case: "-".join([type(case[0]).__name__, *case[1:]])
)


def setup(case, bits=8):
    detector, kind, schedule, estimate = case
    times, errors = (
        bits // BITS[detector.modulation],
        {"amplitude_error": 0.2, "channel_error": 0.1},
    )
    seen = random_problem(2, 3, times, detector.modulation, kind, noise=1.0, **errors)[0]
    options = {"estimate": estimate, "learn": "all"}
    receiver = vfem.TurboReceiver(detector, vfem.BCJR(CODE), 2, schedule, **options)
    return receiver, seen, vfem.Interleaver.random(bits, 2)


@every_case
def test_transforms_and_second_derivatives(case):
    receiver, seen, order = setup(case)
    direction = torch.randn_like(seen.received)

    def value(step):
        out = receiver(remade(seen, received=seen.received + step * direction), order)
        return out.info[-1].sin().sum() + out.free_energy.sum()

    def slope(at, **options):
        step = torch.tensor(at, dtype=torch.float64, requires_grad=True)
        return step, torch.autograd.grad(value(step), step, **options)[0]

    zero, expected = torch.zeros((), dtype=torch.float64), slope(0.0)[1]
    close(torch.func.jvp(value, (zero,), (zero + 1,))[1], expected, 1e-7, 1e-7)
    steps = torch.stack([zero, zero + 0.1])
    slopes = torch.func.vmap(torch.func.grad(value))(steps)
    close(slopes, torch.stack([expected, slope(0.1)[1]]), 1e-7, 1e-7)
    step, first = slope(0.0, create_graph=True)
    curvature = (slope(1e-5)[1] - slope(-1e-5)[1]) / 2e-5
    close(torch.autograd.grad(first, step)[0], curvature, 1e-4, 1e-4)


@pytest.mark.parametrize("backend", ["auto", "cpu", "tensor"])
@pytest.mark.parametrize("termination", ["zero", "tail-biting"])
def test_the_decoders_jacobians_and_hessian(backend, termination):
    decoder = vfem.BCJR(vfem.ConvCode(["111", "101"], termination), backend=backend)
    llr = torch.randn(12, dtype=torch.float64, requires_grad=True)

    def both(values):
        return torch.cat(decoder(values))

    expected = torch.autograd.functional.jacobian(both, llr)
    close(torch.func.jacfwd(both)(llr), expected)
    close(torch.func.jacrev(both)(llr), expected)
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(both(forward_ad.make_dual(llr, llr * 0 + 1))).tangent
    close(tangent, expected.sum(1))
    assert torch.autograd.gradgradcheck(both, llr, fast_mode=True)


def test_a_bare_kernel_refuses_forward_mode():
    with pytest.raises(RuntimeError, match="soft_bits has no forward mode"):
        torch.func.jvp(soft_bits_op, (torch.ones(3),), (torch.ones(3),))


@every_case
def test_autocast_and_pickling_change_nothing(case):
    receiver, seen, order = setup(case)
    seen = single(seen)
    expected, alone = receiver(seen, order), case[0](seen)
    with torch.autocast("cpu", torch.bfloat16):
        got = (*pickle.loads(pickle.dumps(receiver))(seen, order), *case[0](seen))
    for ours, theirs in zip(got, (*expected, *alone)):
        assert ours is theirs is None or torch.equal(ours, theirs)


def test_a_networks_half_precision_output_is_taken_under_autocast():
    network, llr = torch.nn.Linear(8, 8), torch.randn(2, 8)
    with torch.autocast("cpu", torch.bfloat16):
        half = network(llr)
        out = vfem.BCJR(CODE)(half).info, vfem.EP()(vfem.Observation(half, llr[:, :2], None, 1))[0]
    close(out[0], vfem.BCJR(CODE)(half.float()).info, 0)
    close(out[1], vfem.EP()(vfem.Observation(half.float(), llr[:, :2], None, 1))[0], 0)


@pytest.mark.parametrize("case", [CASES[i] for i in (0, 1, 6, 7, 8, 9, 10)], ids=str)
@pytest.mark.slow
def test_compiles_for_several_frame_lengths(case):
    torch.compiler.reset()
    receiver = setup(case)[0]
    del receiver.layers[1]
    compiled = torch.compile(receiver, fullgraph=True, backend="eager")
    for bits in (16, 24):
        _, seen, order = setup(case, bits)
        close(compiled(seen, order).info, receiver(seen, order).info)


@pytest.mark.parametrize(
    "code",
    [
        vfem.ConvCode(["101", "111"], puncture=[[1, 0, 1], [1, 1, 0]]),
        vfem.ConvCode(["111", "101"], "tail-biting", "111"),
    ],
)
@pytest.mark.slow
def test_a_code_compiles_for_several_lengths(code):
    torch.compiler.reset()
    decoder = vfem.BCJR(code)
    compiled = torch.compile(decoder, fullgraph=True, backend="aot_eager")
    for bits in (7, 10, 11):
        llr = torch.randn(2, code.coded_length(bits))
        close(torch.cat(compiled(llr), -1), torch.cat(decoder(llr), -1), 0)
