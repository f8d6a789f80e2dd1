"""802.11's labels, 8PSK and users' points."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import bit_llrs, close, dense_matrix, patterns, random_problem, symbols_of
from scipy.special import logsumexp
from scipy.stats import norm

import unfolded_vfem as vfem

# IEEE 802.11, the encoding tables of the OFDM PHY: the labels of the levels from the lowest up.
WIFI = {
    "bpsk": "0 1",
    "qpsk": "0 1",
    "16qam": "00 01 11 10",
    "64qam": "000 001 011 010 110 111 101 100",
    "256qam": "0000 0001 0011 0010 0110 0111 0101 0100 1100 1101 1111 1110 1010 1011 1001 1000",
}


def wifi_points(name):
    labels = WIFI[name].split()
    level = np.array([2 * labels.index(label) + 1 - len(labels) for label in sorted(labels)])
    points = level * 1.0 if name == "bpsk" else (level[:, None] + 1j * level).ravel()
    return points / np.sqrt(np.mean(abs(points) ** 2))


def all_symbols(modulation, bits):
    return vfem.modulate(torch.tensor(patterns(bits)).double(), modulation)[:, 0]


@pytest.mark.parametrize("name", WIFI)
def test_wifi_labels_and_their_detection(name):
    points = wifi_points(name)
    bits = len(points).bit_length() - 1
    close(all_symbols(f"{name}-802.11", bits), points)
    seen, prior = random_problem(2, 3, 3, name)
    close(*(vfem.GaussianSISO(m)(seen, prior).extrinsic for m in (f"{name}-802.11", points)))
    sent = torch.randint(2, (2, 2, 3 * bits)).double()
    clean = seen.signatures @ vfem.modulate(sent, f"{name}-802.11")
    for kind in vfem.DDFAided, vfem.EP, vfem.MMSE, vfem.Decorrelator:
        llr = kind(f"{name}-802.11")(vfem.Observation(clean, seen.signatures, None, 1e-5)).extrinsic
        close(llr < 0, sent.bool())


def test_8psk_is_gray_and_has_its_closed_form_error_rate():
    labels = [i ^ i >> 1 for i in range(8)]
    close(all_symbols("8psk", 3)[labels], np.exp(2j * np.pi * np.arange(8) / 8))
    link = {"users": 1, "code": "none", "info_bits": 3000, "iterations": 1, "bounds": []}
    (row,) = vfem.simulate_ber(modulation="8psk", ebn0_db=7, frames=100, **link)
    distances = np.sqrt(6 * 10**0.7) * np.sin([np.pi / 8, 3 * np.pi / 8])
    assert row.ber == pytest.approx(2 / 3 * norm.sf(distances).sum(), rel=0.05)


def test_ebn0_counts_the_energy_of_a_users_points():
    link = {"users": 1, "code": "none", "info_bits": 3000, "iterations": 1, "bounds": []}
    (row,) = vfem.simulate_ber(points=[0, 5], ebn0_db=7, frames=100, **link)
    assert row.ber == pytest.approx(norm.sf(np.sqrt(10**0.7)), rel=0.05)  # on-off keying


def enumerated(seen, prior, points, bits):
    labels = patterns(prior[0].numel())
    symbols = points[labels.reshape(len(labels), -1, bits) @ (1 << np.arange(bits)[::-1])]
    residual = seen.received[0].numpy().ravel() - symbols @ dense_matrix(seen).T
    noise, size = seen.noise_var[0].item(), residual.shape[1]
    weights = -(abs(residual) ** 2).sum(1) / noise - size * np.log(np.pi * noise)
    weights -= np.logaddexp(0, -(1 - 2 * labels) * prior[0].numpy().ravel()).sum(1)
    return bit_llrs(weights, labels), -logsumexp(weights)


@pytest.mark.slow
@given(st.integers(1, 3), st.sampled_from(["static", "varying", "taps"]), st.booleans())
def test_any_points_equal_enumeration(bits, kind, is_real):
    points = torch.randn(2**bits, dtype=torch.float64 if is_real else torch.complex128) + 0.3
    for users, kinds in (1, [vfem.GaussianSISO, vfem.EP]), (1 + (kind != "taps"), [vfem.ExactAPP]):
        if kind == "taps" and vfem.ExactAPP not in kinds:
            continue  # a Gaussian belief is exact only without interference
        seen = random_problem(users, 2, 2, kind=kind, is_complex=True)[0]
        prior = torch.randn(2, users, 2 * bits, dtype=torch.float64)
        posterior, energy = enumerated(seen, prior, points.numpy(), bits)
        for detector in kinds:
            out = detector(points)(seen, prior)
            close((out.extrinsic + prior)[0].flatten(), posterior, 1e-8)
    close(out.free_energy[0], energy)


def test_square_points_given_as_a_table_estimate_and_detect_alike():
    seen, points = (
        random_problem(2, 3, 8, "16qam", amplitude_error=0.2)[0],
        symbols_of(patterns(4), "16qam"),
    )
    decoder = vfem.BCJR(vfem.ConvCode(["111", "101"]))
    named, listed = (
        vfem.TurboReceiver(
            vfem.GaussianSISO(m), decoder, 3, "sequential", estimate="noise+amplitude"
        )(seen)
        for m in ("16qam", points[:, 0])
    )
    close(listed.info, named.info, 1e-7)
    close(listed.free_energy, named.free_energy, 1e-7)


@pytest.mark.parametrize("kind", [vfem.GaussianSISO, vfem.EP, vfem.ExactAPP])
def test_gradients_reach_the_points(kind):
    seen, bits = random_problem(2, 2, 4, "qpsk", frames=1)[0], torch.randint(2, (2, 8)).double()
    decoder = vfem.BCJR(vfem.ConvCode(["111", "101"]))

    def run(points):
        received = seen.received + seen.signatures @ vfem.modulate(bits, points)
        receiver = vfem.TurboReceiver(kind(points), decoder, 2, estimate="noise")
        return receiver(vfem.Observation(received, seen.signatures)).info

    points = torch.randn(4, dtype=torch.complex128, requires_grad=True)
    assert torch.autograd.gradcheck(run, points, fast_mode=True)


def test_learned_points_are_saved_and_mistakes_are_named(tmp_path):
    points = torch.nn.Parameter(torch.randn(4, dtype=torch.complex64))
    receiver = vfem.TurboReceiver(vfem.EP(points), vfem.Uncoded(), 1)
    assert list(receiver.parameters()) == [points]
    vfem.save_checkpoint(receiver, tmp_path / "a.safetensors")
    seen = vfem.build_link(receiver).draw(2).observation
    close(vfem.load_checkpoint(tmp_path / "a.safetensors")(seen).info, receiver(seen).info, 0)
    with pytest.raises(ValueError, match=r"2\^m points"):
        vfem.EP(torch.ones(6))
    with pytest.raises(ValueError, match="needs BPSK or a square QAM"):
        vfem.DDF("8psk")
