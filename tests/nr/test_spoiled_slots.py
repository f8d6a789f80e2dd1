"""Slots with a few bad samples, or with hardly any noise, through the default receiver."""

import numpy as np
import pytest
import torch

import unfolded_vfem as vfem

pytestmark = pytest.mark.filterwarnings("error")
STATED = pytest.mark.parametrize("is_stated", [False, True], ids=["unknown noise", "stated noise"])


def sent_by(users, slots):
    grids = [user.transmit(torch.randint(2, (slots, user.payload_bits))) for user in users]
    return torch.cat(grids, 1)


def through(sent, antennas, snr_db):
    """The signal and the noise, on a flat channel that keeps up to `antennas` layers apart."""
    square = torch.randn(len(sent), antennas, antennas, dtype=sent.dtype)
    phases = square[..., :1].sgn() * torch.fft.fft(torch.eye(antennas))[:, : sent.shape[1]]
    signal = torch.einsum("bnk,bksf->bnsf", phases, sent)
    return signal, 10 ** (-snr_db / 20) * torch.randn_like(signal)


def decoded(users, received, snr_db=None, **options):
    out = vfem.PUSCHReceiver(users, **options)(received, snr_db and 10 ** (-snr_db / 10))
    assert out.crc_ok.all()
    return out


@STATED
@pytest.mark.parametrize("gain, noise_gain", [(1, 10**0.5), (10, 10)], ids=["noisy", "amplified"])
def test_one_bad_antenna(gain, noise_gain, is_stated):
    users = [vfem.PUSCH(10, 16)]
    signal, noise = through(sent_by(users, 16), 4, 7)
    signal[:, 1] *= gain
    noise[:, 1] *= noise_gain
    out = decoded(users, signal + noise, 7 if is_stated else None)
    expected = torch.tensor([1.0, noise_gain**2, 1, 1])
    torch.testing.assert_close(out.disturbances.antenna_noise.mean(0), expected, rtol=0.15, atol=0)
    assert out.disturbances.interferers.sum() <= 1


@pytest.mark.parametrize("antennas", [1, 4])
@pytest.mark.parametrize("subcarrier", [150, 131])
@pytest.mark.parametrize("mcs, table, error", [(27, 2, 1), (20, 1, 10)])
def test_a_dc_error(mcs, table, error, subcarrier, antennas):
    users = [vfem.PUSCH(25, mcs, mcs_table=table)]
    signal, noise = through(sent_by(users, 4), antennas, 35)
    noise[..., subcarrier] += error * noise[..., :1, 0].sgn()
    found = decoded(users, signal + noise).disturbances
    assert (found.place_noise.mean(1).argmax(1) == subcarrier).all()


@STATED
@pytest.mark.parametrize("antennas", [1, 4])
def test_a_few_elements_that_hold_other_data(antennas, is_stated):
    users = [vfem.PUSCH(51, 27, mcs_table=2)]
    sent = sent_by(users, 4)
    corners = torch.view_as_real(torch.randn(4, 1, 6, dtype=sent.dtype)).sign() * 15 / 170**0.5
    sent[:, :, 3, ::102] = torch.view_as_complex(corners)
    decoded(users, sum(through(sent, antennas, 35)), 35 if is_stated else None)


@STATED
@pytest.mark.parametrize("antennas", [1, 4])
def test_a_drowned_dmrs_symbol(antennas, is_stated):
    users = [vfem.PUSCH(25, 10)]
    signal, noise = through(sent_by(users, 8), antennas, 20)
    noise[:, :, 2] *= 1000**0.5
    out = decoded(users, signal + noise, 20 if is_stated else None)
    assert out.disturbances.place_noise[:, 2].median() == pytest.approx(1000, rel=0.4)
    assert out.noise_var.mean() == pytest.approx(0.01, rel=0.3)


@pytest.mark.parametrize("power_db, subcarrier", [(20, 40), (40, 40), (20, 40.5)])
def test_a_tone(power_db, subcarrier):
    users = [vfem.PUSCH(8, 14, rnti=1 + index, dmrs_ports=[2 * index]) for index in range(2)]
    signal, noise = through(sent_by(users, 16), 4, 15)
    leakage = torch.sinc(subcarrier - torch.arange(96))
    decoded(users, signal + noise + 10 ** (power_db / 20) * leakage * noise[..., :1].sgn())


def test_a_coarse_converter_costs_no_more_with_the_thermal_noise_stated():
    receiver = vfem.PUSCHReceiver([vfem.PUSCH(4, 24, layers=4)], iterations=2)
    link = vfem.build_link(receiver, antennas=16, snr_db=22, impairments=[vfem.Converter(bits=3)])
    frames = link.draw(16)
    errors = []
    for seen in frames.observation, frames.observation.replace(noise_var=None):
        state = receiver.layers[0](receiver.start(seen))
        errors.append((state.observation.response - frames.truth.response).abs().square().mean())
        assert state.observation.noise_var.mean() > 3 * frames.observation.noise_var.mean()
    assert errors[0] < 1.05 * errors[1]


def test_least_squares_estimates_a_missing_noise():
    users = [vfem.PUSCH(25, 10)]
    out = decoded(users, sum(through(sent_by(users, 8), 2, 15)), estimate="pilot-ls")
    assert out.noise_var.mean() == pytest.approx(10**-1.5, rel=0.15)


def test_a_decoded_capture_tells_where_the_interference_was(vfem_command):
    link = "--pusch prbs=4 mcs=10 --antennas 4 --snr 15 --frames 2"
    vfem_command(f"simulate {link} --impairments interferer:power_db=10,prbs=1 --out slots.npz")
    vfem_command("decode slots.npz --out decoded.npz")
    decoded_file = np.load("decoded.npz")
    assert decoded_file["crc_ok"].all()
    assert (decoded_file["interference"].mean(2).argmax(-1) == 1).all()
