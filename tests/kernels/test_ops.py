"""Each op against its tensor twin, `opcheck` and `gradcheck`."""

from collections import Counter

import pytest
import torch
from reference import close
from scipy import stats

import unfolded_vfem as vfem
from unfolded_vfem.kernels.banded import op as banded
from unfolded_vfem.kernels.cholesky import op as cholesky
from unfolded_vfem.kernels.columns import op as columns
from unfolded_vfem.kernels.elementwise import op as elementwise
from unfolded_vfem.kernels.energy import op as energy
from unfolded_vfem.kernels.gaussian import op as gaussian
from unfolded_vfem.kernels.mapping import op as mapping
from unfolded_vfem.kernels.marginals.op import enumerate_energy_op, enumerate_op
from unfolded_vfem.kernels.mean_field import op as mean_field
from unfolded_vfem.kernels.normal.op import equations_op
from unfolded_vfem.kernels.normal.tensor import normal_equations
from unfolded_vfem.kernels.products import op as products
from unfolded_vfem.kernels.random import op as random
from unfolded_vfem.kernels.serial.op import serial_cavities
from unfolded_vfem.kernels.trellis import op as trellis
from unfolded_vfem.kernels.trellis import tensor as trellis_tensor

CPU = torch.device("cpu")


def randn(*shape):
    return torch.randn(shape, dtype=torch.float64)


def gaussian_inputs(frames, chips, dims, times, varies):
    variance = torch.rand(frames, dims, times, dtype=torch.float64) + 0.01
    signals = randn(frames, chips, dims, times if varies else 1), randn(frames, chips, times)
    return *normal_equations(*signals), randn(frames, dims, times), variance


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
        "numba",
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
    "refit": (mapping.refit_op.op, mapping.refit_op.twin, lambda: mapping_inputs(7, "16qam", 4)),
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
        (llr, prior, table, randn(2, 4), randn(2, 6, 2), False, "numba"),
    )
    given = randn(2, 3, 2), randn(2, 3, 2)
    torch.library.opcheck(
        gaussian.cavity_backward_op, (*gaussian_inputs(2, 2, 3, 2, False), *given, randn(2, 1, 2))
    )
    inputs = mean_field_inputs(2, 2, 3, 2, False)
    torch.library.opcheck(mean_field.sweeps_backward_op, (*inputs[:7], *inputs[4:6], *inputs[7:]))
    inputs = mapping_inputs(4, "16qam", 4)
    torch.library.opcheck(mapping.demap_op.backward_op, (*inputs[:4], inputs[0].sin(), "16qam"))


@pytest.mark.parametrize(
    ("name", "bits"), [("bpsk", 1), ("qpsk-802.11", 2), ("64qam-802.11", 6), ("points", 3)]
)
def test_mapping_kernels_on_whole_tiles(name, bits):
    for op, count in (mapping.moments_op, 2), (mapping.demap_op, 4), (mapping.refit_op, 7):
        assert_twins(op.op, op.twin, mapping_inputs(count, name, bits, times=21))


def test_the_other_symbolwise_kernels_on_whole_tiles():
    for parts, size in (1, 1), (1, 2):
        assert_twins(equations_op.op, equations_op.twin, equation_inputs(parts, size, 21))
    assert_twins(enumerate_op.op, enumerate_op.twin, enumeration_inputs("joint", 21))
    for inputs in enumeration_inputs("joint", 21), enumeration_inputs("individual", 3):
        assert_twins(enumerate_energy_op.op, enumerate_energy_op.twin, inputs)


