import numpy as np
import pytest
import torch
from reference import close, dense_matrix, settings_of, symbols_of

from unfolded_vfem.settings.build_link import link_of
from unfolded_vfem.simulation.simulator import Simulator

LINKS = [
    {},
    {"scenario": "II", "users": 40, "power_step_db": 0.1},
    {"channel": "asynchronous", "users": 3, "chips": 5},
    {"channel": "rayleigh", "chips": 6, "fading": "fast", "modulation": "16qam"},
    {"channel": "rayleigh", "paths": 3, "antenna_correlation": 0.5},
    {"taps": "proakis-c", "modulation": "qpsk"},
    {"signatures": "1 1 1; 1 -1 1i"},
]


def link(**raw):
    return link_of(settings_of({"info_bits": 8} | raw))


@pytest.mark.parametrize("raw", LINKS)
def test_frames_follow_the_model_with_unit_columns_and_the_stated_noise(raw):
    source = link(dtype="float64", **raw)
    count = 100 if "scenario" in raw else 400  # so that all have enough samples
    frames, modulation = source.frames_at(0, count), source.transmitter.modulation
    close(frames.interleaver.inverse(frames.coded), source.code.encode(frames.bits))
    noise, energy = [], []
    for b in range(count):
        matrix = dense_matrix(frames.truth, b)
        noise.append(
            frames.truth.received[b].numpy().ravel()
            - matrix @ symbols_of(frames.coded[b].numpy(), modulation).ravel()
        )
        energy.append((abs(matrix[:, -1]) ** 2).sum())
    assert np.mean(energy) == pytest.approx(1, rel=0.12)
    n0 = source.symbols / 8 / 10**0.4  # the energy of an information bit over Eb/N0
    expected = n0 if np.iscomplexobj(noise) else n0 / 2
    close(frames.truth.noise_var[0], expected)
    assert np.mean(np.abs(noise) ** 2) == pytest.approx(expected, rel=0.08)


def test_correlations():
    signatures = link().frames_at(0, 1).truth.signatures[0]
    close(signatures.T @ signatures, 0.7 + 0.3 * np.eye(4), 1e-6)
    gains = (
        link(channel="rayleigh", users=3, antenna_correlation=0.6)
        .frames_at(0, 5000)
        .truth.signatures
    )
    for product in gains.mH @ gains, gains @ gains.mH:
        close(product.mean(0).real, 0.6 ** abs(np.arange(3) - np.arange(3)[:, None]), 0.03)


def test_a_frame_depends_on_seed_point_purpose_and_index_alone():
    def received(first, count, purpose="evaluation", **raw):
        return (
            link(scenario="II", **raw).frames_at(first, count, purpose=purpose).observation.received
        )

    assert torch.equal(received(0, 9)[5:7], received(5, 2, detector="ep", iterations=2))
    for other in received(0, 2, seed=2), received(0, 2, "training"), received(0, 2, ebn0_db=4.001):
        assert (other - received(0, 2)).abs().mean() > 0.5


def test_counts_are_those_of_the_receivers_decisions():
    simulator = Simulator(settings_of({"ebn0_db": 3, "counted_users": [0, 3], "estimate": "noise"}))
    frames, counts = simulator.link.frames_at(7, 20), simulator.run(7, 20, True)
    out = simulator.receiver(frames.observation, frames.interleaver)
    errors = ((out.info < 0) != frames.bits)[:, :, [0, 3]].sum((2, 3))
    close(
        counts.table[:4],
        torch.stack([errors.sum(1), errors.square().sum(1), (errors > 0).sum(1), errors.amax(1)]),
    )
    close(counts["free_energy"], out.free_energy.sum(1), 0.1)
    close(counts["noise_error"], (out.noise_var / frames.truth.noise_var - 1).square().sum(1), 1e-5)
    assert simulator.bits_a_frame == 256
