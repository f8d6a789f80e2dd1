"""The channel step against the linear-Gaussian model, written out densely in NumPy."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import close
from scipy import linalg

import unfolded_vfem as vfem
from unfolded_vfem.estimation.base import SoftSymbols

S, F, K, N = 4, 6, 2, 3


def gaussian(*shape):
    return torch.randn(*shape, dtype=torch.complex128)


def covariance(size):
    root = gaussian(size, 2 * size)
    matrix = (root @ root.mH).numpy()
    return matrix / matrix.diagonal().real.mean()


def small_grid(pattern):
    mask = torch.zeros(S, F, dtype=torch.bool)
    mask[1] = mask[3, ::2] = True
    pilots = gaussian(K, S, F) * mask
    if pattern == "orthogonal":
        pilots[0, :, ::2] = pilots[1, :, 1::2] = 0
    mask[:, 5] = True
    pilots[..., 5] = 0  # a null subcarrier
    return vfem.OFDMGrid(pilots, mask)


def soft(users, count, dtype=torch.complex128):
    mean, variance = torch.randn(1, users, count, dtype=dtype), torch.rand(1, users, count).double()
    return SoftSymbols(mean, variance, None)


class Dense:
    """All antennas, users and places in one vector h ~ CN(0, prior), with y = X h + n."""

    def __init__(self, grid, received, noise, prior, symbols):
        mean = (
            grid.place(symbols.mean)[0].flatten(1).numpy()
            if symbols
            else grid.pilots.flatten(1).numpy()
        )
        variance = np.zeros((K, S * F))
        used = grid.pilots.flatten(1).numpy().any(0)
        if symbols:
            variance[:, grid.data_places], used = (
                symbols.variance[0],
                used | ~grid.mask.flatten().numpy(),
            )
        rows = np.flatnonzero(np.tile(used, N))
        self.weight = np.zeros_like(noise, dtype=complex)
        self.noise = noise[np.ix_(rows, rows)]
        self.weight[np.ix_(rows, rows)] = np.linalg.inv(self.noise)
        self.X = np.kron(np.eye(N), np.hstack([np.diag(m) for m in mean]))
        self.second = self.X.conj().T @ self.weight @ self.X
        for user, own in enumerate(variance):
            spread = np.kron(np.eye(N), np.kron(np.eye(K)[user : user + 1], np.diag(own**0.5)))
            self.second += spread.T @ self.weight @ spread
        self.y, self.prior = received.flatten().numpy(), np.kron(np.eye(N), prior)
        self.covariance = np.linalg.inv(self.second + np.linalg.inv(self.prior))
        self.mean = self.covariance @ self.X.conj().T @ self.weight @ self.y

    def channel(self, grid):
        return self.mean.reshape(N, K, -1)[..., grid.data_places]

    def error(self, grid):
        """The covariance across antennas of the users' summed errors, [T, N, N]."""
        blocks = self.covariance.reshape(N, K, S * F, N, K, S * F)
        return np.einsum("nktmkt->tnm", blocks)[grid.data_places]

    def minus_log_evidence(self):
        """The least free energy, which without variances is -log p(y)."""
        right = self.X.conj().T @ self.weight @ self.y
        logs = [np.linalg.slogdet(x)[1] for x in (np.pi * self.noise, self.prior, self.covariance)]
        return (
            (self.y.conj() @ self.weight @ self.y - right.conj() @ self.mean).real
            + logs[0]
            + logs[1]
            - logs[2]
        )


def noise_of(kind):
    """The arguments of `observe`, and the covariance of all samples."""
    if kind == "white":
        return {"noise_var": 0.3}, 0.3 * np.eye(N * S * F)
    if kind == "uneven":
        values = 0.1 + torch.rand(1, N, S, F).double()
        return {"noise_var": values}, np.diag(values.flatten())
    across = 0.3 * covariance(N)
    return {"noise_cov": torch.tensor(across)}, np.kron(across, np.eye(S * F))


