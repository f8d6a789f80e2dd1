"""The mathematics of offsets, against dense algebra and a time-domain radio in NumPy."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import close
from scipy import stats

import unfolded_vfem as vfem
from unfolded_vfem.channel.records import Offsets
from unfolded_vfem.estimation.pilots.channel_belief import ChannelFit, FittedSamples
from unfolded_vfem.estimation.pilots.offsets.search import RampSearch, UserSamples
from unfolded_vfem.estimation.pilots.offsets.wander import smoothed
from unfolded_vfem.link.stages.offsets import RadioOffsets


@given(st.integers(0, 10**6), st.integers(2, 40))
def test_the_walk_equals_the_dense_posterior(seed, count):
    random = np.random.default_rng(seed)
    phases, precisions = random.normal(size=count), 10 ** random.uniform(-2, 3, count)
    steps = np.diff(np.eye(count), axis=0)
    evidences = []
    for variance in 1e-3, 0.5:
        walk = smoothed(*map(torch.tensor, (phases, precisions, np.array([variance]))))
        covariance = np.linalg.inv(np.diag(precisions) + steps.T @ steps / variance)
        close(walk.mean, covariance @ (precisions * phases), 1e-8)
        close(walk.variance, covariance.diagonal(), 1e-8)
        # With a free start, only the phases' differences tell anything.
        of_differences = variance * np.eye(count - 1) + steps / precisions @ steps.T
        exact = stats.multivariate_normal(cov=of_differences).logpdf(steps @ phases)
        evidences.append(walk.log_evidence.item() - exact)
    assert evidences[0] == pytest.approx(evidences[1], abs=1e-6)


@given(st.integers(0, 10**6))
def test_the_evidence_is_the_gaussian_likelihood_of_the_pilots(seed):
    torch.manual_seed(seed)
    grid = vfem.OFDMGrid.comb(2, 8, [0, 3], symbols=5)
    time, frequency = (0.8 ** np.abs(np.subtract.outer(range(n), range(n))) for n in (5, 8))
    prior = vfem.ChannelPrior(time, frequency, tolerance=1e-12)
    step = vfem.ChannelEM(prior, adapt=False, noise="given", power=1.5, offsets=False)
    received = torch.randn(1, 3, 5, 8, dtype=torch.complex128)
    seen = step.start(grid.observe(received, 0.4))
    expansion = step.expansion(seen)
    fit = ChannelFit(expansion, seen, seen.belief, FittedSamples.of_pilots(expansion, seen.belief))
    rows = expansion.offset_tables.pilot_rows
    samples = UserSamples.of(fit, expansion, expansion.pilots[None], rows, cancel=False)
    slopes = torch.randn(2, 1, 2, dtype=torch.float64)
    ramps = expansion.no_ramps(seen.belief.unit)
    ramps = ramps._replace(per_subcarrier=slopes[0], per_symbol=slopes[1])
    found = RampSearch(fit, expansion, seen.belief.centre, samples).evidence(ramps)

    def log_likelihood(user, per_subcarrier, per_symbol):
        ramp = np.exp(1j * np.add.outer(per_symbol * np.arange(5), per_subcarrier * np.arange(8)))
        sent = (grid.pilots[user].numpy() * ramp).ravel()
        own = np.flatnonzero(sent)
        signal = 1.5 * np.kron(time, frequency) * np.outer(sent, sent.conj())
        covariance = signal[np.ix_(own, own)] + 0.4 * np.eye(len(own))
        y = received[0].flatten(1).numpy()[:, own].T
        return -(y.conj() * np.linalg.solve(covariance, y)).sum().real

    for user in range(2):
        delay, carrier = slopes[:, 0, user].tolist()
        both = log_likelihood(user, delay, carrier)
        close(found.of_both[0, user], both - log_likelihood(user, 0, 0), 1e-7)
        close(found.of_carrier[0, user], both - log_likelihood(user, delay, 0), 1e-7)


def test_simulated_offsets_equal_those_of_a_radio_in_the_time_domain():
    grid, size = vfem.OFDMGrid.comb(1, 12, [1], symbols=4), 1 << 14
    sent = torch.randn(1, 1, 4, 12, dtype=torch.complex128)
    delay, carrier = 1e-6, 1400.0
    numbers = torch.tensor([delay, carrier], dtype=torch.float64).view(2, 1, 1)
    offsets = Offsets(*numbers, torch.zeros(1, 1, 4))
    flat = torch.ones(1, 1, 1, 4, 12)
    stage = RadioOffsets(grid, timing_offset=0, carrier_offset=carrier, phase_noise=0, ici=True)
    clean, response = stage(sent, flat, offsets)
    window = (np.arange(size) + 0.5) / size / 30e3
    tones = np.exp(2j * np.pi * 30e3 * np.outer(window - delay, np.arange(12)))
    analysis = np.exp(-2j * np.pi * 30e3 * np.outer(np.arange(12), window)) / size
    for symbol in range(4):
        clock = symbol * grid.symbol_duration + window - 0.5 / 30e3
        matrix = analysis @ (np.exp(2j * np.pi * carrier * clock)[:, None] * tones)
        close(clean[0, 0, symbol], matrix @ sent[0, 0, symbol].numpy(), 1e-6)
        close(response[0, 0, 0, symbol], matrix.diagonal(), 1e-6)


@pytest.mark.parametrize(
    ("users", "pilot_symbols", "delay", "share"),
    [
        (2, [2, 11], 1 / 14 / 30e3, 14 / 15 / 18),  # a cyclic prefix; half a turn in nine symbols
        (12, [2, 11], 1 / 24 / 30e3, 14 / 15 / 18),  # half a turn in twelve subcarriers
        (2, [2, 5, 8, 11], 1 / 14 / 30e3, 0.1),
        (2, [2], 1 / 14 / 30e3, 0),
    ],
)
def test_the_range_ends_halfway_to_the_pilots_alias(users, pilot_symbols, delay, share):
    grid = vfem.OFDMGrid.comb(users, 48, pilot_symbols)
    seen = grid.observe(torch.zeros(1, 14, 48, dtype=torch.complex64))
    ranges = vfem.ChannelEM().expansion(seen).offset_tables.ranges
    assert ranges.per_subcarrier / (2 * np.pi * 30e3) == pytest.approx(delay, rel=0.01)
    assert ranges.per_symbol / (2 * np.pi * 15 / 14) == pytest.approx(share, rel=0.01)


def test_gradients_pass_through_the_offsets():
    grid = vfem.OFDMGrid.comb(1, 8, [1, 4], symbols=6)
    ramp = torch.exp(1j * (0.5 * torch.arange(6.0)[:, None] + 0.3 * torch.arange(8.0)))
    code = vfem.ConvCode(["111", "101"])
    sent = grid.place(vfem.modulate(code.encode(torch.randint(2, (1, 1, 30))), "qpsk"))
    received = (sent * ramp).to(torch.complex128)
    received = received + 0.1 * torch.randn_like(received)
    receiver = vfem.TurboReceiver(vfem.EP("qpsk"), vfem.BCJR(code), 2, estimate=vfem.ChannelEM())

    def results(samples):
        state = receiver.layers[0](receiver.start(grid.observe(samples, 0.3)))
        return state.offsets.carrier_offset / 1e3, receiver.layers[1](state).info

    assert results(received)[0].item() == pytest.approx(0.5 / (2e3 * np.pi * 15 / 14 / 30e3), 0.05)
    assert torch.autograd.gradcheck(results, received.requires_grad_(), fast_mode=True)
