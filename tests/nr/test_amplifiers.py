"""The receiver that knows its senders' amplifiers."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from uplink import QUIET, amplified, amplified_slots, assert_decoded, flat_gains, noisy, payloads

import unfolded_vfem as vfem
from unfolded_vfem.channel.records import Distortion
from unfolded_vfem.nr.canceller import Canceller
from unfolded_vfem.nr.sender import Sender
from unfolded_vfem.nr.slot import slot_of

USER = vfem.PUSCH(8, 25, mcs_table=2)
RAPP = vfem.Amplifier.rapp(4, phase_deg=10)
pytestmark = pytest.mark.filterwarnings("ignore:slots fail", "ignore:the channel does not fit")


def sender_of(user, stage):
    return Sender(user, stage, slot_of(user).grid.pilots)


class Clipper(nn.Module):
    """A user's stage, which knows nothing of ours."""

    place = "sender"

    def forward(self, signal, random):
        width = signal.shape[-1]
        samples = torch.fft.ifft(signal, 2 * width) * 2 * width**0.5
        clipped = samples * (1.45 / samples.abs().clamp(min=1.45))
        return torch.fft.fft(clipped)[..., :width] / (2 * width**0.5)


@given(antennas=st.integers(1, 4), users=st.integers(1, 3), is_correlated=st.booleans())
def test_a_distortion_has_the_likelihood_of_its_gaussian_model(antennas, users, is_correlated):
    def draw(*shape):
        return torch.randn(*shape, dtype=torch.complex128)

    channel, received = draw(1, antennas, users, 5), draw(1, antennas, 5)
    distortion = Distortion(draw(1, users, 5), torch.rand(1, users, 5, dtype=torch.float64))
    root = draw(antennas, antennas) * is_correlated
    covariance = root @ root.mH + 0.3 * torch.eye(antennas)
    noise = {"noise_cov": covariance[None]} if is_correlated else {"noise_var": 0.3}
    seen = vfem.Observation(received, channel, **noise).replace(distortion=distortion)
    white = seen.with_error_as_noise()
    symbols = draw(users)
    for time in range(5):
        own = channel[0, ..., time]
        total = covariance + own * distortion.variance[0, :, time] @ own.mH
        rest = received[0, :, time] - own @ (symbols + distortion.mean[0, :, time])
        expected = (rest.conj() @ torch.linalg.solve(total, rest)).real + total.logdet().real
        variance = white.noise_var[0, 0, time]
        left = white.received[0, :, time] - white.response[0, ..., time] @ symbols
        found = left.abs().square().sum() / variance + antennas * variance.log()
        assert found.item() == pytest.approx(expected.item(), rel=1e-5, abs=1e-5)


def test_a_cubic_amplifier_has_the_gain_and_the_distortion_of_the_closed_form():
    """For a Gaussian x, x + a x |x|^2 has the gain 1 + 2a, and 2/3 of 2 |a|^2 falls in band."""
    cubic = -0.05 + 0.02j
    sender = sender_of(replace(USER, prbs=24), vfem.Amplifier.polynomial([1, 0, cubic]))
    assert (sender.gain - (1 + 2 * cubic)).abs().max() < 0.015
    expected = 4 / 3 * abs(cubic / (1 + 2 * cubic)) ** 2
    assert sender.blind.variance[0, 0, 0, 0] == pytest.approx(expected, rel=0.25)


def test_the_gain_of_a_filter_is_its_frequency_response():
    taps = [0.2j, 1, -0.3]
    sender = sender_of(USER, vfem.Amplifier.polynomial([[tap] for tap in taps], first_lag=-1))
    cycles = (np.arange(96) - 48) / (4 * 96)
    response = sum(tap * np.exp(-2j * np.pi * lag * cycles) for lag, tap in enumerate(taps, -1))
    assert np.abs(sender.gain[0, 0].numpy() - response).max() < 1e-5
    assert sender.blind.variance.max() < 1e-10


@pytest.mark.parametrize("changes", [{}, {"transform_precoding": True}, {"cdm_groups": 1}])
def test_known_symbols_leave_nothing_of_the_distortion_unknown(changes):
    user = replace(USER, **changes)
    bits = payloads([user])[0].double()
    symbols = vfem.modulate(user.code.encode(bits), user.modulation)
    sender = sender_of(user, RAPP)
    mean, variance = sender.distortion(symbols, torch.zeros_like(symbols.real))
    error = sender.gain * (user.transmit(bits) + mean) - RAPP(user.transmit(bits))
    assert error.abs().max() < 1e-6 and variance.max() < 1e-15


