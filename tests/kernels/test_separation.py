"""The belief about the interferers' symbols, against matrices that are written out."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from unfolded_vfem.kernels.separation import op, tensor
from unfolded_vfem.kernels.whitening.op import whitened
from unfolded_vfem.kernels.whitening.tensor import whitened as whitened_twin


def inputs(antennas, users, interferers, times=3, groups=1):
    def normal(*shape):
        return torch.randn(2, *shape, times, dtype=torch.complex128)

    def uniform(rows):
        return 0.01 + torch.rand(2, rows, times, dtype=torch.float64)

    variance = torch.cat([uniform(users) ** 4, 5 * uniform(interferers)], 1)
    channels = normal(antennas, users + interferers)
    return normal(antennas), channels, normal(users), variance, 4 * uniform(groups)


def by_matrices(received, channels, mean, variance, precision):
    """One place: the joint Gaussian of all symbols, and the moments of n = y - A s under it."""
    users = len(mean)
    weights = torch.diag(precision.expand(len(received))).to(channels.dtype)
    h, g, powers = channels[:, :users], channels[:, users:], variance[users:]
    inverse = torch.linalg.inv(torch.linalg.inv(weights) + (g * powers) @ g.mH)
    sites = (1 / variance[:users] - (h.mH @ inverse @ h).diagonal().real).clamp(min=1)
    joint = channels.mH @ weights @ channels + torch.diag(torch.cat([sites, 1 / powers]))
    covariance = torch.linalg.inv(joint)
    residual = received - h @ mean
    filters = powers[:, None] * g.mH @ inverse
    means = torch.cat([mean, filters @ residual])
    second = torch.outer(residual, residual.conj()) + h @ covariance[:users, :users] @ h.mH
    left = torch.linalg.inv(weights) @ inverse
    return tensor.Separation(
        cleaned=received - g @ means[users:],
        pull=weights
        @ (torch.outer(received - channels @ means, means.conj()) - channels @ covariance),
        energy=(weights @ left @ second @ left.mH).diagonal().real,
        freedom=left.diagonal().real,
        heard=(filters @ second @ filters.mH).diagonal().real / powers,
        resolved=(filters @ g).diagonal().real,
    )


@given(st.integers(1, 6), st.integers(1, 4), st.integers(0, 4), st.booleans())
def test_the_twin_gives_the_moments_of_the_joint_gaussian(antennas, users, interferers, uneven):
    given_inputs = inputs(antennas, users, interferers, groups=antennas if uneven else 1)
    found = tensor.separate(*given_inputs)
    expected = by_matrices(*(x[1, ..., 2] for x in given_inputs))
    torch.testing.assert_close([x[1, ..., 2] for x in found], list(expected))


def assert_twins(kernel, twin, leaves):
    leaves = [x.requires_grad_() for x in leaves]
    ours, theirs = kernel(*leaves), twin(*leaves)
    torch.testing.assert_close(ours, theirs)
    weights = (
        torch.randn_like(theirs) if torch.is_tensor(theirs) else [*map(torch.randn_like, theirs)]
    )
    gradients = [torch.autograd.grad(result, leaves, weights) for result in (ours, theirs)]
    torch.testing.assert_close(*gradients)


@pytest.mark.parametrize("sizes", [(1, 1, 0, 5, 1), (3, 2, 2, 21, 3)])
def test_the_kernel_and_its_gradient_equal_the_twins(sizes):
    assert_twins(op.separate, tensor.separate, inputs(*sizes))


def test_the_leftover_sums_to_the_expected_misfit():
    received, channels, mean, variance, precision = given_inputs = inputs(3, 1, 0, 21, groups=3)
    misfits = [
        (received - channels[:, :, 0] * (mean + sign * variance.sqrt())).abs().square() * precision
        for sign in (1, -1)
    ]
    torch.testing.assert_close(sum(tensor.leftover(*given_inputs)), sum(misfits).sum(1) / 2)
    assert_twins(op.leftover, tensor.leftover, inputs(3, 2, 0, 21, groups=3))


@pytest.mark.parametrize("groups, scale", [(1, 1.0), (3, 1e-12), (3, 1e12)])
def test_the_whitening_and_its_gradient_equal_the_twins(groups, scale):
    received, channels, _, _, noise = inputs(3, 2, 2, 21, groups)

    def in_units(function):
        def scaled(received, channels, noise):
            users, others = (scale * channels).chunk(2, 2)
            found = function(scale * received, users, others, scale**2 * noise)
            return found[0] / scale, found[1] / scale, found[2] / scale**2

        return scaled

    assert_twins(in_units(whitened), in_units(whitened_twin), [received, channels, noise])