@pytest.mark.parametrize("shape", [(1, 1, 1, 16), (3, 13, 5, 70), (2, 32, 32, 33)])
def test_product_kernels_equal_their_twins(shape, monkeypatch):
    frames, height, width, times = shape
    matrix, rows = randn(frames, width, height, 1).transpose(1, 2), randn(frames, width, times)
    target = randn(frames, height, times)
    cases = [
        ("multiply", (matrix, rows.float())),
        ("multiply", (matrix[:1], rows)),
        ("residual_energy", (matrix, rows, target)),
        ("correlate", (target, rows)),
        ("correlate", (target, target)),
        (
            "correlate_each",
            tuple(
                randn(frames, n, 3, times - 9, 2).view(torch.cdouble)[..., 0]
                for n in (height, width)
            ),
        ),
    ]
    expected = [getattr(products.tensor, name)(*inputs) for name, inputs in cases]
    monkeypatch.setattr(products, "tensor", None)  # so that only a kernel can answer
    for (name, inputs), want in zip(cases, expected):
        close(getattr(products, name)(*inputs), want, 1e-11, 1e-12)


@pytest.mark.parametrize(("leading", "size"), [((), 1), ((3,), 7), ((2, 19), 8), ((1,), 41)])
def test_cholesky_kernel_equals_its_twin(leading, size):
    factor = torch.randn(*leading, size, size + 3, dtype=torch.complex128)
    matrix = factor @ factor.mH
    for got, want in zip(cholesky._kernel(matrix), cholesky.tensor.inverse_root(matrix.clone())):
        close(got, want, 1e-10)
    singular = (factor[..., :1] @ factor[..., :1].mH).cfloat()
    assert all(x.isfinite().all() for x in cholesky._kernel(singular))


@pytest.mark.parametrize(("nodes", "sent"), [(5, 9), (70, 37)])
def test_column_kernels_equal_their_twins(nodes, sent):
    llr, places = randn(3, 2 * sent)[:, :sent] / randn(3, sent).relu(), torch.randint(nodes, [sent])
    for start in randn(nodes), randn(3, nodes):
        total = columns.spread(llr, places, start, certain=4.0, backend="numba")
        close(total, columns.tensor.spread(llr, places, start, 4.0), 1e-14)
    for own in llr, None:
        got = columns.collect(total, places, own, certain=4.0, limit=2.0, backend="numba")
        close(got, columns.tensor.collect(total, places, own, 4.0, 2.0), 0)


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


# Whole tiles, overlapping last tiles, tiles across frames, one symbol a frame, and unrolled.
SHAPES = [
    (1, 1, 1, 1),
    (2, 3, 4, 64),
    (3, 5, 9, 70),
    (5, 4, 2, 7),
    (37, 7, 18, 1),
    (3, 2, 6, 21),
    (20, 3, 3, 100),
]


