"""A cut tail, and noise that differs by sample or is correlated, against a whitened dense model."""

import numpy as np
import pytest
import torch
from reference import close, dense_matrix, random_problem

import unfolded_vfem as vfem
from unfolded_vfem.channel.modulation import modulation_of
from unfolded_vfem.estimation.base import soft_symbols
from unfolded_vfem.estimation.chain import named_m_step

CASES = [
    ("taps", "cut"),
    ("taps", "each"),
    ("taps", "covariance"),
    ("static", "each"),
    ("static", "antennas"),
    ("varying", "each"),
    ("varying", "covariance"),
]


def uneven(kind, noise, modulation):
    """The observation, its prior, and for frame 0 its dense matrix and noise covariance."""
    seen, prior = random_problem(2 - (kind == "taps"), 2, 3, modulation, kind, frames=1)
    matrix, received = dense_matrix(seen), seen.received
    if noise == "cut":
        received, matrix = received[..., :3], matrix.reshape(2, 5, -1)[:, :3].reshape(6, -1)
    variances = torch.rand(received.shape if noise == "each" else (1, 2, 1)).double() + 0.2
    options, covariance = (
        {"noise_var": variances},
        np.diag(variances.expand(received.shape).ravel()),
    )
    if noise == "covariance":
        root = torch.randn(2, 3, dtype=received.dtype)
        options, covariance = (
            {"noise_cov": root @ root.mH},
            np.kron(root @ root.mH, np.eye(received.shape[2])),
        )
    channel = {"taps" if kind == "taps" else "signatures": seen.response}
    options |= {"amplitudes": seen.amplitudes, "amplitude_error": 0.5, "channel_error": 0.3}
    return (
        vfem.Observation(received, **channel, **options, tail=noise != "cut"),
        prior,
        matrix,
        covariance,
    )


@pytest.mark.parametrize("modulation", ["bpsk", "qpsk"])
@pytest.mark.parametrize(("kind", "noise"), CASES)
def test_detectors(kind, noise, modulation):
    seen, prior, matrix, covariance = uneven(kind, noise, modulation)
    root = np.linalg.cholesky(covariance)
    signals = (
        torch.tensor(np.linalg.solve(root, x))
        for x in (seen.received.numpy().reshape(-1, 1), matrix)
    )
    flat = vfem.Observation(*signals, noise_var=1.0)
    constant = np.linalg.slogdet(covariance)[1] / (2 if modulation == "bpsk" else 1)
    for detector in vfem.GaussianSISO, vfem.EP, vfem.ExactAPP, vfem.MMSE, vfem.DiscreteSISO:
        options = {"sweeps": 40} if detector is vfem.DiscreteSISO else {}
        got = detector(modulation, **options)(seen, prior)
        want = detector(modulation, **options)(flat, prior.view(1, matrix.shape[1], -1))
        close(got.extrinsic.flatten(), want.extrinsic.flatten(), 1e-7)
        close(got.free_energy, want.free_energy + constant, 1e-7)


@pytest.mark.parametrize(
    ("estimate", "name"),
    [("amplitude", "amplitudes"), ("channel", "response"), ("noise", "noise_var")],
)
@pytest.mark.parametrize(("kind", "noise"), CASES)
def test_m_steps_are_stationary(kind, noise, estimate, name):
    seen, belief, *_ = uneven(kind, noise, "qpsk")
    scheme = modulation_of("qpsk")
    step, symbols = (
        named_m_step(estimate, scheme),
        soft_symbols(scheme, belief, seen.received.dtype),
    )
    if (estimate, noise) == ("channel", "covariance"):
        with pytest.raises(ValueError, match="noise_cov"):
            step(seen, seen, symbols)
        return
    best = step(seen, step.start(seen), symbols)
    value = getattr(best, name).clone().requires_grad_()
    moved = best.replace(**{name: value})
    model, means = vfem.EP("qpsk").model_of(moved), scheme.prior_moments(belief)
    energy = model.log_normaliser() + model.misfit(*means) + step.divergence(seen, moved)
    assert torch.autograd.grad(energy, value)[0].abs().max() < 1e-8
