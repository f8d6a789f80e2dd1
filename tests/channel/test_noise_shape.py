"""Detectors see interferers and noisy samples as the covariance that they stand for."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import unfolded_vfem as vfem
from unfolded_vfem.channel.records import NoiseShape


def shaped(antennas, interferers, times=5, users=2):
    """An observation with a shape, and the covariance of each time, [B, T, N, N]."""
    received = torch.randn(2, antennas, times, dtype=torch.complex128)
    response = torch.randn(2, antennas, users, times, dtype=torch.complex128)
    factors = 1 + 9 * torch.rand(2, antennas, times, dtype=torch.float64)
    columns = 3 * torch.randn(2, antennas, interferers, times, dtype=torch.complex128)
    seen = vfem.Observation(received, response, noise_var=0.25)
    by_time = columns.permute(0, 3, 1, 2)
    covariance = torch.diag_embed(0.25 * factors.mT) + by_time @ by_time.mH
    return seen.replace(noise_shape=NoiseShape(factors, columns)), covariance


@given(st.integers(1, 6), st.integers(0, 7))
def test_mixing_the_antennas_keeps_the_likelihood(antennas, interferers):
    seen, covariance = shaped(antennas, interferers)
    symbols = torch.randn(2, 1, 2, 5, dtype=torch.complex128)
    rest = (seen.received - (seen.response * symbols).sum(2)).mT.unsqueeze(-1)
    quadratic = (rest.mH @ torch.linalg.solve(covariance, rest)).real[..., 0, 0]
    expected = quadratic + torch.linalg.slogdet(math.pi * covariance).logabsdet

    white = seen.with_error_as_noise()
    noise = white.sample_noise().expand(-1, antennas, -1)
    left = white.received - (white.response * symbols).sum(2)
    found = (left.abs().square() / noise + (math.pi * noise).log()).sum(1)
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("name", ["EP", "ExactAPP", "GaussianSISO", "TreeSearch"])
def test_a_detector_gives_the_llrs_of_each_times_own_covariance(name):
    seen, covariance = shaped(antennas=4, interferers=2)
    detector = getattr(vfem, name)("qpsk")
    prior = torch.randn(2, 2, 10, dtype=torch.float64)
    together = detector(seen, prior).extrinsic
    for time in range(5):
        at = slice(time, time + 1)
        alone = vfem.Observation(
            seen.received[..., at], seen.response[..., time], noise_cov=covariance[:, time]
        )
        bits = slice(2 * time, 2 * time + 2)
        expected = detector(alone, prior[..., bits]).extrinsic
        torch.testing.assert_close(together[..., bits], expected, atol=1e-5, rtol=1e-5)
