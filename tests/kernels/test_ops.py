"""Each op against its tensor twin, `opcheck` and `gradcheck`."""

import pytest
import torch
from kernel_inputs import SHAPES, gaussian_inputs, randn
from reference import close

import unfolded_vfem as vfem
from unfolded_vfem.kernels.banded import op as banded
from unfolded_vfem.kernels.elementwise import op as elementwise
from unfolded_vfem.kernels.energy import op as energy
from unfolded_vfem.kernels.gaussian import op as gaussian
from unfolded_vfem.kernels.mapping import op as mapping
from unfolded_vfem.kernels.marginals.op import enumerate_energy_op, enumerate_op
from unfolded_vfem.kernels.mean_field import op as mean_field
from unfolded_vfem.kernels.normal.op import equations_op
from unfolded_vfem.kernels.tree import op as tree
from unfolded_vfem.kernels.trellis import op as trellis
from unfolded_vfem.kernels.trellis import tensor as trellis_tensor


def mean_field_inputs(frames, _, dims, times, varies, modulation="bpsk", demap=False):
    last, depth = times if varies else 1, {"bpsk": 1, "16qam": 2, "64qam": 3}[modulation]
    return (
        randn(frames, dims, dims, last) / dims,
        randn(frames, dims, last).abs(),
        randn(frames, dims, times),
        *[randn(frames, dims, depth, times).tanh() for _ in range(3)],
        torch.rand(2, 3).double(),
        *(dims // 2, modulation, demap),
    )


def mapping_inputs(count, name, bits, times=2):
    """The first `count` tensors of the three mapping ops."""
    parts = 1 if name == "bpsk" else 2
    points = randn(1, 2**bits, 1, 2) if name == "points" else randn(1, 0, 1, 1)
    shift, precision, mean, variance = (randn(2, parts, times, 1) for _ in range(4))
    steps = torch.tensor([0.4, 0.8]).double().view(1, 2, 1, 1)
    rest = shift, precision.abs() + 0.1, mean, variance.abs() + 0.1, steps
    return *(2 * randn(2, 1, times, bits), points, *rest)[:count], name


def equation_inputs(parts, size, times=2):
    signals = randn(2, 6, times, size), randn(2, 3, times, size)
    return *signals, randn(2, 3, 1, 1), randn(2, 2, 1, 1), f"{parts} {size}"


def enumeration_inputs(optimal, times=2):
    shapes = (2, 3, times, 1), (2, 2, times, 1), (2, 8, 1, 1), (1, 8, 1, 2)
    return *(randn(*shape) for shape in shapes), optimal


def trellis_inputs(max_log):
    return (
        randn(2, 6, 2),
        randn(2, 4),
        vfem.BCJR(vfem.ConvCode(["111", "101"])).table,
        4,
        2 - max_log,
        max_log,
        "cpu",
    )


def tracked(inputs):
    return tuple(
        x.requires_grad_() if torch.is_tensor(x) and x.is_floating_point() and x.numel() else x
        for x in inputs
    )


def assert_twins(op, twin, inputs):
    inputs = tracked(inputs)
    leaves = [x for x in inputs if torch.is_tensor(x) and x.requires_grad]
    ours, theirs = ((out,) if torch.is_tensor(out) else out for out in (op(*inputs), twin(*inputs)))
    weights = [torch.randn_like(x) for x in theirs]
    results = [
        (*out, *torch.autograd.grad(out, leaves, weights, materialize_grads=True))
        for out in (ours, theirs)
    ]
    for got, want in zip(*results, strict=True):
        close(got, want, 1e-9, 1e-8)


CASES = {
    "exact": (
        trellis.trellis_op,
        lambda *x: trellis_tensor.decode(*x[:-1]),
        lambda: trellis_inputs(False),
    ),
    "max-log": (
        trellis.trellis_op,
        lambda *x: trellis_tensor.decode(*x[:-1]),
        lambda: trellis_inputs(True),
    ),
    "gaussian": (
        gaussian.cavity_op,
        gaussian.cavity_tensor,
        lambda: gaussian_inputs(2, 2, 3, 2, False),
    ),
    "mean-field": (
        mean_field.sweeps_op,
        mean_field.sweeps_tensor,
        lambda: mean_field_inputs(2, 2, 3, 2, False),
    ),
    "qam-sweeps": (
        mean_field.sweeps_op,
        mean_field.sweeps_tensor,
        lambda: mean_field_inputs(1, 2, 2, 2, True, "64qam"),
    ),
    "qam-feedback": (
        mean_field.sweeps_op,
        mean_field.sweeps_tensor,
        lambda: mean_field_inputs(1, 2, 2, 2, True, "16qam", True),
    ),
    "moments": (
        mapping.moments_op.op,
        mapping.moments_op.twin,
        lambda: mapping_inputs(2, "16qam circular", 4),
    ),
    "demap": (mapping.demap_op.op, mapping.demap_op.twin, lambda: mapping_inputs(4, "points", 2)),
    "refit": (
        mapping.refit_op.op,
        mapping.refit_op.twin,
        lambda: mapping_inputs(7, "16qam moments", 4),
    ),
    "refit-sites": (
        mapping.refit_op.op,
        mapping.refit_op.twin,
        lambda: mapping_inputs(7, "16qam sites", 4),
    ),
    "equations": (equations_op.op, equations_op.twin, lambda: equation_inputs(2, 2)),
    "misfit": (
        energy.misfit_op.op,
        energy.misfit_op.twin,
        lambda: (randn(2, 9, 5, 1), *(randn(2, 3, 5, 1) for _ in range(3)), ""),
    ),
    "divergence": (
        energy.divergence_op.op,
        energy.divergence_op.twin,
        lambda: (randn(2, 1, 19, 1).tanh(), 4 * randn(2, 1, 19, 1), ""),
    ),
    "gaussian-terms": (
        energy.gaussian_terms_op.op,
        energy.gaussian_terms_op.twin,
        lambda: (*(randn(2, 1, 17, 1).abs() for _ in range(4)), ""),
    ),
    "enumerate": (enumerate_op.op, enumerate_op.twin, lambda: enumeration_inputs("individual")),
    "soft-bits": (
        elementwise.soft_bits_op,
        elementwise.soft_bits_tensor,
        lambda: (5 * randn(3, 7),),
    ),
    "permute": (
        elementwise.permute_op,
        elementwise.permute_tensor,
        lambda: (randn(2, 3, 5), randn(3, 5).argsort().int(), True),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_op_is_registered_correctly_and_equals_its_twin(name):
    op, twin, make = CASES[name]
    assert_twins(op, twin, make())
    assert torch.autograd.gradcheck(op, tracked(make()))
    torch.library.opcheck(op, tracked(make()))


def test_backward_ops_pass_opcheck():
    llr, prior, table, *_ = trellis_inputs(False)
    torch.library.opcheck(
        trellis.trellis_backward_op,
        (llr, prior, table, randn(2, 4), randn(2, 6, 2), False, "cpu"),
    )
    given = randn(2, 3, 2), randn(2, 3, 2)
    torch.library.opcheck(
        gaussian.cavity_backward_op, (*gaussian_inputs(2, 2, 3, 2, False), *given, randn(2, 1, 2))
    )
    inputs = mean_field_inputs(2, 2, 3, 2, False)
    torch.library.opcheck(mean_field.sweeps_backward_op, (*inputs[:7], *inputs[4:6], *inputs[7:]))
    inputs = mapping_inputs(4, "16qam", 4)
    torch.library.opcheck(mapping.demap_op.backward_op, (*inputs[:4], inputs[0].sin(), "16qam"))


def test_the_tree_search_passes_opcheck():
    gram, matched, mean, variance = gaussian_inputs(2, 2, 3, 2, True)
    floats = gram, matched, mean, variance + 0.1, randn(2, 3, 2, 2), randn(3)
    rest = torch.tensor([1.0, 3, -1, -3]).double(), 3, True
    given = randn(2, 3, 2, 2), randn(2, 2, 2)
    torch.library.opcheck(tree.search_backward_op, (*floats, *rest, *given))
    torch.library.opcheck(tree.search_op, (*tracked(floats), *rest))


@pytest.mark.parametrize(
    ("name", "bits"), [("bpsk", 1), ("qpsk-802.11", 2), ("64qam-802.11", 6), ("points", 3)]
)
def test_mapping_kernels_on_whole_tiles(name, bits):
    for op, count in (mapping.moments_op, 2), (mapping.demap_op, 4):
        assert_twins(op.op, op.twin, mapping_inputs(count, name, bits, times=21))
    tensors = mapping_inputs(7, name, bits, times=21)[:-1]
    for damps in "moments", "sites":
        assert_twins(mapping.refit_op.op, mapping.refit_op.twin, (*tensors, f"{name} {damps}"))


def test_the_other_symbolwise_kernels_on_whole_tiles():
    for parts, size in (1, 1), (1, 2):
        assert_twins(equations_op.op, equations_op.twin, equation_inputs(parts, size, 21))
    assert_twins(enumerate_op.op, enumerate_op.twin, enumeration_inputs("joint", 21))
    for inputs in enumeration_inputs("joint", 21), enumeration_inputs("individual", 3):
        assert_twins(enumerate_energy_op.op, enumerate_energy_op.twin, inputs)


@pytest.mark.parametrize("tail", [True, False])
@pytest.mark.parametrize(
    ("frames", "users", "taps", "times"), [(9, 1, 5, 40), (2, 3, 2, 4), (1, 7, 3, 5), (2, 2, 1, 3)]
)
def test_banded_kernel_equals_its_twin(frames, users, taps, times, tail):
    samples = randn(frames, 2, times + (taps - 1) * tail)
    seen = vfem.Observation(samples, taps=randn(frames, 2, users, taps), noise_var=0.3, tail=tail)
    inputs = *vfem.GaussianSISO().model_of(seen).equations(), randn(frames, users, times)
    variance = randn(frames, users, times).relu()
    for got, want in zip(
        banded.cavity_op(*inputs, variance), banded.cavity_tensor(*inputs, variance)
    ):
        close(got, want, 1e-9, 1e-9)


@pytest.mark.parametrize("varies", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
def test_every_tile_layout(shape, varies):
    assert_twins(gaussian.cavity_op, gaussian.cavity_tensor, gaussian_inputs(*shape, varies))
    assert_twins(mean_field.sweeps_op, mean_field.sweeps_tensor, mean_field_inputs(*shape, varies))
