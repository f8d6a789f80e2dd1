"""The paper's Tables I, II, IV and V, line by line, with its misprints corrected."""

import numpy as np
import pytest
import torch
from numpy.linalg import inv
from reference import close, enumerate_code, random_problem

import unfolded_vfem as vfem

CODE, K, N, T, J, SWEEPS, ERROR = vfem.ConvCode(["111", "101"]), 3, 5, 12, 3, 2, 0.3


class Paper:
    def __init__(self, estimate="none"):
        self.seen, _ = random_problem(K, N, T, frames=1, noise=1.5, amplitude_error=ERROR)
        self.interleaver, self.estimate = vfem.Interleaver.random(T, K), estimate
        self.S, self.r = self.seen.signatures[0].numpy(), self.seen.received[0].numpy()
        self.R, self.y = self.S.T @ self.S, self.S.T @ self.r
        self.a = self.a_prior = self.seen.amplitudes[0].numpy()
        power = (self.r**2).mean()
        self.s2 = (
            max(power - self.a**2 @ np.diag(self.R) / N, power / 10) if "noise" in estimate else 1.5
        )
        self.mud, self.dec, self.m, self.info = (
            np.zeros((K, T)),
            np.zeros((K, T)),
            np.zeros((K, T)),
            np.zeros((K, 4)),
        )
        self.history = []

    def decode(self, k):
        order = self.interleaver.permutation[k].numpy()
        self.info[k], extrinsic = enumerate_code(CODE, self.mud[k][np.argsort(order)], np.zeros(4))
        self.dec[k] = extrinsic[order]

    def gaussian(self, k, is_flooding):
        A = np.diag(self.a)
        for t in range(T):
            b = np.tanh(self.dec[:, t] / 2)
            b_k = b * (np.arange(K) != k)
            W = np.diag(1 - (b if is_flooding else b_k) ** 2)
            inverse = inv(A @ W @ A + self.s2 * inv(self.R))
            mu = self.a[k] * inverse[k] @ (inv(self.R) @ self.y[:, t] - A @ b_k)
            self.mud[k, t] = 2 * mu / (1 - W[k, k] * self.a[k] ** 2 * inverse[k, k])

    def sweeps(self, users, prior, count=SWEEPS):
        eta, llr = self.S * self.a, np.zeros((K, T))
        beta = eta.T @ eta - np.diag(np.diag(eta.T @ eta))
        for user in list(users) * count:
            llr[user] = 2 / self.s2 * (eta[:, user] @ self.r - beta[:, user] @ self.m)
            self.m[user] = np.tanh((prior[user] + llr[user]) / 2)
        return llr

    def discrete(self, k, count=SWEEPS):
        prior = self.dec * (np.arange(K) != k)[:, None]
        self.mud[k] = self.sweeps([*range(k, K), *range(k)], prior, count)[k]

    def ddf(self, k):
        F = inv(np.linalg.cholesky(inv(self.R)))
        feedback = F[k, :k] * self.a[:k] @ np.tanh((self.mud + self.dec)[:k] / 2)
        self.mud[k] = 2 / self.s2 * self.a[k] * F[k, k] * ((inv(F.T) @ self.y)[k] - feedback)

    def m_step(self, with_variance=True):
        m = np.tanh((self.mud + self.dec) / 2)
        if "amplitude" in self.estimate:
            off = self.R - np.diag(np.diag(self.R))
            matrix = sum(
                np.diag(np.diag(self.R)) + np.diag(m_t) @ off @ np.diag(m_t) for m_t in m.T
            )
            ratio = self.s2 / ERROR**2
            self.a = inv(matrix + ratio * np.eye(K)) @ ((m * self.y).sum(1) + ratio * self.a_prior)
        if "noise" in self.estimate:
            spread = (self.a**2 * np.diag(self.R) @ (1 - m**2)).sum() * with_variance
            self.s2 = (((self.r - self.S * self.a @ m) ** 2).sum() + spread) / (N * T)

    def end_iteration(self):
        if self.estimate != "none":
            self.m = np.tanh((self.mud + self.dec) / 2)
        self.history.append((self.info.copy(), self.mud + self.dec, self.s2, self.a))

    def check(self, receiver):
        out = receiver(self.seen, self.interleaver)
        for got, want in zip(out[:4], zip(*self.history)):
            close(got[:, 0], np.array(want), 1e-8)


