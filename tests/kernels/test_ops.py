"""Each op against its tensor twin, `opcheck` and `gradcheck`."""

from collections import Counter

import pytest
import torch
from reference import close
from scipy import stats

import unfolded_vfem as vfem
from unfolded_vfem.kernels.elementwise import op as elementwise
from unfolded_vfem.kernels.gaussian import op as gaussian
from unfolded_vfem.kernels.mean_field import op as mean_field
from unfolded_vfem.kernels.random import op as random
from unfolded_vfem.kernels.serial import op as gaussian_serial
from unfolded_vfem.kernels.trellis import op as trellis
from unfolded_vfem.kernels.trellis import tensor as trellis_tensor

CPU = torch.device("cpu")


def randn(*shape):
    return torch.randn(shape, dtype=torch.float64)


def gaussian_inputs(frames, chips, dims, times, varies):
    variance = torch.rand(frames, dims, times, dtype=torch.float64) + 0.01
    return (
        randn(frames, chips, dims, times if varies else 1),
        randn(frames, chips, times),
        randn(frames, dims, times),
        variance,
    )


def mean_field_inputs(frames, _, dims, times, varies):
    vectors = [randn(frames, dims, times) for _ in range(4)]
    return (
        randn(frames, dims, dims, times if varies else 1) / dims,
        *vectors,
        torch.rand(2, 3).double(),
        dims // 2,
    )


def trellis_inputs(max_log):
    return (
        randn(2, 6, 2),
        randn(2, 4),
        vfem.BCJR(vfem.ConvCode(["111", "101"])).table,
        4,
        max_log,
        "numba",
    )


def tracked(inputs):
    return tuple(
        x.requires_grad_() if torch.is_tensor(x) and x.is_floating_point() else x for x in inputs
    )


def assert_twins(op, twin, inputs):
    inputs = tracked(inputs)
    leaves = [x for x in inputs if torch.is_tensor(x) and x.requires_grad]
    ours, theirs = ((out,) if torch.is_tensor(out) else out for out in (op(*inputs), twin(*inputs)))
    weights = [torch.randn_like(x) for x in theirs]
    results = [(*out, *torch.autograd.grad(out, leaves, weights)) for out in (ours, theirs)]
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
    torch.library.opcheck(mean_field.sweeps_backward_op, (*inputs[:5], *given, *inputs[5:]))


# Whole tiles, overlapping last tiles, tiles across frames, and one symbol a frame.
SHAPES = [(1, 1, 1, 1), (2, 3, 4, 64), (3, 5, 9, 70), (5, 4, 2, 7), (37, 7, 18, 1), (3, 2, 6, 21)]


@pytest.mark.parametrize("varies", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
def test_every_tile_layout(shape, varies):
    assert_twins(gaussian.cavity_op, gaussian.cavity_tensor, gaussian_inputs(*shape, varies))
    assert_twins(mean_field.sweeps_op, mean_field.sweeps_tensor, mean_field_inputs(*shape, varies))


@pytest.mark.parametrize("kind", [gaussian_serial.TensorCavities, gaussian_serial.NumbaCavities])
@pytest.mark.parametrize("shape", SHAPES)
def test_rank_one_updates_equal_fresh_solves(kind, shape):
    channel, received, mean, variance = gaussian_inputs(*shape, False)
    variance[..., ::2] = 0  # symbols that were certain may become uncertain
    serial = kind(channel, received, mean.clone(), variance.clone())
    for dim in range(shape[2]):
        for got, want in zip(
            serial.cavity(1), gaussian.cavity_tensor(channel, received, mean, variance)
        ):
            close(got[:, 0], want[:, dim], 1e-8, 1e-8)
        mean[:, dim], variance[:, dim] = (
            torch.randn_like(mean[:, 0]),
            torch.randn_like(mean[:, 0]).relu(),
        )
        serial.update(mean[:, dim], variance[:, dim])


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
