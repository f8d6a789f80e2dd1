"""Users on any PRBs, symbols and DMRS patterns, in one call."""

import copy
import dataclasses

import numpy as np
import pytest
import torch
from uplink import assert_decoded, flat_gains, heard, noisy, payloads

import unfolded_vfem as vfem

WIDE = {"carrier_prbs": 12}
APART = (
    vfem.PUSCH(3, 4, rnti=1, **WIDE),
    vfem.PUSCH(2, 20, first_prb=4, symbols=7, dmrs_additional=0, rnti=2, **WIDE),
    vfem.PUSCH(3, 12, dmrs_ports=[2, 3], layers=2, rnti=3, **WIDE),
    vfem.PUSCH(2, 9, first_prb=4, mapping="B", first_symbol=7, dmrs_type=2, rnti=4, **WIDE),
    vfem.PUSCH(4, 14, first_prb=8, transform_precoding=True, rnti=5, **WIDE),
)


def slots_of(users, noise_var, *, antennas=4, powers_db=None, frames=3):
    bits = payloads(users, frames)
    powers_db = powers_db or [0] * len(users)
    gains = [flat_gains(x, frames, antennas, power) for x, power in zip(users, powers_db)]
    clean = sum(map(heard, users, bits, gains))
    return noisy(clean, noise_var), bits, gains


def test_each_allocation_has_the_results_of_a_receiver_of_its_own():
    received, *_ = slots_of(APART, 0.3, antennas=3)
    out = vfem.PUSCHReceiver(APART, iterations=2)(received, details=True)
    for numbers in [0, 2], [1], [3], [4]:
        alone = vfem.PUSCHReceiver([APART[n] for n in numbers], iterations=2)
        own = alone(received, details=True)
        assert torch.equal(out.crc_ok[:, numbers], own.crc_ok)
        for ours, theirs in zip(out.report, own.report):
            torch.testing.assert_close(ours[:, numbers], theirs, atol=1e-2, rtol=1e-3)
        for place, number in enumerate(numbers):
            torch.testing.assert_close(out.llr[number], own.llr[place], atol=0.1, rtol=1e-2)
            channels = out.details[number].channel, own.details[place].channel
            torch.testing.assert_close(*channels, atol=1e-3, rtol=0)
    assert out.offsets.phase.shape == (3, 6, 14) and out.disturbances.interference.shape[2] == 12


def test_users_need_not_name_the_carrier_and_may_have_perfect_csi():
    received, bits, gains = slots_of(APART, 0.01, antennas=6)
    receiver = vfem.PUSCHReceiver([dataclasses.replace(x, carrier_prbs=None) for x in APART])
    assert_decoded(receiver(received), bits)
    channel = torch.cat(gains, 2).expand(-1, -1, -1, 14, 144)
    assert_decoded(receiver(received, 0.01, channel=channel), bits)


def test_a_partial_overlap_is_interference_to_enough_antennas():
    users = vfem.PUSCH(6, 9, **WIDE), vfem.PUSCH(6, 9, first_prb=3, dmrs_ports=[2], **WIDE)
    received, bits, _ = slots_of(users, 0.01, antennas=6)
    assert_decoded(vfem.PUSCHReceiver(users)(received), bits)


def test_a_user_who_has_passed_is_subtracted_from_those_under_it():
    weak = vfem.PUSCH(3, 12, first_prb=2, dmrs_ports=[2], rnti=2, **WIDE)
    users = weak, vfem.PUSCH(8, 2, **WIDE)
    received, bits, _ = slots_of(users, 0.001, antennas=1, powers_db=[-8, 0])
    with pytest.warns(UserWarning):
        assert not vfem.PUSCHReceiver(weak)(received).crc_ok.any()
    out = vfem.PUSCHReceiver(users)(received)
    assert_decoded(out, bits)
    assert (out.report.sinr_db[:, 0] > 15).all()


