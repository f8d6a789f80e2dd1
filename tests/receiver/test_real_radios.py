"""Slots with offsets, very unequal users, and channels that do not fit the prior."""

import numpy as np
import pytest
import torch
from reference import close

import unfolded_vfem as vfem

pytestmark = pytest.mark.filterwarnings("error")
GRID = vfem.OFDMGrid.comb(2, 48)
CODE = vfem.LDPCCode.nr(1152, 2304, 4)
TDL = {"channel": "tdl", "users": 2, "antennas": 4, "modulation": "16qam", "code": "ldpc-nr"}


def receiver(step, passes=4, **options):
    decoder = vfem.BeliefPropagation(CODE, 6)
    return vfem.TurboReceiver(vfem.EP("16qam"), decoder, passes, estimate=step, **options)


def factors(delay=0.0, share=0.0, gain_db=0.0):
    """Each is one number or each user's. `share` is the carrier offset over the spacing."""
    delay, share, gain_db = (torch.tensor(x).view(-1, 1, 1) for x in (delay, share, gain_db))
    turns = share * 15 / 14 * torch.arange(14)[:, None] - 30e3 * delay * torch.arange(48)
    return 10 ** (gain_db / 20) * torch.exp(2j * torch.pi * turns)


def slots(factor, count=16, grid=GRID, noise_var=0.01):
    """Bits and samples, on a flat channel to four antennas times this factor."""
    bits = torch.randint(2, (count, 2, 1152))
    sent = grid.place(vfem.modulate(CODE.encode(bits), "16qam"))
    channel = torch.randn(count, 4, 2, 1, 1, dtype=sent.dtype)
    clean = (channel * (factor * sent)[:, None]).sum(2)
    return bits.bool(), clean + noise_var**0.5 * torch.randn_like(clean)


def lost(out, bits):
    return int(((out.info[-1] < 0) != bits).any(2).sum())


def last_state(model, seen):
    state = model.start(seen)
    for layer in model.layers:
        state = layer(state)
    return state


@pytest.mark.parametrize("kind", [vfem.ChannelEM, vfem.PilotLMMSE])
@pytest.mark.parametrize("noise_var", [0.01, None])
@pytest.mark.parametrize(
    "impairments",
    [
        {"delay": -0.6e-6},
        {"delay": [1.19e-6, -1.19e-6], "share": [-0.05, 0.05]},
        {"share": [0.057, -0.055]},  # the pilots see their aliases, and the code decides
        {"share": [0.02, 0], "gain_db": [20, 0]},
        {"gain_db": [30, 0]},
        {"gain_db": [40, 0]},
        {"gain_db": [0, 40], "delay": [-1e-6, 0.5e-6], "share": [0.03, -0.01]},
    ],
    ids=str,
)
def test_no_codeword_is_lost(kind, noise_var, impairments):
    bits, samples = slots(factors(**impairments))
    assert lost(receiver(kind())(GRID.observe(samples, noise_var)), bits) == 0


def test_powers_beyond_float32_are_warned_of_and_mostly_received_in_float64():
    bits, samples = slots(factors(gain_db=[65, 0]), 96)
    with pytest.warns(UserWarning, match="powers differ too much"):
        assert lost(receiver(vfem.ChannelEM())(GRID.observe(samples[:8], 0.01)), bits[:8]) >= 6
    step = vfem.ChannelEM(vfem.ChannelPrior.generic(GRID))
    step.prior.tolerance.fill_(1e-6)
    # The weak user loses 1.6 % of its 96 codewords on average, so chance does not reach this bound.
    assert lost(receiver(step)(GRID.observe(samples.cdouble(), 0.01)), bits) <= 8


@pytest.mark.parametrize("noise", ["given", "antennas", "blocks", "covariance"])
def test_every_noise_model_finds_offsets(noise):
    bits, samples = slots(factors([-1e-6, 1e-6], [0.04, -0.03]), 4)
    assert lost(receiver(vfem.ChannelEM(noise=noise))(GRID.observe(samples, 0.01)), bits) == 0


@pytest.mark.parametrize("axis", ["time", "frequency"])
def test_users_who_share_their_pilots(axis):
    mask = torch.zeros(14, 48, dtype=torch.bool)
    mask[2:4, ::2] = mask[10:12, ::2] = True
    cover = torch.arange(14)[:, None] if axis == "time" else torch.arange(48) // 2
    pilots = torch.randn(14, 48, dtype=torch.complex64).sgn() * mask
    grid = vfem.OFDMGrid(torch.stack([pilots, pilots * (-1) ** cover]), mask)
    bits, samples = slots(factors([-1e-6, 0.8e-6], [0.04, -0.03], [10, 0]), grid=grid)
    assert lost(receiver(vfem.ChannelEM())(grid.observe(samples, 0.01)), bits) == 0


