"""Learning from received slots alone."""

import copy
from dataclasses import replace

import pytest
import torch
from own_parts import EnvelopeNetwork, SmoothedLS
from torch import nn
from uplink import amplified, amplified_slots, assert_decoded, noisy, payloads

import unfolded_vfem as vfem

EASY = vfem.PUSCH(4, 12)
HARD = vfem.PUSCH(8, 25, mcs_table=2)
RAPP = vfem.Amplifier.rapp(4, phase_deg=10)
pytestmark = pytest.mark.filterwarnings("error")


@torch.no_grad()
def distortion_left_db(learned, true):
    """What `true` emits beyond `learned` and a gain on each subcarrier, over its distortion."""
    grid = torch.randn(200, 1, 14, 60, dtype=torch.complex64)
    wanted = true(grid, None)

    def unexplained(by):
        gains = (wanted * by.conj()).sum((0, 2), keepdim=True) / by.abs().square().sum((0, 2))
        return (wanted - gains * by).abs().square().mean()

    return 10 * (unexplained(learned(grid, None)) / unexplained(grid)).log10()


def learning(users, **options):
    amplifiers = [vfem.Amplifier.learnable() for _ in users]
    return vfem.PUSCHReceiver(users, amplifiers=amplifiers, **options)


def is_same(one, other):
    pairs = zip(one.state_dict().values(), other.state_dict().values(), strict=True)
    return all(torch.equal(*pair) for pair in pairs)


@pytest.mark.parametrize(
    "stage",
    [RAPP, vfem.Amplifier.rapp(3, 100), vfem.Amplifier.polynomial([[1, 0, 0.04j], [0, 0, -0.03]])],
)
def test_an_amplifier_learned_at_a_low_rate_serves_a_high_one_on_other_prbs(stage):
    receiver = learning([EASY])
    report = receiver.adapt(amplified_slots([EASY], [stage], 16)[0])
    trial = report.trials["amplifiers"]
    assert (report.blocks, report.passed, report.held_out, report.is_changed) == (16, 16, 4, True)
    assert trial.after < trial.before - 5 and "amplifiers: kept" in str(report)
    assert distortion_left_db(receiver.amplifiers[0], stage) < -15
    received, bits = amplified_slots([HARD], [stage])
    assert_decoded(vfem.PUSCHReceiver([HARD], amplifiers=receiver.amplifiers)(received), bits)


OTHER = replace(EASY, rnti=2, dmrs_ports=[2])
SOFT = vfem.Amplifier.rapp(5, 1)
CASES = {
    "two users": ([EASY, OTHER], [RAPP, SOFT]),
    "two allocations": ([replace(EASY, carrier_prbs=8), replace(EASY, first_prb=4)], [RAPP, SOFT]),
    "transform precoding": ([replace(EASY, transform_precoding=True)], [SOFT]),
    "two layers": ([replace(EASY, antenna_ports=2, layers=2, tpmi=1)], [RAPP]),
}


@pytest.mark.parametrize("case", CASES)
def test_each_user_gets_its_own_amplifier(case):
    users, stages = CASES[case]
    receiver = learning(users)
    receiver.adapt(amplified_slots(users, stages, 16)[0])
    for learned, true in zip(receiver.amplifiers, stages):
        assert distortion_left_db(learned, true) < -13


def test_a_user_who_fails_and_an_interferer_do_not_spoil_the_lesson():
    users = [EASY, OTHER]
    received, _ = amplified_slots([EASY, replace(OTHER, mcs=13)], [RAPP, SOFT], 16)
    receiver = learning(users, iterations=3)
    report = receiver.adapt(vfem.Interferer(power_db=0)(received))
    assert report.passed == 16 and distortion_left_db(receiver.amplifiers[0], RAPP) < -12
    assert not receiver.amplifiers[1].changes.any()
    amplifiers = [None, vfem.Amplifier.learnable()]
    assert (
        not vfem.PUSCHReceiver(users, iterations=1, amplifiers=amplifiers)
        .adapt(received)
        .is_changed
    )


def test_slots_of_several_numbers_and_another_version_teach_too():
    user = replace(EASY, mcs=5)
    numbers = torch.arange(12) % 3
    slots = [amplified_slots([user.in_slot(int(x))], [RAPP], 1, rv=3)[0] for x in numbers]
    receiver = learning([user])
    with torch.inference_mode():
        assert receiver.adapt(torch.cat(slots), 1e-3, rv=3, slot=numbers).passed == 12
    assert distortion_left_db(receiver.amplifiers[0], RAPP) < -13


def test_a_noisy_slot_does_not_undo_what_was_learned_but_a_new_amplifier_is_followed():
    receiver = learning([EASY])
    receiver.adapt(amplified_slots([EASY], [RAPP], 16)[0])
    assert receiver.adapt(noisy(amplified_slots([EASY], [RAPP], 1)[0], 0.3)).is_changed
    assert distortion_left_db(receiver.amplifiers[0], RAPP) < -15
    receiver.adapt(amplified_slots([EASY], [SOFT], 32)[0])
    assert distortion_left_db(receiver.amplifiers[0], SOFT) < -13