def test_the_allocations_lead_to_the_grids_of_any_receiver():
    received, bits, _ = slots_of(APART, 1e-3)
    allocations = vfem.PUSCHReceiver(APART).allocations
    assert [[x.rnti for x in each.users] for each in allocations] == [[1, 3], [2], [4], [5]]
    assert allocations[1].grid.mask.shape == (7, 24)
    seen = vfem.ChannelEM().start(allocations[1].observe(received))
    llr = vfem.GaussianSISO("64qam")(seen).extrinsic
    assert torch.equal(llr < 0, APART[1].code.encode(bits[1]).bool())


def test_all_allocations_share_the_learned_values(tmp_path):
    received, *_ = slots_of(APART[:2], 2.0, frames=1)
    receiver = vfem.PUSCHReceiver(APART[:2], iterations=1, learn="temperature")
    raw = receiver.layers[0].raw["temperature"]
    before = receiver(received).llr
    assert all(torch.autograd.grad(x.square().sum(), raw)[0] != 0 for x in before)
    with torch.no_grad():
        raw += 1
    vfem.save_checkpoint(receiver, tmp_path / "slot.safetensors")
    after = receiver(received).llr
    assert not torch.allclose(after[0], before[0])
    for twin in copy.deepcopy(receiver), vfem.load_checkpoint(tmp_path / "slot.safetensors"):
        torch.testing.assert_close(twin(received).llr, after)


def test_a_users_own_detector_serves_the_smaller_modulations_too():
    class Counting(vfem.GaussianSISO):
        calls = 0

        def forward(self, observation, prior):
            Counting.calls += 1
            return super().forward(observation, prior)

    received, bits, _ = slots_of(APART[:2], 0.01)
    assert_decoded(vfem.PUSCHReceiver(APART[:2], Counting("64qam"), 1)(received), bits)
    assert Counting.calls == 2


def test_the_command_decodes_users_on_their_own_prbs(vfem_command):
    users = vfem.PUSCH(2, 4, carrier_prbs=5), vfem.PUSCH(3, 15, first_prb=2)
    received, bits, _ = slots_of(users, 0.01)
    np.save("slots.npy", received.numpy())
    vfem_command(
        "decode slots.npy --pusch-users prbs=2,mcs=4 prbs=3,mcs=15,first_prb=2 --out o.npz"
    )
    assert np.array_equal(np.load("o.npz")["bits"][0], torch.cat(bits, 1))


@pytest.mark.parametrize("users", [APART[:1], APART[:2]])
def test_each_slot_of_a_batch_may_have_its_own_number(users):
    numbers = [7, 2, 7]
    drawn = [slots_of([x.in_slot(n) for x in users], 0.01, frames=1) for n in numbers]
    received = torch.cat([each[0] for each in drawn])
    out = vfem.PUSCHReceiver(users)(received, torch.full((3,), 0.01), slot=torch.tensor(numbers))
    assert_decoded(out, [torch.cat(own) for own in zip(*(each[1] for each in drawn))])
    assert (out.report.sinr_db - 20).abs().max() < 1 and out.report.delay.abs().max() < 1e-7
    assert torch.equal(out.harq[0].select(1).info, out.harq[0].info[1:2])


@pytest.mark.filterwarnings("error")
def test_an_empty_batch_gives_an_empty_result():
    out = vfem.PUSCHReceiver(APART[:2])(torch.zeros(0, 2, 14, 144, dtype=torch.complex64))
    assert out.bits[1].shape == (0, APART[1].payload_bits)
    assert out.crc_ok.shape == out.report.sinr_db.shape == (0, 2)


@pytest.mark.parametrize("symbol", [2, 5])
@pytest.mark.parametrize("value", [torch.nan, 1e30])
def test_a_wild_sample_is_named_in_the_callers_axes(value, symbol):
    received, *_ = slots_of(APART[1:2], 0.01)
    received[2, 1, symbol, 50] = value
    with pytest.raises(ValueError, match=rf"\[2, 1, {symbol}, 50\]"):
        vfem.PUSCHReceiver(APART[1])(received)
