"""Stages in a link: what they see, what they leave alone, and how they are drawn."""

import pytest
import torch
from reference import close
from slots import CODED
from torch import nn

import unfolded_vfem as vfem

SLOTS = {"pusch": {"prbs": 2, "mcs": 4}, "users": 2, "antennas": 3, "snr_db": 10}
PART = SLOTS | {"pusch": {"prbs": 2, "mcs": 4, "first_prb": 1, "carrier_prbs": 8, "symbols": 10}}
PRECODED = SLOTS | {
    "pusch_users": [{"antenna_ports": 2, "tpmi": 4}, {"layers": 2, "antenna_ports": 4, "tpmi": 3}],
    "powers_db": [0, 6],
    "carrier_offset": 900,
}
MIMO = {"channel": "rayleigh", "chips": 6, "modulation": "qpsk", "info_bits": 60}
LINKS = {
    "slots": SLOTS,
    "part": PART,
    "precoded": PRECODED,
    "ofdm": CODED,
    "mimo": MIMO,
    "preamble": MIMO | {"pilots": 8, "paths": 2},
    "cdma": {},
}
every_link = pytest.mark.parametrize("settings", LINKS.values(), ids=LINKS)


class Spy(nn.Module):
    def __init__(self, place, change=lambda signal, random: signal):
        super().__init__()
        self.place, self.change = place, change

    def forward(self, signal, random):
        self.signal = signal
        return self.change(signal, random)


def draw(settings, *stages, frames=4):
    return vfem.build_link(**settings, impairments=stages).draw(frames)


def added(settings, *stages, frames=4):
    with_them, without = (draw(settings, *x, frames=frames) for x in (stages, ()))
    return with_them.truth.received - without.truth.received


def power(values, axes=None):
    return values.abs().square().mean(axes)


@every_link
def test_stages_leave_the_bits_the_channels_and_the_noise(settings):
    plain = draw(settings)
    idle = draw(settings, *(Spy(place) for place in ("sender", "air", "receiver")))
    close(idle.truth.received, plain.truth.received, 2e-5)
    spoiled = draw(settings, vfem.Interferer(), vfem.Tone(), vfem.Impulses(), vfem.Converter(2))
    assert torch.equal(spoiled.bits, plain.bits)
    assert torch.equal(spoiled.truth.response, plain.truth.response)
    assert torch.equal(spoiled.observation.noise_var, plain.observation.noise_var)
    assert power(spoiled.truth.received - plain.truth.received) > 0.05


@every_link
def test_each_place_lies_where_the_manual_says(settings):
    def silence(signal, random):
        return 0 * signal

    if settings is LINKS["preamble"]:  # whose truth is without the pilots' echo
        settings = settings | {"paths": 1}
    noises = [draw(settings, Spy(place, silence), frames=64) for place in ("sender", "air")]
    close(noises[0].truth.received, noises[1].truth.received, 0)
    close(power(noises[0].truth.received), noises[0].truth.noise_var[0], 0, 0.05)
    assert not draw(settings, Spy("receiver", silence), vfem.Tone()).truth.received.any()


@every_link
def test_an_interferers_power_is_over_one_users(settings):
    link = vfem.build_link(**settings)
    plain = link.draw(1500).truth
    of_a_user = (power(plain.received) - plain.noise_var[0]) / len(link.transmitter.payloads)
    close(power(added(settings, vfem.Interferer(5), frames=1500)) / of_a_user, 10**0.5, 0, 0.08)


def test_a_stage_draws_the_same_beside_others_and_in_any_batch():
    settings = SLOTS | {"dtype": "float64"}
    first, second = vfem.Interferer(0), vfem.Interferer(0, modulation="qpsk")
    alone = added(settings, first)
    close(added(settings, vfem.Tone(), first) - added(settings, vfem.Tone()), alone)
    close(added(settings, vfem.Interferer(20)), 10 * alone)
    close(added(settings, vfem.Interferer((0, 0))), alone)
    twice = Spy("air", lambda signal, random: first(first(signal, random), random))
    for stages in (first, first), (twice,):  # they are independent, or it would be 4
        close(power(added(settings, *stages, frames=256)), 2, 0.3)
    link = vfem.build_link(**settings, impairments=[second, vfem.Converter((1, 6))])
    close(link.frames_at(0, 5).truth.received[3:], link.frames_at(3, 2).truth.received)


def test_the_sender_sees_each_antenna_port_at_unit_power():
    users = (
        vfem.PUSCH(2, 4, antenna_ports=2, tpmi=4),
        vfem.PUSCH(2, 4, layers=2, antenna_ports=4, tpmi=3, dmrs_ports=[1, 2]),
    )
    spy = Spy("sender")
    frames = draw(PRECODED, spy, frames=64)
    sent = [x.transmit(frames.bits[:, u, : x.payload_bits]) for u, x in enumerate(users)]
    close(spy.signal, torch.cat([2**0.5 * sent[0], 2 * sent[1]], 1), 1e-5)
    close(power(spy.signal, (0, 2, 3)), [1, 1, 0, 1, 1, 0], 1e-5)


