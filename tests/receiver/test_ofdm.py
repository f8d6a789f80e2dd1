"""Whole receivers on frames with pilots."""

import pytest
import torch
from reference import close
from slots import CODED, LINK, heard, receiver, slots

import unfolded_vfem as vfem


@pytest.mark.parametrize("schedule", ["flooding", "sequential", "hybrid"])
@pytest.mark.parametrize(
    "detector", [vfem.GaussianSISO, vfem.DDFAided, vfem.ExactAPP, vfem.TreeSearch]
)
def test_data_refine_the_channel_with_any_detector(detector, schedule):
    grid, bits, sent, channel, noise_var = slots()
    seen, truth = (
        grid.observe(heard(sent, channel, noise_var), noise_var),
        channel.flatten(3)[..., grid.data_places],
    )
    out = receiver(grid, vfem.ChannelEM(), detector, schedule=schedule)(seen)
    errors = [
        (x - truth).abs().square().mean()
        for x in (out.channel[-1], vfem.PilotLMMSE().start(seen).signatures)
    ]
    assert torch.equal(out.info[-1] < 0, bits) and out.free_energy.isfinite().all()
    assert errors[0] < errors[1] / 3


def test_the_stated_error_variance_is_the_real_one():
    grid, _, sent, channel, noise_var = slots(256, 0, 48)
    step = vfem.PilotLMMSE(vfem.ChannelPrior.fit(channel), adapt=False, power=1.0)
    found = step.start(grid.observe(heard(sent, channel, noise_var), noise_var))
    errors = (found.signatures - channel.flatten(3)[..., grid.data_places]).abs().square().sum(2)
    close(errors.mean(), found.channel_var.mean(), 0, 0.07)


@pytest.mark.parametrize("is_told", [True, False])
def test_units_silence_and_other_slots_change_nothing(is_told):
    grid, bits, sent, channel, noise_var = slots()
    channel[0, :, 1] = channel[1] = 0
    samples, own = heard(sent, channel, noise_var), receiver(grid, vfem.ChannelEM())
    samples[1] = 0

    def info(scale, frames=slice(None)):
        return own(
            grid.observe(scale * samples[frames], noise_var * scale**2 if is_told else None)
        ).info[-1]

    usual = info(1)
    assert (
        torch.equal(usual[0, 0] < 0, bits[0, 0])
        and usual[0, 1].abs().mean() < 1
        and not usual[1].any()
    )
    for other, same in (
        (info(1e-12), usual),
        (info(1e12), usual),
        (info(1, slice(2, 3)), usual[2:3]),
    ):
        close(other.clamp(-20, 20), same.clamp(-20, 20), 0.05)


@pytest.mark.parametrize("model", ["white", "antennas", "blocks", "covariance"])
def test_noise_is_estimated(model):
    grid, bits, sent, channel, noise_var = slots(16, 10, 24)
    levels, samples = torch.full((1, 4, 1, 24), noise_var), heard(sent, channel, 0)
    levels[:, 0, :, : 24 if model == "antennas" else 12] *= (
        30 if model in ("antennas", "blocks") else 1
    )
    samples = samples + levels.sqrt() * torch.randn_like(samples)
    if model == "covariance":
        direction = torch.randn(16, 4, 1, dtype=torch.complex64) * 2
        samples = samples + direction[..., None] * torch.randn_like(samples[:, :1])
    own = receiver(grid, vfem.ChannelEM(noise=model))
    state = own.start(grid.observe(samples))
    for layer in own.layers:
        state = layer(state)
    seen = state.observation
    assert ((state.info < 0) != bits).any(-1).sum() <= 1
    if model == "covariance":
        want = noise_var * torch.eye(4) + direction @ direction.mH
        ratios = torch.linalg.eigvals(
            torch.linalg.solve(want, seen.noise_correlation * seen.sample_noise())
        )
        assert ratios.real.min() > 0.6 and ratios.real.max() < 1.6
    else:
        want = levels.expand(1, 4, 14, 24).flatten(2)[..., grid.data_places]
        close((seen.sample_noise() / want).mean(0), torch.ones(4, 288), 0.15)


def test_an_echo_beyond_the_prior_leaves_no_floor():
    grid, bits, sent, channel, noise_var = slots(8, 40, 48)
    late = torch.exp(-2j * torch.pi * torch.arange(48) * 30e3 * 6.5e-6)
    samples = heard(sent, channel + channel.roll(1, 1) * late, noise_var)
    assert torch.equal(
        receiver(grid, vfem.ChannelEM())(grid.observe(samples, noise_var)).info[-1] < 0, bits
    )