def test_the_state_reports_offsets_that_the_data_refine():
    seen = GRID.observe(slots(factors([-1e-6, 0.4e-6], [0.03, -0.01]), 64, noise_var=0.1)[1], 0.1)
    errors = []
    for kind in vfem.PilotLMMSE, vfem.ChannelEM:
        found = last_state(receiver(kind()), seen).offsets
        delay = found.delay - torch.tensor([-1e-6, 0.4e-6])
        carrier = found.carrier_offset - torch.tensor([900, -300])
        errors.append(torch.stack([1e9 * delay.std(), carrier.std()]))
        assert delay.square().mean().sqrt() < 30e-9 and carrier.square().mean().sqrt() < 22
    assert (errors[1] < 0.7 * errors[0]).all()


def test_a_wandering_phase_is_followed():
    phase = (0.12 * torch.randn(16, 2, 14)).cumsum(-1)
    _, samples = slots(torch.exp(1j * phase)[..., None])
    found = last_state(receiver(vfem.ChannelEM()), GRID.observe(samples, 0.01))
    drift = 2 * torch.pi * GRID.symbol_duration * found.offsets.carrier_offset[..., None]
    error = found.offsets.phase + drift * torch.arange(14) - phase
    assert error.diff().square().mean().sqrt() < 0.03  # the steps themselves are 0.12


def test_a_slot_does_not_depend_on_the_others_in_its_batch():
    kinds = factors(), factors(-1e-6, 0.03), factors(gain_db=[40, 0])
    samples = torch.cat([slots(factor, 2, noise_var=0.1)[1] for factor in kinds]).cdouble()
    model = receiver(vfem.ChannelEM(), 2)
    together = model(GRID.observe(samples, 0.1))
    for first in 0, 2, 4:
        alone = model(GRID.observe(samples[first : first + 2], 0.1))
        close(together.info[:, first : first + 2], alone.info, 1e-5)
        close(together.free_energy[:, first : first + 2], alone.free_energy, 1e-4)


@pytest.mark.parametrize("ebn0_db", [0, 15])
def test_slots_without_offsets_keep_their_llrs(ebn0_db):
    seen = vfem.build_link(**TDL).draw(32, ebn0_db=ebn0_db).observation
    flat = GRID.observe(slots(factors())[1], 0.01)
    for each in seen, flat:
        plain = receiver(vfem.ChannelEM(offsets=False))(each)
        assert torch.equal(receiver(vfem.ChannelEM())(each).info, plain.info)


def test_without_values_the_results_are_the_same():
    samples = torch.cat([slots(factor, 1)[1] for factor in (factors(), factors(-1e-6, 0.03))])
    model = receiver(vfem.ChannelEM(), 2)

    def channel(y):
        return model(GRID.observe(y, 0.1)).channel

    close(channel(samples.cdouble()), torch.func.vjp(channel, samples.cdouble())[0], 1e-8)


@pytest.mark.parametrize("kind", [vfem.ChannelEM, vfem.PilotLMMSE])
@pytest.mark.parametrize("noise_var", [0.01, None])
@pytest.mark.parametrize("impairments", [{"delay": -6e-6}, {"share": 0.08}], ids=str)
def test_a_channel_outside_the_prior_is_warned_of(kind, noise_var, impairments):
    bits, samples = slots(factors(**impairments), 2)
    with pytest.warns(UserWarning, match="does not fit the prior"):
        assert lost(receiver(kind(), early_exit=True)(GRID.observe(samples, noise_var)), bits)


def test_other_failures_are_not_blamed_on_the_prior():
    bits, samples = slots(factors())
    wrong_order = vfem.Interleaver.random(2304)
    assert lost(receiver(vfem.ChannelEM())(GRID.observe(samples, 0.01), wrong_order), bits) == 32
    for noise_var in 0.01, None:
        drowned = GRID.observe(samples + 3 * torch.randn_like(samples), noise_var)
        assert lost(receiver(vfem.ChannelEM())(drowned), bits) == 32


def test_the_link_adds_offsets_to_the_same_frames():
    plain = vfem.build_link(**TDL).draw(256)
    link = vfem.build_link(
        **TDL, timing_offset=1e-6, carrier_offset=900, phase_noise=0.1, ici=False
    )
    frames = link.draw(256)
    assert torch.equal(frames.bits, plain.bits) and frames.observation.offsets is None
    close(frames.truth.response.abs(), plain.truth.response.abs(), 1e-5)
    true = frames.truth.offsets
    for values in true.delay / 1e-6, true.carrier_offset / 900:
        close(values.flatten().sort().values, np.linspace(-1, 1, 512), 0.15)
    assert true.phase.diff().std() == pytest.approx(0.1, rel=0.05)