def test_the_air_and_the_receiver_see_the_whole_carrier():
    spy = Spy("receiver")
    frames = draw(PART, spy, frames=32)
    assert spy.signal.shape == (32, 3, 14, 96)
    close(power(spy.signal[..., 36:]), frames.truth.noise_var[0], 0, 0.03)
    assert not added(
        PART, vfem.Tone(), vfem.Interferer(prbs=[0, 3]), vfem.Interferer(symbols=10)
    ).any()
    grid = frames.truth.layout
    is_hit = grid.spread(added(PART, vfem.Interferer(prbs=2))).abs().amax((0, 1, 2)) > 0
    assert is_hit.tolist() == [False] * 12 + [True] * 12
    # The image of resource blocks 1 and 2 falls on 5 and 6.
    assert power(added(PART | {"snr_db": 80}, vfem.IQImbalance(0, 0.5))) < 1e-4


def test_a_neighbours_slot_is_that_of_its_own_cell():
    neighbour = vfem.Neighbour(30, cell_id=7, mcs=9, dmrs_port=2, profile="A30", doppler=0)
    spy = Spy("receiver")
    draw(PART, neighbour, spy)
    fields = PART["pusch"] | {"mcs": 9, "dmrs_ports": [2]}
    assert vfem.PUSCHReceiver(vfem.PUSCH(**fields, cell_id=7))(spy.signal).crc_ok.all()
    assert not vfem.PUSCHReceiver(vfem.PUSCH(**fields))(spy.signal).crc_ok.any()
    close(power(added(SLOTS, vfem.Neighbour(3), frames=1500)), 10**0.3, 0, 0.08)


@pytest.mark.parametrize("settings", [SLOTS, MIMO | {"chips": 3}], ids=["slots", "mimo"])
def test_antennas_scale_the_channel_and_raise_their_noise(settings):
    plain = draw(settings, frames=64).truth
    stage = vfem.Antennas([0, 20, -6], phases_deg=[0, 0, 90], noises_db=[10, 0, 0])
    truth = draw(settings, stage, frames=64).truth
    gains = torch.tensor([1, 10, 1j * 10**-0.3])
    close(truth.response, plain.response * gains.view(3, 1, 1), 1e-4)
    extra = truth.received / gains.view(3, 1) - plain.received
    close(power(extra, (0, 2)) / plain.noise_var[0], [9, 0, 0], 1e-6, 0.06)


def test_a_range_is_uniform_over_frames_and_lasts_through_retransmissions():
    settings = SLOTS | {"redundancy_versions": [0, 2], "known_channel": True}
    gains = []
    links = [vfem.build_link(**settings, impairments=x) for x in ("antennas:gains_db=-3..5", ())]
    frames = [link.frames_at(0, 400) for link in links]
    later = [link.retransmission(own, 0, 1) for link, own in zip(links, frames)]
    for with_them, without in [own.observation for own in frames], later:
        gains.append(20 * (with_them.response / without.response)[..., 0, 0].abs().log10())
    close(*gains, 1e-3)
    close(gains[0].flatten().sort().values, torch.linspace(-3, 5, 1200), 0.5)
    spy = Spy("receiver")
    draw({}, vfem.Converter((1, 3)), spy, frames=300)
    levels = torch.tensor([len(frame[0].unique()) for frame in spy.signal])
    assert all(70 < ((levels > low) & (levels <= 2 * low)).sum() < 130 for low in (1, 2, 4))


def test_gradients_reach_a_stages_weights_through_the_link():
    coefficients = nn.Parameter(torch.tensor([1.0, 0.0, -0.05]))
    at_its_default = torch.zeros((), requires_grad=True)
    stages = vfem.Amplifier.polynomial(coefficients), vfem.Tone(at_its_default), vfem.Converter(6)
    heard = power(draw(SLOTS, *stages, frames=32).observation.received)
    assert torch.hstack(torch.autograd.grad(heard, [coefficients, at_its_default])).min() > 0


@pytest.mark.parametrize(
    ("settings", "stage", "message"),
    [
        (MIMO, vfem.Amplifier.rapp(4), "needs OFDM slots"),
        (SLOTS, vfem.Amplifier.rapp(4, ports=2), "ports names 2, but this link has only 0 to 1"),
        (MIMO, vfem.Interferer(prbs=1), "prbs needs an OFDM link"),
        (SLOTS, vfem.Interferer(symbols=14), "symbols names 14"),
        ({}, vfem.Interferer(modulation="qpsk"), "needs a complex link"),
        (CODED, vfem.Neighbour(), "needs a link of 5G slots"),
        (SLOTS, vfem.Neighbour(dmrs_port=7), "dmrs_ports must be one of"),
        (SLOTS, vfem.Tone(subcarrier=(0, 24)), "from 0 to 23"),
        ({}, vfem.Tone(subcarrier=1), "needs an OFDM link"),
        ({}, vfem.IQImbalance(1), "needs a complex link"),
        (SLOTS, vfem.Antennas((-3, 3)), "For a range write"),
        ({}, Spy("channel"), "needs an attribute `place`"),
        ({}, Spy("air", lambda x, _: x[:, 1:]), "must return its signal's shape"),
        ({}, Spy("air", lambda x, _: 1j * x), "this link's are real"),
        ({}, Spy("air", lambda x, _: x / 0), "NaN or infinity"),
    ],
)
def test_a_stage_that_does_not_fit_is_refused(settings, stage, message):
    with pytest.raises(ValueError, match=message):
        draw(settings, stage)
