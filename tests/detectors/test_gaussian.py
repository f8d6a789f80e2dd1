import numpy as np
import pytest
import torch
from reference import BITS, close, dense_matrix, random_problem, remade, single
from scipy.stats import multivariate_normal

import unfolded_vfem as vfem


@pytest.mark.parametrize("backend", ["tensor", "cpu"])
@pytest.mark.parametrize("kind", ["static", "varying", "taps"])
@pytest.mark.parametrize(("users", "chips", "times"), [(3, 4, 5), (5, 2, 7), (1, 1, 12), (2, 2, 1)])
def test_equals_the_dense_posterior(backend, kind, users, chips, times):
    seen, prior = random_problem(users, chips, times, kind=kind)
    out = vfem.GaussianSISO(backend=backend)(seen, prior)
    h, r, b = (
        dense_matrix(seen, 1),
        seen.received[1].numpy().ravel(),
        np.tanh(prior[1].numpy().ravel() / 2),
    )
    covariance = np.linalg.inv(h.T @ h / 0.4 + np.diag(1 / (1 - b**2)))
    mean = b + covariance @ h.T @ (r - h @ b) / 0.4
    close(out.extrinsic[1].flatten(), 2 * mean / np.diag(covariance) - 2 * b / (1 - b**2))
    close(
        out.free_energy[1],
        -multivariate_normal(h @ b, h * (1 - b**2) @ h.T + 0.4 * np.eye(len(r))).logpdf(r),
    )


def test_complex_equaliser_equals_the_dense_detector():
    seen, prior = random_problem(2, 2, 9, "16qam", "taps", frames=1)
    dense = vfem.Observation(
        seen.received.view(1, -1, 1), torch.tensor(dense_matrix(seen)), noise_var=0.4
    )
    banded, whole = (
        vfem.GaussianSISO("16qam")(seen, prior),
        vfem.GaussianSISO("16qam")(dense, prior.view(1, -1, 4)),
    )
    close(banded.extrinsic.flatten(), whole.extrinsic.flatten())
    close(banded.free_energy, whole.free_energy)


@pytest.mark.parametrize("backend", ["tensor", "cpu"])
@pytest.mark.parametrize("snr_db", [0, 30, 60])
@pytest.mark.parametrize("chips", [4, 8])
def test_float32_stays_accurate_when_overloaded_or_sure(backend, snr_db, chips):
    seen, prior = random_problem(6, chips, 200, noise=10 ** (-snr_db / 10))
    seen, prior = single(seen), (prior * torch.logspace(-1, 2, 200)).float()
    got = vfem.GaussianSISO(backend=backend)(seen, prior).extrinsic
    want = vfem.GaussianSISO()(
        remade(seen, received=seen.received.double()), prior.double()
    ).extrinsic
    errors = (got.clamp(-30, 30) - want.clamp(-30, 30)).abs()
    assert errors.quantile(0.99) < 5e-4
    assert errors.max() < {0: 1e-4, 30: 1e-2, 60: 5}[snr_db]  # the worst grows with the SNR


@pytest.mark.parametrize("modulation", ["qpsk", "16qam", "64qam", "256qam"])
def test_equals_sionna(modulation):
    mimo = pytest.importorskip("sionna.phy.mimo")
    torch.manual_seed(0)  # importing Sionna reseeds torch
    bits, users = BITS[modulation], 2 if modulation == "256qam" else 3
    seen, prior = random_problem(users, 4, 1, modulation, frames=4, noise=0.1)
    channel, noise = (
        seen.signatures * seen.amplitudes[:, None],
        0.1 * torch.eye(4, dtype=torch.complex128),
    )
    arguments = seen.received[..., 0], channel, noise, -prior
    pic = mimo.MMSEPICDetector("bit", "app", 1, "qam", bits, precision="double")
    close(vfem.GaussianSISO(modulation)(seen, prior).extrinsic, -pic(*arguments), 1e-4)
    if bits * users <= 16:
        exact = mimo.MaximumLikelihoodDetector("bit", "app", users, "qam", bits, precision="double")
        close(vfem.ExactAPP(modulation)(seen, prior).extrinsic + prior, -exact(*arguments), 1e-4)
