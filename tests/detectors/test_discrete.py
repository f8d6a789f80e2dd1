from itertools import pairwise

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import close, enumerated_free_energy, log_joint, random_problem, remade
from scipy.special import logsumexp

import unfolded_vfem as vfem
from unfolded_vfem.detectors.bitwise import sweep_bits
from unfolded_vfem.detectors.discrete import plain_steps

SMALL = [
    ("bpsk", 4, 2, "static"),
    ("qpsk", 2, 2, "varying"),
    ("16qam", 2, 1, "static"),
    ("bpsk", 2, 4, "taps"),
    ("16qam", 1, 2, "taps"),
]


@given(st.sampled_from(SMALL), st.sampled_from([0.02, 0.4, 5.0]))
def test_free_energy_is_the_enumerated_one_never_rises_and_bounds_the_evidence(case, noise):
    modulation, users, times, kind = case
    seen, prior = random_problem(users, 2, times, modulation, kind, noise=noise)
    outputs = [vfem.DiscreteSISO(modulation, sweeps=n)(seen, prior) for n in (1, 2, 3)]
    close(
        outputs[0].free_energy[0],
        enumerated_free_energy(seen, prior, prior + outputs[0].extrinsic, modulation),
        1e-8,
    )
    evidence = logsumexp(sum(log_joint(seen, prior, modulation)[1:]))
    energies = [
        enumerated_free_energy(seen, prior, prior, modulation),
        *[out.free_energy[0] for out in outputs],
        -evidence,
    ]
    assert all(before >= after - 1e-9 for before, after in pairwise(energies))


@pytest.mark.parametrize(("modulation", "users"), [("16qam", 2), ("64qam", 2), ("256qam", 1)])
def test_each_bit_update_is_a_stationary_point(modulation, users):
    seen, prior = random_problem(users, 2, 1, modulation, frames=1)
    updated = (prior + vfem.DiscreteSISO(modulation, sweeps=1)(seen, prior).extrinsic).numpy()
    belief, bits = prior.numpy().copy(), prior.shape[-1]
    for user in range(users):
        for bit in [
            *range(0, bits, 2),
            *range(1, bits, 2),
        ]:  # the real part's bits, then the other's
            belief[0, user, bit] = updated[0, user, bit]
            nudge = np.zeros_like(belief)
            nudge[0, user, bit] = 1e-4
            up, down = (
                enumerated_free_energy(seen, prior, belief + s * nudge, modulation) for s in (1, -1)
            )
            assert abs(up - down) / 2e-4 < 1e-7


@pytest.mark.parametrize("modulation", ["bpsk", "qpsk"])
def test_bit_level_sweeps_reduce_to_the_bpsk_detector(modulation):
    seen, prior = random_problem(modulation=modulation)
    detector = vfem.DiscreteSISO(modulation, sweeps=3)
    bits = detector.scheme.by_dimension(prior)
    _, extrinsic = sweep_bits(
        detector.model_of(seen), bits, torch.tanh(bits / 2), 0 * bits, plain_steps(3, bits), 0
    )
    close(detector.scheme.by_user(extrinsic), detector(seen, prior).extrinsic)


@pytest.mark.parametrize("order", ["index", "strongest-first", "weakest-first", [2, 0, 1]])
def test_ddf_equals_the_papers_equation(order):
    seen, prior = random_problem(3, 5, frames=1)
    h = (seen.signatures * seen.amplitudes)[0].numpy()
    by_power = np.argsort((h**2).sum(0))
    users = (
        {"index": [0, 1, 2], "strongest-first": by_power[::-1], "weakest-first": by_power}[order]
        if isinstance(order, str)
        else order
    )
    h = h[:, users]
    f = np.linalg.inv(np.linalg.cholesky(np.linalg.inv(h.T @ h)))  # lower, with F'F = H'H
    y, m = np.linalg.solve(f.T, h.T @ seen.received[0].numpy()), np.zeros((3, 4))
    got = vfem.DDF(order=order)(seen, prior).extrinsic[0]
    for k, user in enumerate(users):
        llr = 2 / 0.4 * f[k, k] * (y[k] - f[k, :k] @ m[:k])
        m[k] = np.tanh((prior[0, user].numpy() + llr) / 2)
        close(got[user], llr, 1e-8)


@pytest.mark.parametrize("kind", [vfem.DDF, vfem.DDFAided, vfem.EP])
@pytest.mark.parametrize(("modulation", "users"), [("bpsk", 4), ("16qam", 2)])
def test_reported_free_energy_is_the_enumerated_one(kind, modulation, users):
    seen, prior = random_problem(users, 3, 1, modulation)
    out = kind(modulation)(seen, prior)
    close(
        out.free_energy[0], enumerated_free_energy(seen, prior, prior + out.extrinsic, modulation)
    )


@pytest.mark.parametrize("kind", [vfem.DDF, vfem.EP, vfem.GaussianSISO])
def test_orthogonal_users_are_detected_exactly(kind):
    seen, prior = random_problem(2, 3, 5, "16qam")
    seen = remade(seen, signatures=torch.linalg.qr(seen.signatures).Q)
    close(kind("16qam")(seen, prior).extrinsic, vfem.ExactAPP("16qam")(seen, prior).extrinsic, 1e-8)


def test_tanh_sic_equals_the_papers_equation():
    seen, prior = random_problem(frames=1)
    h, r, b = (
        (seen.signatures * seen.amplitudes)[0].numpy(),
        seen.received[0].numpy(),
        np.zeros((3, 4)),
    )
    for k in [0, 1, 2] * 2:
        b[k] = 0
        b[k] = np.tanh(h[:, k] @ (r - h @ b) / 0.4)
    close(torch.tanh(vfem.TanhSIC(sweeps=2)(seen, prior).extrinsic[0] / 2), b)


def test_ep_equals_moment_matching_written_out():
    seen, prior = random_problem(4, 4, 1, frames=1)
    h, r, llr = (
        (seen.signatures * seen.amplitudes)[0].numpy(),
        seen.received.numpy().ravel(),
        prior.numpy().ravel(),
    )
    site = 1 / (1 - np.tanh(llr / 2) ** 2)
    site_shift = np.tanh(llr / 2) * site
    for _ in range(3):
        covariance = np.linalg.inv(h.T @ h / 0.4 + np.diag(site))
        mean, variance = covariance @ (h.T @ r / 0.4 + site_shift), np.diag(covariance)
        precision, shift = 1 / variance - site, mean / variance - site_shift
        tilted = np.tanh(llr / 2 + shift)
        mean, variance = 0.7 * tilted + 0.3 * mean, 0.7 * (1 - tilted**2) + 0.3 * variance
        site = np.maximum(1 / variance - precision, 1 / 20)
        site_shift = mean * (site + precision) - shift
    close(vfem.EP(sweeps=2, damping=0.3)(seen, prior).extrinsic.flatten(), 2 * shift)


def test_ep_is_nearer_to_exact_than_the_gaussian_detector():
    seen, prior = random_problem(3, 3, 20, "16qam", frames=20, noise=0.03)
    exact, ep, gaussian = (
        kind("16qam")(seen, 0 * prior).extrinsic.sigmoid()
        for kind in (vfem.ExactAPP, vfem.EP, vfem.GaussianSISO)
    )
    assert (ep - exact).square().mean() < 0.7 * (gaussian - exact).square().mean()