@pytest.mark.parametrize("varies", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
def test_every_tile_layout(shape, varies):
    assert_twins(gaussian.cavity_op, gaussian.cavity_tensor, gaussian_inputs(*shape, varies))
    assert_twins(mean_field.sweeps_op, mean_field.sweeps_tensor, mean_field_inputs(*shape, varies))


@pytest.mark.parametrize("backend", ["tensor", "numba"])
@pytest.mark.parametrize("shape", SHAPES)
def test_serial_cavities_equal_fresh_solves(backend, shape):
    gram, matched, mean, variance = gaussian_inputs(*shape, False)
    variance[..., ::2] = 0  # symbols that were certain may become uncertain
    options = {"parts": 2 - shape[2] % 2, "widest": 6, "backend": backend, "learning": False}
    serial = serial_cavities(gram, matched, mean.clone(), variance.clone(), **options)
    for dim in range(0, shape[2], options["parts"]):
        own = slice(dim, dim + options["parts"])
        for got, want in zip(
            serial.cavity(), gaussian.cavity_tensor(gram, matched, mean, variance)
        ):
            close(got, want[:, own], 1e-8, 1e-8)
        mean[:, own], variance[:, own] = (
            f(torch.randn_like(mean[:, own])) for f in (torch.neg, torch.relu)
        )
        serial.update(mean[:, own], variance[:, own])


@pytest.mark.parametrize("parts", [1, 2])
def test_serial_float32_stays_accurate_from_low_to_high_snr(parts):
    """Correlated users. The weak frames are solved in float32, and the strong in float64."""
    channel = (randn(24, 12, 14, 1) + 2 * randn(24, 12, 1, 1)) / 60**0.5
    channel *= torch.logspace(-0.5, 3, 24).view(-1, 1, 1, 1)
    sent = randn(24, 14, 20).sign()
    gram, matched = normal_equations(channel, channel[..., 0] @ sent + randn(24, 12, 20))
    priors = [elementwise.soft_bits((3 * sent + 4 * torch.randn_like(sent)).float()) for _ in "ab"]
    options = {"parts": parts, "widest": 1, "backend": "numba", "learning": False}
    serial = serial_cavities(gram, matched, *priors[0], **options)
    assert 3 < serial.store.is_mild.sum() < 21
    for dim in range(0, 14, parts):
        own = slice(dim, dim + parts)
        for got, want in zip(serial.cavity(), gaussian.cavity_tensor(gram, matched, *priors[0])):
            close(got, want[:, own], 2e-4, 1e-5)
        for old, new in zip(*priors):
            old[:, own] = new[:, own]
        serial.update(*(new[:, own] for new in priors[1]))


@pytest.mark.parametrize("count", [1, 2, 7, 300])
def test_random_kernels_equal_their_twins(count):
    words = random.FrameRandom(2**64 - 5, 10**12, 9, CPU).words(0, count)
    close(words, random.words_tensor(2**64 - 5, 10**12, 9, count, CPU), 0)
    close(random._cpu_shuffle(words), random.shuffle_tensor(words), 0)


def test_random_draws_have_their_distributions():
    source = random.FrameRandom(1, 0, 24_000, CPU)
    real, complex_ = (
        source.normal(0, 9, dtype=torch.float32),
        source.normal(1, 4, dtype=torch.complex128),
    )
    assert stats.kstest(real.flatten(), "norm").pvalue > 1e-3
    assert stats.kstest(complex_.abs().square().flatten(), "expon").pvalue > 1e-3
    columns = torch.cat([real, real.roll(1, 0), complex_.real, complex_.imag], 1)
    close(columns.T.corrcoef(), torch.eye(26), 0.03)
    orders = Counter(map(tuple, source.permutations(2, 4).tolist()))
    assert len(orders) == 24 and stats.chisquare(list(orders.values())).pvalue > 1e-3


@pytest.mark.parametrize("modulation", ["bpsk", "16qam-802.11"])
@pytest.mark.parametrize("shape", [(3, 5, 10, 70), (5, 4, 2, 7), (20, 3, 4, 100)])
def test_fused_detection_equals_its_steps(modulation, shape):
    frames, chips, users, times = shape
    channel = torch.randn(frames, chips, users, times, dtype=torch.complex128)
    seen = vfem.Observation(channel.sum(2), channel, noise_var=0.5)
    for kind in vfem.GaussianSISO, vfem.EP:
        fused, plain = kind(modulation), kind(modulation, "tensor")
        prior = 3 * torch.randn(frames, users, times * fused.scheme.bits).double()
        with torch.profiler.profile() as profile:
            got = fused(seen, prior, free_energy=False).extrinsic
        assert "vfem::gaussian_detect" in {event.name for event in profile.events()}
        close(got, plain(seen, prior).extrinsic, 1e-8, 1e-8)
    inputs = *fused.model_of(seen).equations(), prior, torch.full((1, 2), 0.5).double(), modulation
    torch.library.opcheck(gaussian.detect_op, inputs)


@pytest.mark.parametrize(("times", "noise_rows"), [(3, 1), (21, 15)])
def test_large_normal_equations_equal_their_twin(times, noise_rows):
    channel = torch.randn(2, 15, 6, times, dtype=torch.complex128)
    noise_var = 1 + torch.rand(2, noise_rows, times)
    seen = vfem.Observation(channel.sum(2), channel, torch.rand(2, 6), noise_var)
    fast, plain = (vfem.GaussianSISO("qpsk", backend) for backend in ("auto", "tensor"))
    for got, want in zip(fast(seen)[:2], plain(seen)[:2]):
        close(got, want, 1e-9, 1e-9)