def test_a_linear_transmitter_leaves_it_nearly_linear():
    receiver = learning([EASY])
    receiver.adapt(noisy(amplified_slots([EASY], [None], 16)[0], 0.01))
    assert abs(distortion_left_db(receiver.amplifiers[0], RAPP)) < 0.3


def test_the_back_off_of_rapps_amplifier_is_found():
    stage = vfem.Amplifier.rapp(nn.Parameter(torch.tensor(8.0)))
    received, _ = amplified_slots([EASY], [vfem.Amplifier.rapp(3)], 8)
    vfem.PUSCHReceiver([EASY], amplifiers=[stage]).adapt(received)
    assert stage.backoff_db.item() == pytest.approx(3, abs=0.1)


def test_a_users_network_learns_the_amplifier():
    receiver = vfem.PUSCHReceiver([EASY], amplifiers=[EnvelopeNetwork()])
    assert receiver.adapt(amplified_slots([EASY], [RAPP], 8)[0], steps=60).is_changed
    assert distortion_left_db(receiver.amplifiers[0], RAPP) < -10


def plain_slots(count):
    (bits,) = payloads([EASY], count)
    return noisy(amplified(EASY, bits, None).expand(-1, 2, -1, -1), 0.25), bits


def entropy(receiver, received, bits, noise_var):
    llr = receiver(received, noise_var, details=True).details[0].llr
    return nn.functional.binary_cross_entropy_with_logits(-llr, EASY.code.encode(bits).float())


def test_a_temperature_makes_up_for_a_noise_that_is_stated_too_low():
    receiver = vfem.PUSCHReceiver([EASY], iterations=1, estimate="pilot-ls", learn="temperature")
    receiver.adapt(plain_slots(24)[0], 0.25 / 3)
    assert receiver.layers[0].values()["temperature"].item() == pytest.approx(3, rel=0.25)


def test_a_network_in_the_m_step_does_better_on_new_slots_and_learns_alike_each_time():
    receiver = vfem.PUSCHReceiver([EASY], iterations=1, estimate=SmoothedLS())
    twin = copy.deepcopy(receiver)
    test = plain_slots(32)
    before = entropy(receiver, *test, 0.25)
    received, _ = plain_slots(24)
    for each in receiver, twin:
        assert each.adapt(received, 0.25, steps=25, learning_rate=0.01).trials["parts"].is_kept
    assert entropy(receiver, *test, 0.25) < 0.97 * before and is_same(receiver, twin)
    assert receiver.training and all(x.grad is None for x in receiver.parameters())


def test_values_before_and_after_the_detectors_are_learned():
    options = {"iterations": 2, "estimate": "pilot-ls", "learn": ["temperature", "check_scale"]}
    receiver = vfem.PUSCHReceiver([EASY], **options)
    assert receiver.adapt(plain_slots(16)[0], 0.25 / 10, steps=10).is_changed
    assert receiver.layers[0].values()["temperature"] > 1.1
    assert receiver.layers[0].raw["check_scale"] != 0


def test_amplifiers_and_values_are_both_learned():
    receiver = learning([EASY], iterations=2, learn="scale")
    report = receiver.adapt(amplified_slots([EASY], [RAPP], 8)[0], steps=2)
    assert list(report.trials) == ["amplifiers", "parts"] and report.trials["amplifiers"].is_kept


def test_nothing_changes_if_nothing_passes():
    receiver = learning([EASY], iterations=2, learn="all")
    before = copy.deepcopy(receiver)
    for received in noisy(plain_slots(4)[0], 10), torch.zeros(4, 2, 14, 48, dtype=torch.complex64):
        report = receiver.adapt(received)
        assert not report.is_changed and is_same(receiver, before)
        assert str(report) == "0 of 4 blocks passed the CRC, so nothing was learned"
    assert receiver.adapt(received[:0]).blocks == 0


@pytest.mark.parametrize("learning_rate", [1, 1000])
def test_what_does_worse_on_the_held_out_slots_is_taken_back(learning_rate):
    receiver = vfem.PUSCHReceiver([EASY], iterations=1, estimate=SmoothedLS())
    before = copy.deepcopy(receiver)
    report = receiver.adapt(plain_slots(16)[0], 0.25, steps=2, learning_rate=learning_rate)
    assert not report.is_changed and "taken back" in str(report) and is_same(receiver, before)


def test_an_interrupt_leaves_it_as_it_was():
    receiver = vfem.PUSCHReceiver([EASY], iterations=1, estimate=SmoothedLS())
    before = copy.deepcopy(receiver)

    def interrupt(*_):
        if not is_same(receiver, before):
            raise KeyboardInterrupt

    receiver.layers[0].estimator.network.register_forward_hook(interrupt)
    with pytest.raises(KeyboardInterrupt):
        receiver.adapt(plain_slots(8)[0], 0.25)
    assert is_same(receiver, before)


def test_mistakes_are_named():
    received, _ = plain_slots(2)
    with pytest.raises(ValueError, match="nothing to learn"):
        vfem.PUSCHReceiver([EASY], amplifiers=[RAPP]).adapt(received)
    with pytest.raises(ValueError, match="received must have shape"):
        learning([EASY]).adapt(received[0])
    with pytest.raises(ValueError, match="learning_rate must be a number"):
        learning([EASY]).adapt(received, learning_rate=-1)
