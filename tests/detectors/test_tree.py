"""The tree search, against enumeration and against its derivation written out path by path."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import bit_llrs, close, log_joint, patterns, random_problem, remade, single
from scipy.special import log_softmax, logsumexp
from scipy.stats import norm

import unfolded_vfem as vfem
from unfolded_vfem.kernels.tree.selection import comparisons

every_backend = pytest.mark.parametrize("backend", ["cpu", "tensor"])


@every_backend
@pytest.mark.parametrize(
    ("modulation", "users", "chips", "sweeps"),
    [
        ("bpsk", 7, 4, 2),
        ("bpsk", 1, 1, 0),
        ("qpsk", 4, 2, 0),
        ("16qam", 3, 3, 1),
        pytest.param("64qam", 2, 1, 0, marks=pytest.mark.slow),
    ],
)
def test_with_nothing_pruned_it_equals_enumeration(backend, modulation, users, chips, sweeps):
    seen, prior = random_problem(users, chips, 1, modulation, frames=1)
    found = vfem.TreeSearch(modulation, backend, paths=1024, sweeps=sweeps)(seen, prior)
    bits, likelihood, log_prior = log_joint(seen, prior, modulation)
    close((found.extrinsic + prior).flatten(), bit_llrs(likelihood + log_prior, bits))
    close(found.free_energy, [-logsumexp(likelihood + log_prior)])


@every_backend
@pytest.mark.parametrize(
    ("modulation", "users"),
    [("16qam-802.11", 2), pytest.param("256qam", 1, marks=pytest.mark.slow)],
)
def test_uneven_noise_and_certain_priors_give_the_exact_extrinsics(backend, modulation, users):
    seen = random_problem(users, 3, 19, "16qam", "varying")[0]
    seen = remade(seen, noise_var=0.05 + torch.rand(2, 3, 19, dtype=torch.float64))
    prior = 2 * torch.randn(2, users, 19 * 8 // users, dtype=torch.float64)
    prior = prior.where(torch.rand(prior.shape) < 0.7, prior * torch.inf)
    found = vfem.TreeSearch(modulation, backend, paths=64)(seen, prior)
    for ours, exact in zip(found[:2], vfem.ExactAPP(modulation)(seen, prior)[:2]):
        close(ours, exact)


def searched_by_hand(channel, received, prior, levels, paths, pruned):
    """Posterior LLRs [D, q] and the leaves. Each path is conditioned afresh, with its own matrix."""
    dims, bits = prior.shape
    labels = patterns(bits)
    log_prior = log_softmax(prior @ (1 - 2 * labels).T / 2, 1)
    mean = np.exp(log_prior) @ levels
    variance = np.maximum(np.exp(log_prior) @ levels**2 - mean**2, 0.02)

    def belief(path):
        free = [k for k in range(dims) if k not in path]
        rest = received - sum(channel[:, k] * levels[x] for k, x in path.items())
        own = channel[:, free]
        covariance = np.linalg.inv(own.T @ own + np.diag(1 / variance[free]))
        centre = covariance @ (own.T @ rest + mean[free] / variance[free])
        return dict(zip(free, zip(centre, np.diag(covariance) ** 0.5)))

    def steps(path, k):
        site = norm.logpdf(levels, mean[k], variance[k] ** 0.5)
        return norm.logpdf(levels, *belief(path)[k]) + log_prior[k] - site

    scales = [logsumexp(steps({}, k)) for k in range(dims)]
    alive, ends = [({}, 0.0)], []
    for depth in range(dims):
        left = belief(alive[0][0])
        k = min(left, key=lambda k: left[k][1])
        children = [
            (path | {k: x}, weight + step - scales[k])
            for path, weight in alive
            for x, step in enumerate(steps(path, k))
        ]
        children.sort(key=lambda child: -child[1])
        alive = children if depth == dims - 1 else children[:paths]
        ends += [(path, weight + pruned[depth]) for path, weight in children[len(alive) :]]
    posterior = []
    for k in range(dims):
        guess = steps({}, k) - scales[k]
        terms = [
            weight
            + (np.where(np.arange(len(levels)) == path[k], 0, -np.inf) if k in path else guess)
            for path, weight in ends + alive
        ]
        posterior.append(bit_llrs(logsumexp(terms, 0), labels))
    return np.array(posterior), [[path[k] for k in range(dims)] for path, _ in alive]


@every_backend
@pytest.mark.parametrize(("paths", "is_learned"), [(1, False), (3, True), (6, False)])
def test_a_pruned_search_equals_its_derivation(backend, paths, is_learned):
    seen, prior = random_problem(3, 2, 1, "16qam", frames=1, noise=0.1)
    search = vfem.TreeSearch("16qam", backend, paths=paths, sweeps=0)
    receiver = vfem.TurboReceiver(search, vfem.Uncoded(), 1, learn="tree").double()
    with torch.no_grad():
        receiver.layers[0].raw["pruned_weight"].normal_(std=float(is_learned))
        layer = receiver.layers[0]
        state = layer(receiver.start(seen).replace(prior=prior))
    knots = layer.values()["pruned_weight"].log().detach()
    pruned = np.interp(np.linspace(0, 4, 6), range(5), knots)
    matrix = (seen.signatures * seen.amplitudes[:, None])[0].numpy() / 0.05**0.5
    columns = np.stack([matrix, 1j * matrix], 2).reshape(2, 6)
    received = seen.received[0, :, 0].numpy() / 0.05**0.5
    channel, received = (np.concatenate([x.real, x.imag]) for x in (columns, received))
    by_dimension = prior[0].view(3, 2, 2).mT.reshape(6, 2).numpy()
    levels = np.array([1, 3, -1, -3]) / 10**0.5
    posterior, leaves = searched_by_hand(channel, received, by_dimension, levels, paths, pruned)
    close((state.message + prior)[0].view(3, 2, 2).mT.reshape(6, 2), posterior)

    _, likelihood, log_prior = log_joint(seen, prior, "16qam")
    words = patterns(2)[leaves].reshape(-1, 3, 2, 2).swapaxes(2, 3).reshape(-1, 12)
    chosen = words @ 2 ** np.arange(11, -1, -1)
    joint = (likelihood + log_prior)[chosen]
    close(state.free_energy, [-logsumexp(joint)])
    close(state.terms.energy[0], [-np.exp(log_softmax(joint)) @ likelihood[chosen]])
    assert state.free_energy > -logsumexp(likelihood + log_prior)


@pytest.mark.parametrize(
    "modulation", ["16qam", *(pytest.param(x, marks=pytest.mark.slow) for x in ("bpsk", "64qam"))]
)
@settings(max_examples=12)
@given(
    st.integers(1, 7),
    st.integers(1, 7),
    st.sampled_from([1, 5, 19, 32]),
    st.sampled_from([1, 2, 7, 16, 70]),
    st.booleans(),
)
def test_the_kernel_equals_its_twin(modulation, users, chips, times, paths, has_prior):
    seen, prior = random_problem(users, chips, times, modulation, "varying", noise=0.05)
    kernel, twin = (vfem.TreeSearch(modulation, x, paths=paths) for x in ("cpu", "tensor"))
    for ours, theirs in zip(kernel(seen, prior * has_prior)[:2], twin(seen, prior * has_prior)[:2]):
        close(ours, theirs, 1e-8, 1e-9)


@every_backend
@pytest.mark.parametrize("snr_db", [10, 35, 60])
def test_float32_is_accurate(backend, snr_db):
    seen, prior = random_problem(3, 2, 40, "16qam", "varying", noise=10 ** (-snr_db / 10))
    exact = vfem.ExactAPP("16qam")(
        remade(single(seen), received=single(seen).received.cdouble()), prior
    )
    found = vfem.TreeSearch("16qam", backend, paths=1024)(single(seen), prior.float())
    close(found.extrinsic, exact.extrinsic, 5e-3, 1e-3)


@pytest.mark.parametrize("paths", [1, 2, 3, 5, 6])
@pytest.mark.parametrize("blocks", [2, 4])
def test_the_comparisons_select_from_any_keys(paths, blocks):
    """A network of comparisons that is right on zeros and ones is right on all numbers."""
    count = paths * blocks
    keys = patterns(count) if count <= 12 else np.random.default_rng(0).random((4000, count))
    wanted = np.sort(keys, 1)[:, -paths:]
    for first, second in comparisons(paths, blocks).tolist():
        keys[:, [second, first]] = np.sort(keys[:, [first, second]], 1)
    close(np.sort(keys[:, :paths], 1), wanted, 0)


def test_gradients_of_a_pruned_search():
    seen, prior = random_problem(2, 2, 2, "16qam", "varying", frames=1)

    def outputs(received, signatures, noise_var, prior):
        changed = remade(seen, received=received, signatures=signatures, noise_var=noise_var)
        return vfem.TreeSearch("16qam", paths=3)(changed, prior)[:2]

    leaves = [x.clone().requires_grad_() for x in (seen.received, seen.signatures, seen.noise_var)]
    assert torch.autograd.gradcheck(outputs, (*leaves, prior.requires_grad_()), fast_mode=True)


def gradients(backend, seen, prior, paths, *, with_energy, modulation="16qam"):
    """Of a random sum of the results, for the observation, the prior and the learned weights."""
    search = vfem.TreeSearch(modulation, backend, paths=paths)
    receiver = vfem.TurboReceiver(search, vfem.Uncoded(), 1, learn="tree")
    layer = receiver.to(prior.dtype).layers[0]
    knots = layer.raw["pruned_weight"]
    knots.data.copy_(torch.linspace(-1, 1, 5))
    given = {name: getattr(seen, name).clone() for name in ("received", "signatures", "noise_var")}
    leaves = [x.requires_grad_() for x in (*given.values(), prior.clone())]
    start = receiver.start(remade(seen, **given), free_energy=with_energy)
    state = layer(start.replace(prior=leaves[-1]))
    results = (
        [state.message, state.free_energy, state.terms.energy] if with_energy else [state.message]
    )
    generator = torch.Generator().manual_seed(0)
    loss = sum((x * torch.randn(x.shape, generator=generator)).sum() for x in results)
    return torch.autograd.grad(loss, [*leaves, knots])


@pytest.mark.parametrize(
    ("modulation", "kind", "with_energy"),
    [
        ("16qam", "varying", True),
        pytest.param("bpsk", "static", False, marks=pytest.mark.slow),
        pytest.param("64qam", "static", True, marks=pytest.mark.slow),
    ],
)
@settings(max_examples=10)
@given(
    st.integers(1, 5),
    st.integers(1, 5),
    st.sampled_from([1, 5, 19]),
    st.sampled_from([1, 3, 16, 70]),
)
def test_the_gradient_kernel_equals_its_twin(
    modulation, kind, with_energy, users, chips, times, paths
):
    seen, prior = random_problem(users, chips, times, modulation, kind, noise=0.05)
    options = {"with_energy": with_energy, "modulation": modulation}
    kernel, twin = (gradients(x, seen, prior, paths, **options) for x in ("cpu", "tensor"))
    for ours, theirs in zip(kernel, twin):
        close(ours, theirs, 1e-7, 1e-8 * (1 + theirs.abs().max().item()))


@pytest.mark.parametrize("snr_db", [10, 35])
def test_float32_gradients_are_accurate_with_certain_priors(snr_db):
    seen, prior = random_problem(2, 2, 40, "16qam", "varying", noise=10 ** (-snr_db / 10))
    prior = prior.where(torch.rand(prior.shape) < 0.8, prior * torch.inf)
    exact = gradients("tensor", seen, prior, 64, with_energy=False)
    found = gradients("cpu", single(seen), prior.float(), 64, with_energy=False)
    for ours, theirs in zip(found[:-1], exact):
        assert (ours - theirs).norm() < 2e-3 * theirs.norm()
    assert not found[-1].any()  # nothing was pruned, so an optimiser must not move these


def test_it_is_close_to_exact_detection_where_ep_is_not():
    sizes = {"users": 3, "chips": 3, "modulation": "16qam", "info_bits": 64, "snr_db": 18}
    frames = vfem.build_link(channel="rayleigh", fading="fast", code="none", **sizes).draw(60)
    tree, ep, exact = (
        torch.sigmoid(detector("16qam")(frames.observation).extrinsic)
        for detector in (vfem.TreeSearch, vfem.EP, vfem.ExactAPP)
    )
    assert (tree - exact).abs().mean() < (ep - exact).abs().mean() / 100


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: vfem.TreeSearch("8psk"), "needs BPSK or a square QAM"),
        (lambda: vfem.TreeSearch(paths=0), "paths must be a whole number"),
        (lambda: vfem.TreeSearch()(random_problem(kind="taps")[0]), "channel with memory"),
        (
            lambda: vfem.TreeSearch("256qam", paths=65536)(random_problem(20, 2, 1, "256qam")[0]),
            "Use fewer paths",
        ),
    ],
)
def test_mistakes_name_their_cause(make, message):
    with pytest.raises(ValueError, match=message):
        make()
