"""What the receiver reports of each user, against the channels that the tests apply."""

import dataclasses

import numpy as np
import pytest
import torch
from uplink import flat_gains, heard, noisy, payloads, ramps

import unfolded_vfem as vfem
from unfolded_vfem.nr.pilot_noise import noise_on_pilots
from unfolded_vfem.nr.presence import find_users
from unfolded_vfem.nr.slot import slot_of

USER = vfem.PUSCH(6, 10)
SECOND = vfem.PUSCH(6, 4, dmrs_ports=[1], rnti=2)


def slots_of(user, noise_var, frames=4, power_db=0.0, **offsets):
    [bits] = payloads([user], frames)
    channel = flat_gains(user, frames, power_db=power_db) * ramps(user, **offsets)
    return noisy(heard(user, bits, channel), noise_var)


@pytest.mark.parametrize("snr_db", [0, 15, 30])
@pytest.mark.parametrize("mcs", [4, 28])
def test_the_sinr_of_slots_that_pass_and_that_fail(snr_db, mcs):
    users = [dataclasses.replace(USER, mcs=mcs), SECOND]
    received = slots_of(users[0], 10 ** (-snr_db / 10)) + slots_of(SECOND, 0, power_db=4)
    report = vfem.PUSCHReceiver(users, iterations=2)(300 * received).report
    expected = torch.tensor([snr_db, snr_db + 4.0])
    torch.testing.assert_close(report.sinr_db.mean(0), expected, atol=0.8, rtol=0)


def test_an_interferer_counts_against_the_sinr():
    interferer = flat_gains(USER, 4)[:, :, 0] * torch.randn(4, 1, 14, 72, dtype=torch.complex64)
    out = vfem.PUSCHReceiver(USER)(slots_of(USER, 0.01) + 0.5 * interferer)
    assert out.crc_ok.all()
    assert out.report.sinr_db.mean() == pytest.approx(-10 * np.log10(0.26), abs=0.8)


@pytest.mark.parametrize("estimate", ["channel-em", "pilot-ls"])
@pytest.mark.parametrize(("delay", "carrier_offset"), [(1e-6, 0), (-0.4e-6, 700), (0, -30)])
def test_the_offsets_are_measured_whether_or_not_they_matter(estimate, delay, carrier_offset):
    received = slots_of(USER, 0.02, delay=delay, carrier_offset=carrier_offset)
    report = vfem.PUSCHReceiver(USER, iterations=1, estimate=estimate)(received).report
    assert (report.delay - delay).abs().max() < 2e-8
    assert (report.carrier_offset - carrier_offset).abs().max() < 15


def test_absent_pilots_are_told_from_data_that_do_not_decode():
    received = slots_of(USER, 0.01, frames=12)
    for wrong, is_silent in ({"slot": 3}, True), ({"cell_id": 7}, True), ({"rnti": 9}, False):
        out = vfem.PUSCHReceiver(dataclasses.replace(USER, **wrong), iterations=1)(received)
        assert not out.crc_ok.any()
        assert (out.report.is_silent == is_silent).float().mean() > 0.8


def test_a_silent_user_beside_a_strong_one():
    out = vfem.PUSCHReceiver([USER, SECOND], iterations=1)(slots_of(USER, 0.01, frames=12))
    assert not out.report.is_silent[:, 0].any() and out.report.is_silent[:, 1].sum() >= 10


def test_a_result_with_a_changed_field_keeps_its_report():
    out = vfem.PUSCHReceiver(USER)(slots_of(USER, 0.01))
    assert torch.equal(out._replace(llr=()).report.sinr_db, out.report.sinr_db)


def test_a_grid_of_zeros_is_silent():
    report = vfem.PUSCHReceiver(USER)(torch.zeros(1, 2, 14, 72, dtype=torch.complex64)).report
    assert report.is_silent.all() and all(field.isfinite().all() for field in report)


@pytest.mark.parametrize("interference", [0, 10])
@pytest.mark.parametrize(("prbs", "antennas"), [(1, 1), (2, 4), (6, 2)])
def test_the_chance_of_noise_is_never_understated(prbs, antennas, interference):
    grid = slot_of(vfem.PUSCH(prbs, 0)).grid
    shape = 1500, antennas, len(grid.pilot_places)
    gains = torch.randn(*shape[:2], 1, dtype=torch.complex128)
    samples = noisy(interference * gains * torch.randn(shape[0], 1, shape[2], dtype=gains.dtype), 1)
    chances = find_users(grid, samples.numpy(), [0]).chance
    assert 0.005 < (chances < 0.03).mean() < 0.06


def test_the_noise_on_the_pilots_leaves_out_the_paths():
    received = slots_of(USER, 0.01, 50, delay=2e-6) + slots_of(SECOND, 0, 50, delay=-0.3e-6)
    grid = slot_of([USER, SECOND]).grid
    samples = received.flatten(2)[..., grid.pilot_places].numpy()
    assert noise_on_pilots(grid, samples).mean() == pytest.approx(0.01, rel=0.05)


@pytest.mark.parametrize("estimate", ["channel-em", "pilot-ls"])
@pytest.mark.parametrize("transform_precoding", [False, True])
def test_the_details_are_those_of_what_was_sent(estimate, transform_precoding):
    user = vfem.PUSCH(3, 12, first_prb=2, symbols=12, transform_precoding=transform_precoding)
    [bits] = payloads([user])
    channel = flat_gains(user) * ramps(user, delay=0.3e-6)
    received = noisy(heard(user, bits, channel), 1e-3)
    received[0] = noisy(received[0], 30)  # it stays in the batch after the others have passed
    out = vfem.PUSCHReceiver(user, iterations=2, estimate=estimate)(received, details=True)
    assert out.passes.tolist() == [2, 1, 1]
    [details] = out.details
    coded = user.code.encode(bits)
    expected = torch.zeros_like(channel)
    expected[..., :12, 24:] = channel[..., :12, 24:]
    torch.testing.assert_close(details.channel[1:], expected[1:], atol=0.2, rtol=0)
    sent = vfem.modulate(coded, "16qam")
    torch.testing.assert_close(details.symbols[1:], sent[1:], atol=0.15, rtol=0)
    assert torch.equal(details.llr[1:] < 0, coded[1:].bool())


def test_a_small_block_in_a_stale_buffer_is_warned_of():
    user = vfem.PUSCH(1, 4, symbols=7)
    receiver = vfem.PUSCHReceiver(user)
    old = receiver(slots_of(user, 0.01, frames=1))
    with pytest.warns(UserWarning, match="clear the buffer"):
        receiver(slots_of(user, 0.01, frames=1), harq=old.harq)
