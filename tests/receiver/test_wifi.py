"""Frames shaped like IEEE 802.11a, through a radio that is simulated in the time domain."""

import numpy as np
import pytest
import torch

import unfolded_vfem as vfem

pytestmark = pytest.mark.filterwarnings("error")
CODE = vfem.ConvCode.named("802.11-1/2")
BITS = {"bpsk-802.11": 1, "16qam-802.11": 4}


def grid_of(data_symbols):
    """Two full symbols, and then four tones, on 52 of 64 subcarriers."""
    random = np.random.default_rng(0)
    offsets = np.abs(np.arange(64) - 32)
    is_used, is_tone = (offsets > 0) & (offsets <= 26), np.isin(offsets, (7, 21))
    is_pilot = np.array([is_used] * 2 + [is_tone] * data_symbols)
    pilots = random.choice([-1, 1], is_pilot.shape) * is_pilot
    return vfem.OFDMGrid(pilots[None], is_pilot | ~is_used, 312.5e3, symbol_duration=4e-6)


def interleaver(data_symbols, bits_a_tone):
    """The two permutations of IEEE 802.11-2020, 17.3.5.7, within each symbol."""
    size, half = 48 * bits_a_tone, max(bits_a_tone // 2, 1)
    k = np.arange(size)
    i = size // 16 * (k % 16) + k // 16
    j = half * (i // half) + (i + size - 16 * i // size) % half
    return vfem.Interleaver((size * np.arange(data_symbols)[:, None] + j.argsort()).ravel())


def over_the_air(sent, snr_db, offset_hz=0.0, early=0, linewidth_hz=0.0):
    """[B, S, 64], at 20 MHz with a cyclic prefix of 16 samples, through three paths."""
    random = np.random.default_rng(1)

    def gaussian(*shape):
        return random.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5

    symbols = np.fft.ifft(np.fft.ifftshift(sent.numpy(), -1), norm="ortho")
    stream = np.concatenate([symbols[..., -16:], symbols], -1).reshape(len(sent), -1)
    echoes = 0.3 * gaussian(2, len(sent), 1)
    stream = stream + echoes[0] * np.roll(stream, 1, -1) + echoes[1] * np.roll(stream, 3, -1)
    wander = random.normal(size=stream.shape).cumsum(-1) * (2 * np.pi * linewidth_hz / 20e6) ** 0.5
    stream = stream * np.exp(
        1j * (wander + 2 * np.pi * offset_hz / 20e6 * np.arange(wander.shape[1]))
    )
    stream = stream + 10 ** (-snr_db / 20) * gaussian(*stream.shape)
    windows = stream.reshape(len(sent), -1, 80)[..., 16 - early : 80 - early]
    return torch.tensor(np.fft.fftshift(np.fft.fft(windows, norm="ortho"), -1)).cfloat()


def receive(step, modulation, data_symbols, snr_db, *, frames=6, tell_noise=False, **radio):
    """The frames that are lost, and the last state."""
    grid, order = grid_of(data_symbols), interleaver(data_symbols, BITS[modulation])
    bits = torch.randint(2, (frames, 1, grid.data_symbols * BITS[modulation] // 2 - 6))
    sent = grid.place(vfem.modulate(order(CODE.encode(bits)), modulation))
    samples = over_the_air(sent[:, 0], snr_db, **radio)[:, None]
    seen = grid.observe(samples, 10 ** (-snr_db / 10) if tell_noise else None)
    receiver = vfem.TurboReceiver(vfem.EP(modulation), vfem.BCJR(CODE), 3, estimate=step)
    states = []
    receiver.layers[-1].register_forward_hook(lambda _, __, state: states.append(state))
    wrong = (receiver(seen, order).info[-1] < 0) != bits
    return int(wrong.any(2).sum()), states[0]


def test_the_interleaver_has_the_standards_first_places():
    assert interleaver(1, 1).inverse(torch.arange(48))[:4].tolist() == [0, 3, 6, 9]
    assert interleaver(1, 4).inverse(torch.arange(192))[:4].tolist() == [0, 13, 24, 37]


@pytest.mark.parametrize("kind", [vfem.ChannelEM, vfem.PilotLMMSE])
@pytest.mark.parametrize(("offset_hz", "early"), [(3e3, 0), (-15.6e3, 8), (300, 3)])
def test_offsets_are_found(kind, offset_hz, early):
    lost, state = receive(kind(), "16qam-802.11", 45, 20, offset_hz=offset_hz, early=early)
    assert lost == 0
    assert (state.offsets.carrier_offset - offset_hz).abs().max() < 100
    assert (state.offsets.delay * 20e6 - early).abs().max() < 1


@pytest.mark.parametrize("kind", [vfem.ChannelEM, vfem.PilotLMMSE, vfem.PilotLS])
def test_phase_noise_and_an_early_window(kind):
    radio = {"offset_hz": 3e3, "early": 3, "linewidth_hz": 200}
    assert receive(kind(), "16qam-802.11", 45, 22, tell_noise=True, **radio)[0] == 0


@pytest.mark.parametrize("kind", [vfem.ChannelEM, vfem.PilotLS])
def test_a_frame_of_1500_bytes_at_6_mbps(kind):
    radio = {"offset_hz": 3e3, "early": 3, "linewidth_hz": 200}
    assert receive(kind(), "bpsk-802.11", 501, 9, frames=2, tell_noise=True, **radio)[0] == 0