@pytest.mark.parametrize("pattern", ["orthogonal", "overlapping"])
@pytest.mark.parametrize("kind", ["white", "uneven", "covariance"])
def test_equals_the_dense_posterior(pattern, kind):
    grid, (arguments, noise), received = small_grid(pattern), noise_of(kind), gaussian(1, N, S, F)
    time, frequency = covariance(S), covariance(F)
    prior = np.kron(2.5 * np.eye(K), np.kron(time, frequency))
    step = vfem.ChannelEM(
        vfem.ChannelPrior(time, frequency, tolerance=1e-12), adapt=False, noise="given", power=2.5
    )
    seen, symbols = grid.observe(received, **arguments), soft(K, grid.data_symbols)
    first = step.start(seen)
    for found, data in (first, None), (step(seen, first, symbols), symbols):
        dense = Dense(grid, received, noise, prior, data)
        close(found.signatures[0], dense.channel(grid), 1e-9)
        detected = found.with_error_as_noise()
        axes = np.eye(N) if found.error_axes is None else found.error_axes[0].numpy()
        got = np.einsum("na,at,ma->tnm", axes, detected.noise_var[0].expand(N, -1), axes.conj())
        own = np.einsum("ntmt->tnm", noise.reshape(N, S * F, N, S * F))[grid.data_places]
        close(got, own + dense.error(grid), 1e-9)
        if data is None:
            close(step.divergence(seen, found), [dense.minus_log_evidence()], 1e-8)


def data_energy(step, seen, current, symbols):
    """E -log p(the data's samples), from the belief's mean and covariance, place by place."""
    expansion, belief = step.expansion(seen), current.belief
    basis, unit = (expansion.basis[:, expansion.data_places] * belief.unit).numpy(), symbols.mean[0]
    root = linalg.block_diag(*belief.posterior.root[0, 0, 0].numpy())
    spread = np.einsum(
        "rt,krjq,qt->tkj", basis, (root.conj().T @ root).reshape(K, len(basis), K, -1), basis.conj()
    )
    channel, total = current.signatures[0].numpy(), 0.0
    for t, (y, m, v) in enumerate(
        zip(seen.received[0].T.numpy(), unit.T.numpy(), symbols.variance[0].T.numpy())
    ):
        total += np.sum(np.abs(y - channel[..., t] @ m) ** 2) + np.sum(
            np.abs(channel[..., t]) ** 2 * v
        )
        total += N * (m @ spread[t] @ m.conj() + spread[t].diagonal() @ v).real
    noise = current.noise_var.item()
    return total / noise + N * seen.times * np.log(np.pi * noise)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    st.integers(0, 10**6),
    st.booleans(),
    st.sampled_from([None, 0.2]),
    st.sampled_from(["orthogonal", "overlapping"]),
)
def test_never_raises_the_free_energy(seed, adapt, noise_var, pattern):
    torch.manual_seed(seed)
    grid = small_grid(pattern)
    prior = vfem.ChannelPrior(covariance(S), covariance(F), tolerance=1e-12)
    step = vfem.ChannelEM(prior, adapt=adapt, interferers=0, spoiled=False)  # within one model
    seen = grid.observe(gaussian(1, N, S, F), noise_var)
    current = step.start(seen)
    for _ in range(2):
        symbols, energies = soft(K, grid.data_symbols), []
        for _ in range(4):
            energies.append(
                data_energy(step, seen, current, symbols) + step.divergence(seen, current).item()
            )
            current = step(seen, current, symbols)
        assert np.diff(energies).max() < 1e-8 and energies[-1] < energies[0] - 0.1


