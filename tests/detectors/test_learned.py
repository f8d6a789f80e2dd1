"""OAMP-Net2 and GEPNet against their equations, and their shipped checkpoints."""

import numpy as np
import pytest
import torch
from reference import bit_llrs, close, patterns, random_problem, remade
from scipy.special import softmax

import unfolded_vfem as vfem

LEVELS = np.array([1, 3, -1, -3]) / 10**0.5
LABELS = patterns(2)


def one_vector(users, chips):
    """16-QAM: the observation and the prior, and then H, r and the log priors of the real model."""
    seen, prior = random_problem(users, chips, 1, "16qam", frames=1, noise=0.1)
    matrix = (seen.signatures * seen.amplitudes[:, None])[0].numpy()
    columns = np.stack([matrix, 1j * matrix], 2).reshape(chips, -1)
    parts = columns, seen.received[0, :, 0].numpy()
    channel, received = (np.concatenate([x.real, x.imag]) / 0.05**0.5 for x in parts)
    return seen, prior, channel, received, by_dimension(prior) @ (1 - 2 * LABELS).T / 2


def by_dimension(llr):
    return llr[0].view(-1, 2, 2).mT.reshape(-1, 2).detach().numpy()


def perturbed(detector, deviation):
    for parameter in detector.double().requires_grad_(False).parameters():
        parameter += deviation * torch.randn_like(parameter)
    return detector


@pytest.mark.parametrize(("users", "chips"), [(3, 5), (4, 3)])
def test_oampnet_equals_the_papers_matrices(users, chips):
    seen, prior, channel, received, log_prior = one_vector(users, chips)
    net = perturbed(vfem.OAMPNet("16qam", sweeps=4), 0.1)
    rows, dims = channel.shape
    estimate = softmax(log_prior, 1) @ LEVELS
    for layer in range(4):
        residual = received - channel @ estimate
        variance = max((residual @ residual - rows) / np.trace(channel.T @ channel), 1e-9)
        weights = channel.T @ np.linalg.inv(variance * channel @ channel.T + np.eye(rows))
        weights *= dims / np.trace(weights @ channel)
        noisy = estimate + net.step[layer].item() * weights @ residual
        theta = net.theta[layer].item()
        rest = np.eye(dims) - theta * weights @ channel
        error = (variance * np.sum(rest**2) + theta**2 * np.sum(weights**2)) / dims
        log_weights = log_prior - (noisy[:, None] - LEVELS) ** 2 / (2 * error)
        if layer < 3:
            denoised = softmax(log_weights, 1) @ LEVELS
            estimate = net.gain[layer].item() * (denoised - net.leak[layer].item() * noisy)
    wanted = np.array([bit_llrs(row, LABELS) for row in log_weights])
    close(by_dimension(net(seen, prior).extrinsic + prior), wanted, 1e-7)


def test_untrained_gepnet_is_ep():
    seen, prior = random_problem(3, 3, 4, "16qam", "varying")
    plain = vfem.EP("16qam", sweeps=9, damping=0.7, damps="sites")
    close(vfem.GEPNet("16qam")(seen, prior).extrinsic, plain(seen, prior).extrinsic, 1e-6, 1e-6)


def test_gepnet_equals_its_equations_edge_by_edge():
    seen, prior, channel, received, log_prior = one_vector(2, 3)
    sizes = {"features": 3, "hidden": 6, "edge_hidden": 4}
    detector = perturbed(vfem.GEPNet("16qam", sweeps=2, **sizes), 0.2)
    net = detector.denoiser
    gram, matched = torch.tensor(channel.T @ channel), torch.tensor(channel.T @ received)
    levels, log_prior = torch.tensor(LEVELS), torch.tensor(log_prior)
    snr = gram.diag().mean()
    level = snr.log() / 2 - 2.5
    nodes = [net.start(torch.stack([matched[k] / snr, gram[k, k] / snr, level])) for k in range(4)]
    states = torch.zeros(4, 6).double()

    def message(source, target):
        edge = torch.stack([5 * gram[source, target] * (source != target) / snr, level])
        return net.message(
            net.of_target(nodes[target]) + net.of_source(nodes[source]) + net.of_edge(edge)
        )

    def natural(log_weights):
        mean = log_weights.softmax(1) @ levels
        variance = log_weights.softmax(1) @ levels**2 - mean**2
        return torch.stack([mean / variance, 1 / variance])

    site = natural(log_prior)
    for _ in range(3):
        covariance = torch.linalg.inv(gram + site[1].diag())
        belief = torch.stack([covariance @ (matched + site[0]), torch.ones(4)]) / covariance.diag()
        shift, precision = cavity = belief - site
        log_cavity = shift[:, None] * levels - precision[:, None] * levels**2 / 2
        moments = torch.stack([2 * (shift / precision).clamp(-2, 2), 2 - precision.log() / 2], 1)
        for _ in range(2):
            inbox = [net.inbox(sum(message(j, k) for j in range(4)) / 4) for k in range(4)]
            inputs = torch.cat([torch.stack(inbox), moments, 2 * log_cavity.softmax(1)], 1)
            states = net.gru(inputs, states)
            nodes = net.to_features(states)
        read = net.correction(net.readout(states))
        log_weights = read[:, :1].exp() * log_cavity + read[:, 1:] + log_prior
        new = natural(log_weights) - cavity
        site = 0.7 * site + 0.3 * new.where(new[1] > 0, site)
    wanted = np.array([bit_llrs(row, LABELS) for row in log_weights.numpy()])
    close(by_dimension(detector(seen, prior).extrinsic + prior), wanted, 1e-6)


def test_gepnet_treats_all_users_alike_and_leaves_torchs_generator_alone():
    before = torch.random.get_rng_state()
    detector = vfem.GEPNet("qpsk", sweeps=2)
    assert torch.equal(before, torch.random.get_rng_state())
    perturbed(detector, 0.1)
    seen, prior = random_problem(3, 3, 4, "qpsk")
    order = [2, 0, 1]
    mixed = remade(
        seen, signatures=seen.signatures[..., order], amplitudes=seen.amplitudes[:, order]
    )
    close(detector(mixed, prior[:, order]).extrinsic, detector(seen, prior).extrinsic[:, order])


@pytest.mark.parametrize(
    ("name", "snr_db", "frames", "published"),
    [("gepnet-8x8-16qam", 20, 200, 1.12e-2), ("oampnet-64x32-16qam", 12, 40, 3.71e-2)],
)
@pytest.mark.slow
def test_a_checkpoint_comes_near_its_published_rate(name, snr_db, frames, published):
    (row,) = vfem.simulate_ber(checkpoint=name, snr_db=[snr_db], frames=frames)
    assert row.ser_low < 1.35 * published and row.ser_high > 0.8 * published


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gepnet-8x8-16qam", "oampnet-64x32-16qam"])
def test_a_checkpoint_gains_from_the_decoders_priors(name):
    link = {"users": 4, "chips": 5, "code": "conv", "info_bits": 124, "interleaver": "random"}
    rows = vfem.simulate_ber(checkpoint=name, **link, iterations=3, snr_db=12, frames=16)
    assert rows[-1].ber < rows[0].ber / 2