@pytest.mark.parametrize(
    "users",
    [
        [USER],
        [USER, replace(USER, rnti=2, dmrs_ports=[1])],
        [
            replace(USER, dmrs_type=2, cdm_groups=3),
            replace(USER, dmrs_type=2, cdm_groups=3, rnti=2, dmrs_ports=[1]),
        ],
        [replace(USER, dmrs_length=2), replace(USER, dmrs_length=2, rnti=2, dmrs_ports=[4])],
    ],
)
def test_the_pilots_are_freed_of_their_distortion(users):
    slot = slot_of(users)
    gains = [flat_gains(user) for user in users]
    sent = [user.transmit(bits) for user, bits in zip(users, payloads(users))]
    seen = slot.observe(sum(h[:, :, 0] * RAPP(x) for h, x in zip(gains, sent)))
    canceller = Canceller(slot, [RAPP] * len(users), seen)
    linear = [sender.gain * x for sender, x in zip(canceller.senders, sent)]
    clean = slot.observe(sum(h[:, :, 0] * x for h, x in zip(gains, linear))).pilots.received
    before = (seen.pilots.received - clean).abs().square().mean()
    after = (canceller.prepared(canceller.blind).pilots.received - clean).abs().square().mean()
    assert after < before / 300


OTHER = replace(USER, rnti=2, dmrs_ports=[1])
CASES = {
    "one user": ([USER], [RAPP]),
    "a user's own stage": ([USER], [Clipper()]),
    "memory": ([USER], [vfem.Amplifier.polynomial([[1, 0, 0.06j], [0.2j, 0, 0.03j]])]),
    "one of two users": ([replace(USER, mcs=10), OTHER], [None, RAPP]),
    "two users": ([USER, OTHER], [Clipper(), RAPP]),
    "transform precoding": ([replace(USER, transform_precoding=True)], [vfem.Amplifier.rapp(3)]),
    "data among the DMRS": ([replace(USER, cdm_groups=1)], [RAPP]),
    "a precoder": ([replace(USER, antenna_ports=2, layers=2, tpmi=1)], [RAPP]),
    "two allocations": (
        [replace(USER, carrier_prbs=16), replace(USER, first_prb=8, rnti=2)],
        [RAPP, Clipper()],
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_blocks_that_the_amplifier_spoils_are_decoded_when_it_is_known(case):
    users, stages = CASES[case]
    received, bits = amplified_slots(users, stages)
    assert not vfem.PUSCHReceiver(users)(received, QUIET).crc_ok[:, -1].any()
    assert_decoded(vfem.PUSCHReceiver(users, amplifiers=stages)(received, QUIET), bits)


@pytest.mark.parametrize(
    "options",
    [{"estimate": "pilot-ls"}, {"detector": "gaussian"}, {"schedule": "hybrid", "m_step": "user"}],
)
def test_other_parts_cancel_it_too(options):
    received, bits = amplified_slots([USER], [RAPP])
    assert_decoded(vfem.PUSCHReceiver([USER], amplifiers=[RAPP], **options)(received), bits)


@pytest.mark.parametrize("estimate", ["none", "channel-em"])
def test_a_known_channel_gets_the_gain_of_the_amplifier(estimate):
    (bits,) = payloads([USER])
    gains = flat_gains(USER)
    received = noisy(gains[:, :, 0] * amplified(USER, bits, RAPP), QUIET)
    receiver = vfem.PUSCHReceiver([USER], estimate=estimate, amplifiers=[RAPP])
    assert_decoded(receiver(received, QUIET, channel=gains.expand(-1, -1, -1, 14, 96)), [bits])


def test_what_a_pass_leaves_of_the_distortion_is_not_taken_for_an_interferer():
    stages = [vfem.Amplifier.rapp(2)]
    received, _ = amplified_slots([USER], stages, 64)
    assert vfem.PUSCHReceiver([USER], amplifiers=stages)(received, QUIET).crc_ok.sum() >= 62


def test_an_estimated_noise_does_not_count_the_distortion_again():
    user = replace(USER, prbs=5)
    (bits,) = payloads([user], 16)
    out = vfem.PUSCHReceiver([user], amplifiers=[RAPP])(noisy(amplified(user, bits, RAPP), 1e-4))
    assert_decoded(out, [bits])
    assert out.noise_var.max() < 0.01


def test_it_is_cancelled_beside_an_interferer():
    received, bits = amplified_slots([USER], [RAPP])
    received = vfem.Interferer(power_db=-3)(received)
    assert_decoded(vfem.PUSCHReceiver([USER], amplifiers=[RAPP])(received), bits)


def test_the_dmrs_of_another_slot_number_gets_its_own_distortion():
    received, bits = amplified_slots([replace(USER, slot=7)], [vfem.Amplifier.rapp(3)])
    receiver = vfem.PUSCHReceiver([USER], amplifiers=[vfem.Amplifier.rapp(3)])
    out = receiver(received, QUIET, slot=7)
    assert_decoded(out, bits)
    linear = vfem.PUSCHReceiver([USER])(amplified_slots([USER], [None])[0], QUIET)
    assert out.noise_var.mean() < 1.2 * linear.noise_var.mean()


def test_a_user_who_overlaps_is_subtracted_with_its_distortion():
    strong = vfem.PUSCH(8, 4)
    weak = vfem.PUSCH(6, 10, rnti=2, dmrs_ports=[2], carrier_prbs=8)
    stage = vfem.Amplifier.rapp(0)
    bits = payloads([strong, weak])
    clean = amplified(strong, bits[0], stage) + 0.07 * weak.transmit(bits[1])
    received = noisy(clean, 1e-5)
    assert not vfem.PUSCHReceiver([strong, weak])(received).crc_ok[:, 1].any()
    assert_decoded(vfem.PUSCHReceiver([strong, weak], amplifiers=[stage, None])(received), bits)


def test_a_retransmission_is_combined():
    receiver = vfem.PUSCHReceiver([USER], amplifiers=[RAPP])
    received, bits = amplified_slots([USER], [RAPP])
    first = receiver(noisy(received, 0.1))
    again, _ = amplified_slots([USER], [RAPP], rv=2, bits=bits)
    assert not first.crc_ok.any()
    assert_decoded(receiver(noisy(again, 0.1), rv=2, harq=first.harq), bits)


def test_calls_repeat_exactly_and_leave_torchs_generator_alone():
    received = noisy(amplified_slots([USER], [RAPP])[0], 0.03)
    receiver = vfem.PUSCHReceiver([USER], iterations=3, amplifiers=[RAPP])
    state = torch.get_rng_state()
    first, second = (receiver(received).llr[0] for _ in range(2))
    assert torch.equal(first, second) and torch.equal(state, torch.get_rng_state())
    alone = receiver(received[2:3].to(torch.complex128)).llr[0]
    assert torch.allclose(receiver(received.to(torch.complex128)).llr[0][2:3], alone, atol=1e-5)


def test_the_gradient_of_an_amplifiers_value_is_that_of_finite_differences():
    user = replace(USER, prbs=2)
    received = noisy(amplified_slots([user], [RAPP], frames=1)[0], 0.05).to(torch.complex128)

    def size(backoff_db):
        stages = [vfem.Amplifier.rapp(backoff_db)]
        receiver = vfem.PUSCHReceiver([user], "gaussian", 2, estimate="pilot-ls", amplifiers=stages)
        return receiver(received, 0.05, details=True).details[0].llr.square().mean()

    assert torch.autograd.gradcheck(size, torch.tensor(4.0).double().requires_grad_(), rtol=1e-3)


def test_the_ports_of_an_amplifier_count_over_all_users_as_in_the_link():
    users = [replace(USER, mcs=10), OTHER]
    stage = vfem.Amplifier.rapp(4, ports=[1])
    received, bits = amplified_slots(users, [None, vfem.Amplifier.rapp(4)])
    assert_decoded(vfem.PUSCHReceiver(users, amplifiers=[None, stage])(received), bits)
    with pytest.raises(ValueError, match="user 0 has the ports \\[1\\]"):
        vfem.PUSCHReceiver(users, amplifiers=[stage, None])


@pytest.mark.parametrize(
    ("amplifiers", "message"),
    [
        (RAPP, "an entry for each of the 1 users"),
        ([RAPP, None], "an entry for each of the 1 users"),
        ([math.tanh], "nn.Module or None"),
        ([vfem.Converter(3)], "that of Converter is 'receiver'"),
        ([nn.Identity()], "needs an attribute `place`"),
    ],
)
def test_wrong_amplifiers_are_named(amplifiers, message):
    with pytest.raises((ValueError, TypeError), match=message):
        vfem.PUSCHReceiver([USER], amplifiers=amplifiers)