def test_a_known_channel_passes_through_and_nulls_are_not_read():
    grid, _, sent, channel, noise_var = slots(2)
    samples = heard(sent, channel, noise_var)
    guarded = vfem.OFDMGrid(
        torch.nn.functional.pad(grid.pilots, (2, 1)),
        torch.nn.functional.pad(grid.mask, (2, 1), value=True),
    )
    junk = torch.nn.functional.pad(samples, (2, 1), value=torch.nan)
    told = guarded.observe(junk, noise_var, channel=torch.nn.functional.pad(channel, (2, 1)))
    plain = vfem.Observation(
        *(x.flatten(-2)[..., grid.data_places] for x in (samples, channel)), noise_var=noise_var
    )
    close(receiver(grid, vfem.ChannelEM())(told).info, receiver(grid, "none")(plain).info, 0)
    assert receiver(grid, vfem.ChannelEM())(guarded.observe(junk, noise_var)).info.isfinite().all()


def test_every_learned_value_has_the_right_gradient():
    grid, bits, sent, channel, noise_var = slots(2, -2)
    seen = grid.observe(heard(sent, channel, noise_var).cdouble())
    own = receiver(grid, vfem.ChannelEM(), learn=["channel", "prior"]).double()
    names = {name.rpartition(".")[2] for name, _ in own.named_parameters()}
    assert {
        "error_weight",
        "prior_profile",
        "prior_weight",
        "data_weight",
        "message_weight",
    } <= names

    def loss():
        return torch.sigmoid(own(seen, free_energy=False).info[-1] * (2 * bits - 1)).sum()

    for parameter, gradient in zip(
        own.parameters(), torch.autograd.grad(loss(), list(own.parameters()))
    ):
        direction, sides = torch.randn_like(parameter), []
        with torch.no_grad():
            for change in 1e-5, -2e-5:
                parameter += change * direction
                sides.append(loss())
            parameter += 1e-5 * direction
        assert gradient.any()
        close((gradient * direction).sum(), (sides[0] - sides[1]) / 2e-5, 1e-5, 1e-3)


def test_codewords_follow_the_layer_mapping_and_decode():
    code = vfem.LDPCCode.nr(48, 96, 2)
    decoder = vfem.Codewords(vfem.BeliefPropagation(code, 3), 3, streams=2, bits_per_symbol=2)
    bits = torch.randint(2, (5, 2, 144))
    symbols = vfem.modulate(code.encode(bits.view(5, 2, 3, 48)).flatten(2), "qpsk")
    coded = decoder.code.encode(bits)
    close(vfem.modulate(coded, "qpsk")[:, 3], symbols[:, 1, 1::2], 0)
    llr = 2 - 4.0 * coded + torch.randn(coded.shape)
    alone = decoder.decoder(llr[:, 2:].view(5, 2, -1, 2).transpose(1, 2).reshape(5, 3, 96))
    close(decoder(llr).info[:, 1], alone.info.flatten(1), 0)
    rows = vfem.simulate_ber(**CODED, codewords=2, streams=2, ebn0_db=[-8, 30], frames=8, bounds=[])
    assert (rows[0].blocks, rows[0].bits, rows[0].block_errors, rows[-1].bit_errors) == (
        16,
        16 * 144,
        16,
        0,
    )


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda g, y: vfem.OFDMGrid(g.pilots, ~g.mask), "mask must be True wherever a pilot"),
        (
            lambda g, y: vfem.OFDMGrid(g.pilots[[0, 0]], g.mask).observe(y),
            r"cannot separate .* \[0, 1\]",
        ),
        (
            lambda g, y: vfem.Preamble(torch.ones(1, 2), 3).observe(torch.ones(1, 9)),
            "too few pilots",
        ),
        (lambda g, y: g.observe(y.mT), r"received must have shape \[B, N, 14, 12\]"),
        (lambda g, y: g.observe(y, torch.ones(2, 4)), "noise_var must have shape"),
        (lambda g, y: receiver(g, "none")(g.observe(y, 1)), "the channel is unknown"),
        (lambda g, y: receiver(g, "channel")(g.observe(y, 1)), "pilots need ChannelEM"),
        (
            lambda g, y: receiver(vfem.OFDMGrid.comb(2, 24), "channel-em")(g.observe(y)),
            "576 bits does not fit",
        ),
        (lambda g, y: vfem.ChannelEM().start(vfem.Observation(y[0, 0], y[0, 0])), "needs pilots"),
        (lambda g, y: vfem.ChannelPrior.generic(g, max_delay=3), "seconds"),
        (lambda g, y: vfem.ChannelPrior(-torch.eye(2)), "must be a covariance"),
        (lambda g, y: vfem.build_link(**LINK), "the grid holds 288 bits"),
    ],
)
def test_mistakes_name_their_cause(make, message):
    with pytest.raises(ValueError, match=message):
        make(vfem.OFDMGrid.comb(2, 12), torch.randn(2, 4, 14, 12, dtype=torch.complex64))
