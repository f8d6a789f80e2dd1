from itertools import pairwise

import numpy as np
import pytest
from reference import close, random_problem, remade
from scipy.optimize import lsq_linear
from scipy.stats import multivariate_normal

import unfolded_vfem as vfem


def problem(modulation="bpsk"):
    seen, _ = random_problem(3, 12, 2, modulation, frames=1)
    return seen, (seen.signatures * seen.amplitudes)[0].numpy(), seen.received[0].numpy()


@pytest.mark.parametrize("modulation", ["bpsk", "16qam"])
def test_closed_forms(modulation):
    seen, h, r = problem(modulation)
    gram, matched = h.conj().T @ h, h.conj().T @ r
    close(vfem.MatchedFilter(modulation)(seen).symbols[0], matched / np.diag(gram)[:, None])
    close(vfem.Decorrelator(modulation)(seen).symbols[0], np.linalg.solve(gram, matched))
    close(vfem.MMSE(modulation)(seen).symbols[0], np.linalg.solve(gram + 0.4 * np.eye(3), matched))
    close(vfem.MMSE(modulation)(seen).extrinsic, vfem.GaussianSISO(modulation)(seen).extrinsic)


def test_llrs_and_free_energies():
    seen, h, r = problem()
    gram, power = h.T @ h, (h**2).sum(0)[:, None]
    interference = (gram**2).sum(1)[:, None] - power**2
    close(
        vfem.MatchedFilter()(seen).extrinsic[0],
        2 * power * (h.T @ r) / (0.4 * power + interference),
    )
    out, best = vfem.Decorrelator()(seen), np.linalg.solve(gram, h.T @ r)
    close(out.extrinsic[0], 2 * best / (0.4 * np.diag(np.linalg.inv(gram)))[:, None])
    peak = multivariate_normal(np.zeros(12), 0.4).logpdf((r - h @ best).T).sum()
    close(out.free_energy[0], -peak - np.linalg.slogdet(2 * np.pi * 0.4 * np.linalg.inv(gram))[1])
    evidence = multivariate_normal(np.zeros(12), h @ h.T + 0.4 * np.eye(12)).logpdf(r.T).sum()
    close(vfem.MMSE()(seen).free_energy[0], -evidence)
    # A diagonal belief with the right mean pays exactly for the correlations it leaves out.
    precision = gram / 0.4 + np.eye(3)
    gap = np.log(np.diag(precision)).sum() - np.linalg.slogdet(precision)[1]
    close(vfem.SIC(sweeps=100)(seen).free_energy[0], gap - evidence)
    assert vfem.MatchedFilter()(seen).free_energy[0] > gap - evidence


@pytest.mark.parametrize("modulation", ["bpsk", "qpsk"])
@pytest.mark.parametrize(
    ("target", "limit"), [("mmse", vfem.MMSE), ("decorrelator", vfem.Decorrelator)]
)
@pytest.mark.parametrize("order", ["cyclic", "gauss-southwell"])
def test_sic_descends_to_the_linear_solution(modulation, target, limit, order):
    seen = problem(modulation)[0]
    outputs = [
        vfem.SIC(modulation, sweeps=n, target=target, order=order)(seen) for n in (1, 2, 3, 80)
    ]
    assert all(a.free_energy >= b.free_energy - 1e-12 for a, b in pairwise(outputs))
    close(outputs[-1].symbols, limit(modulation)(seen).symbols)


@pytest.mark.parametrize("order", ["cyclic", "gauss-southwell"])
def test_clipped_sic_solves_the_box_constrained_problem(order):
    seen, h, r = problem()
    seen, r = remade(seen, received=1.5 * seen.received), 1.5 * r  # so that the box is reached
    boxed = np.array([lsq_linear(h, column, (-1, 1), "bvls").x for column in r.T]).T
    assert (abs(boxed) == 1).any()
    close(
        vfem.SIC(sweeps=80, target="decorrelator", clip=True, order=order)(seen).symbols[0], boxed
    )


def test_pic_is_the_jacobi_iteration():
    seen, h, r = problem()
    power, mean = (h**2).sum(0)[:, None], np.zeros((3, 2))
    for _ in range(3):
        mean = (h.T @ (r - h @ mean) + power * mean) / (power + 0.4)
    close(vfem.PIC(sweeps=3)(seen).symbols[0], mean)


def test_mismatches_are_refused_by_name():
    with pytest.raises(ValueError, match="16qam needs a complex channel"):
        vfem.GaussianSISO("16qam")(random_problem()[0])
    with pytest.raises(ValueError, match="DDF does not work on a channel with memory"):
        vfem.DDF()(random_problem(kind="taps")[0])
    with pytest.raises(ValueError, match=r"\[2, 3, 4\], got \[2, 4, 3\]"):
        vfem.GaussianSISO()(random_problem()[0], random_problem()[1].mT)
