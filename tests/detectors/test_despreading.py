"""Detection through the DFT of transform precoding, against the whole OFDM symbol's matrix."""

import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import unfolded_vfem as vfem

NOISE = 0.3


def one_symbol(is_spread, antennas, width, frames=1, noise_var=NOISE):
    """QPSK on one OFDM symbol: its observation, its bits, its matrices and its samples."""
    users = len(is_spread)
    empty = np.zeros((users, 1, width))
    grid = vfem.OFDMGrid(empty, empty[0], transform_precoding=is_spread)
    channel = torch.randn(frames, antennas, users, 1, width, dtype=torch.cdouble)
    bits = torch.randint(2, (frames, users, 2 * width)).double()
    dft = torch.tensor(np.fft.fft(np.eye(width)) / width**0.5)
    transforms = torch.stack([dft if spread else torch.eye(width) for spread in is_spread])
    matrix = torch.einsum("bnkf,kft->bnfkt", channel[:, :, :, 0], transforms)
    matrix = matrix.flatten(3).flatten(1, 2)
    symbols = vfem.modulate(bits, "qpsk")
    clean = (channel * grid.place(symbols)[:, None]).sum(2)
    torch.testing.assert_close(clean.flatten(1), (matrix @ symbols.view(frames, -1, 1))[..., 0])
    received = clean + noise_var**0.5 * torch.randn_like(clean)
    return grid.observe(received, noise_var, channel=channel), bits, matrix, received.flatten(1)


def moments(llr):
    mean = torch.view_as_complex(torch.tanh(llr / 2).unflatten(-1, (-1, 2)) / 2**0.5)
    return mean, 1 - mean.abs().square()


@given(
    st.lists(st.booleans(), min_size=1, max_size=3).filter(any),
    st.integers(1, 3),
    st.sampled_from([2, 3, 12]),
)
def test_the_gaussian_detector_is_soft_cancellation_with_mean_variances(is_spread, antennas, width):
    seen, bits, (matrix,), (received,) = one_symbol(is_spread, antennas, width)
    prior = 2 * torch.randn_like(bits)
    mean, variance = moments(prior[0])
    variance[is_spread] = variance[is_spread].mean(1, keepdim=True)
    wanted = []
    for index, column in enumerate(matrix.T):
        others = torch.arange(mean.numel()) != index
        rest = received - matrix @ (mean.flatten() * others)
        covariance = (matrix * variance.flatten() * others) @ matrix.mH
        covariance += NOISE * torch.eye(len(rest), dtype=torch.double)
        matched = column.conj() @ torch.linalg.solve(covariance, rest)
        wanted += [8**0.5 * matched.real, 8**0.5 * matched.imag]
    found = vfem.GaussianSISO("qpsk")(seen, prior).extrinsic
    torch.testing.assert_close(found.flatten(), torch.stack(wanted))


@pytest.mark.parametrize("kind", [vfem.GaussianSISO, vfem.EP, vfem.TreeSearch])
def test_the_free_energy_is_that_of_the_whole_matrix(kind):
    seen, bits, (matrix,), (received,) = one_symbol([True, False], 2, 6)
    prior = torch.randn_like(bits)
    found = kind("qpsk")(seen, prior)
    posterior = prior + found.extrinsic
    mean, variance = moments(posterior[0])
    misfit = (received - matrix @ mean.flatten()).abs().square().sum()
    misfit += (matrix.abs().square() * variance.flatten()).sum()
    beliefs = [torch.distributions.Bernoulli(logits=llr) for llr in (posterior, prior)]
    divergence = torch.distributions.kl_divergence(*beliefs).sum()
    wanted = misfit / NOISE + len(received) * math.log(math.pi * NOISE) + divergence
    torch.testing.assert_close(found.free_energy[0], wanted)


def test_eps_sweeps_come_closer_to_the_exact_posterior():
    seen, _, matrix, received = one_symbol([True], 1, 6, frames=300, noise_var=0.1)
    words = torch.tensor(list(itertools.product([0.0, 1.0], repeat=12)), dtype=torch.double)
    distances = (received[..., None] - matrix @ vfem.modulate(words, "qpsk").T).abs().square()
    exact = (-distances.sum(1) / 0.1).softmax(1) @ words
    gaussian, ep = (
        (torch.sigmoid(-kind("qpsk")(seen).extrinsic[:, 0]) - exact).abs().mean()
        for kind in (vfem.GaussianSISO, vfem.EP)
    )
    assert ep < 0.7 * gaussian


def test_gradients_pass_through_the_equaliser():
    seen, bits, *_ = one_symbol([True, True], 2, 3)

    def detect(received, prior):
        return vfem.EP("qpsk", sweeps=2)(seen.replace(received=received), prior).extrinsic

    inputs = seen.received.clone().requires_grad_(), torch.randn_like(bits).requires_grad_()
    assert torch.autograd.gradcheck(detect, inputs, fast_mode=True)


def test_what_no_dft_fits_is_refused():
    with pytest.raises(ValueError, match="equally many data"):
        vfem.OFDMGrid(np.zeros((1, 2, 2)), [[1, 0], [0, 0]], transform_precoding=True)
    with pytest.raises(ValueError, match="one for each of 1"):
        vfem.OFDMGrid(np.zeros((1, 1, 2)), [[0, 0]], transform_precoding=[True, True])
    with pytest.raises(ValueError, match="needs complex symbols"):
        vfem.EP()(one_symbol([True], 1, 2)[0])
