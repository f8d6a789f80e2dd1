"""The belief about the interferers' symbols, against matrices that are written out."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from unfolded_vfem.kernels.separation import op, tensor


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


@pytest.mark.parametrize("sizes", [(1, 1, 0, 5, 1), (3, 2, 2, 21, 3)])
def test_the_kernel_and_its_gradient_equal_the_twins(sizes):
    leaves = [x.requires_grad_() for x in inputs(*sizes)]
    ours, theirs = op.separate(*leaves), tensor.separate(*leaves)
    torch.testing.assert_close(ours, theirs)
    weights = [torch.randn_like(x) for x in theirs]
    gradients = [torch.autograd.grad(result, leaves, weights) for result in (ours, theirs)]
    torch.testing.assert_close(*gradients)