@pytest.mark.parametrize("estimate", ["none", "noise", "amplitude", "noise+amplitude"])
@pytest.mark.parametrize("schedule", ["sequential", "flooding", "hybrid"])
@pytest.mark.parametrize("name", ["gaussian", "discrete"])
@pytest.mark.parametrize("backend", ["cpu", "tensor"])
def test_schedule_equals_its_table(name, schedule, estimate, backend):
    paper = Paper(estimate)
    for _ in range(J):
        if (name, schedule) == ("discrete", "flooding"):
            paper.mud = paper.sweeps(range(K), paper.dec)
        else:
            for k in range(K):
                paper.gaussian(k, schedule == "flooding") if name == "gaussian" else paper.discrete(
                    k
                )
                if schedule == "sequential":
                    paper.decode(k)
        for k in range(K):
            paper.decode(k)
        paper.m_step()
        paper.end_iteration()
    detector = (
        vfem.GaussianSISO(backend=backend)
        if name == "gaussian"
        else vfem.DiscreteSISO(backend=backend, sweeps=SWEEPS)
    )
    paper.check(
        vfem.TurboReceiver(
            detector, vfem.BCJR(CODE, backend=backend), J, schedule, estimate=estimate
        )
    )


@pytest.mark.parametrize("schedule", ["sequential", "flooding"])
def test_ddf_replaces_the_first_iteration(schedule):
    paper = Paper("noise")
    for j in range(J):
        if j and schedule == "flooding":
            paper.mud = paper.sweeps(range(K), paper.dec)
        else:
            for k in range(K):
                paper.discrete(k) if j else paper.ddf(k)
                if schedule == "sequential":
                    paper.decode(k)
        for k in range(K):
            paper.decode(k)
        paper.m_step()
        paper.end_iteration()
    paper.check(
        vfem.TurboReceiver(
            vfem.DDFAided(sweeps=SWEEPS), vfem.BCJR(CODE), J, schedule, estimate="noise"
        )
    )


def test_m_step_after_each_user():
    paper = Paper("noise+amplitude")
    for _ in range(J):
        for k in range(K):
            paper.gaussian(k, False)
            paper.decode(k)
            paper.m_step()
        paper.end_iteration()
    paper.check(
        vfem.TurboReceiver(
            vfem.GaussianSISO(),
            vfem.BCJR(CODE),
            J,
            "sequential",
            estimate="noise+amplitude",
            m_step="user",
        )
    )


@pytest.mark.parametrize(
    ("name", "estimate"),
    [
        ("wang-poor", "none"),
        ("alexander-grant-reed", "noise"),
        ("kobayashi-boutros-caire", "noise+amplitude"),
    ],
)
def test_presets(name, estimate):
    paper = Paper(estimate)
    for _ in range(J):
        for k in range(K):
            if name == "wang-poor":
                paper.gaussian(k, False)
            elif name == "alexander-grant-reed":
                others = paper.m * (np.arange(K) != k)[:, None]
                paper.mud[k] = (
                    2
                    / paper.s2
                    * paper.a[k]
                    * paper.S[:, k]
                    @ (paper.r - paper.S * paper.a @ others)
                )
            else:
                paper.discrete(k, count=1)
                paper.decode(k)
        for k in range(K):
            paper.decode(k)
        paper.m_step(with_variance=name != "alexander-grant-reed")
        paper.end_iteration()
    with torch.no_grad():
        paper.check(vfem.preset(name, vfem.BCJR(CODE), J))