@pytest.mark.parametrize("taps", [1, 3])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_a_preamble_equals_the_dense_posterior(taps, dtype):
    pilots, count, powers = torch.randn(K, 9, dtype=dtype), 7, np.arange(taps, 0, -1.0)
    preamble, symbols = vfem.Preamble(pilots, taps), soft(K, count, dtype)
    received = torch.randn(1, N, 9 + count + taps - 1, dtype=dtype)
    step = vfem.ChannelEM(vfem.ChannelPrior(np.diag(powers)), adapt=False, noise="given", power=1.0)
    seen = preamble.observe(received, 0.4)
    found = step(seen, step.start(seen), symbols)
    design = np.hstack(
        [linalg.convolution_matrix(x, taps) for x in preamble.place(symbols.mean)[0].numpy()]
    )
    spread = np.diag(np.repeat(symbols.variance[0].sum(1).numpy(), taps))
    precision = (design.conj().T @ design + spread) / 0.4 + np.diag(
        np.tile(powers.sum() / powers, K)
    )
    mean = np.linalg.solve(precision, design.conj().T @ received[0].T.numpy() / 0.4).T
    close(found.response[0].flatten(1), mean, 1e-9)
    close(found.channel_var.flatten(), [np.linalg.inv(precision).trace().real], 1e-9)
    of_pilots = np.hstack(
        [linalg.convolution_matrix(np.pad(x, (0, count)), taps) for x in pilots.numpy()]
    )
    close(found.received[0], (received[0].numpy() - mean @ of_pilots.T)[:, 9:], 1e-9)


def test_bands_are_estimated_as_grids_of_their_own():
    prior = vfem.ChannelPrior(covariance(S), covariance(F))
    step = vfem.ChannelEM(prior, adapt=False, noise="given", power=1.0)
    wide, received = vfem.OFDMGrid.comb(K, 17, [1], symbols=S), gaussian(2, N, S, 17)
    data = gaussian(2, K, S, 17)

    def channel(part):
        grid = vfem.OFDMGrid(wide.pilots[..., part], wide.mask[:, part])
        seen, mean = (
            grid.observe(received[..., part], 0.1),
            data[..., part].flatten(2)[..., grid.data_places],
        )
        found = step(seen, step.start(seen), SoftSymbols(mean, mean.abs(), None))
        return found.signatures.unflatten(-1, (S - 1, -1))

    close(
        channel(slice(17))[..., :12],
        torch.cat([channel(slice(6)), channel(slice(6, 12))], -1),
        1e-9,
    )


def test_a_fitted_prior_finds_the_covariances():
    time, frequency = covariance(S), covariance(F)
    roots = [torch.tensor(np.linalg.cholesky(x)) for x in (time, frequency)]
    channels = 1e-5 * roots[0] @ gaussian(40, 256, 1, S, F) @ roots[1].T
    for got, want in zip(vfem.ChannelPrior.fit(channels).factors(1), (time, frequency)):
        close(got[0], want, 0.03)


@pytest.mark.parametrize("cover", [False, True])
def test_least_squares_recovers_a_linear_channel(cover):
    grid = vfem.OFDMGrid.comb(K, 12, [0, 3], symbols=S)
    if cover:  # both users on every pilot, told apart by alternating signs
        signs = torch.stack([torch.ones(12), (-1.0) ** torch.arange(12)])
        grid = vfem.OFDMGrid(signs[:, None] * grid.mask, grid.mask)
    channel = gaussian(1, N, K, 1, 1) + gaussian(1, N, K, 1, 1) * torch.arange(S)[:, None]
    channel = channel + gaussian(1, N, K, 1, 1) * torch.arange(12) * (not cover)
    found = vfem.PilotLS().start(grid.observe((channel * grid.pilots).sum(2), 0.2))
    close(found.signatures.unflatten(-1, (2, 12))[..., 1:-1], channel[..., 1:3, 1:-1], 1e-9)
    noisy = vfem.PilotLS().start(grid.observe(0.2**0.5 * gaussian(500, 8, S, 12), 0.2))
    close(noisy.signatures.abs().square().sum(2).mean((0, 1)), found.channel_var[0, 0], 0, 0.08)
