"""Our own prior sets no floor, and its shift loses no path."""

import numpy as np
import pytest
import torch
from scipy import special

import unfolded_vfem as vfem
from unfolded_vfem.estimation.pilots.prior import Narrowing
from unfolded_vfem.nr.slot import slot_of

pytestmark = pytest.mark.filterwarnings("error")
USER = vfem.PUSCH(8, 27, mcs_table=2, layers=4)


def step(**options):
    return vfem.ChannelEM(slot_of(USER).prior(), **options)


def test_a_narrowed_prior_has_the_chosen_doppler_shift_and_delays():
    grid = vfem.OFDMGrid.comb(1, 96)
    prior = vfem.ChannelPrior.generic(grid, max_doppler=200).narrowed(Narrowing(0.05, 1 / 4))
    (time,), (frequency,) = prior.factors(1)
    expected = special.j0(2 * np.pi * 50 * grid.symbol_duration * np.arange(14))
    np.testing.assert_allclose(time[:, 0].real, expected, atol=1e-6)
    paths = np.exp(-2j * np.pi * np.outer(np.arange(96), np.linspace(-0.005, 0.05, 20001)))
    np.testing.assert_allclose(frequency[:, 0], paths.mean(1), atol=1e-3)


@pytest.mark.parametrize("profile, doppler", [("A30", 10), ("C300", 30)])
def test_the_channels_error_keeps_falling_with_the_noise(profile, doppler):
    link = vfem.build_link(
        vfem.PUSCHReceiver([USER]),
        antennas=4,
        snr_db=60,
        profiles=[profile],
        doppler=doppler,
        ici=False,
    )
    frames = link.draw(8)
    seen = frames.observation.replace(noise_var=None)
    narrow, usual = (step(narrow=choice).start(seen) for choice in ("auto", False))
    errors = [(x.response - frames.truth.response).abs().square().mean() for x in (narrow, usual)]
    assert errors[0] < errors[1] / 4
    assert narrow.noise_var.median() < usual.noise_var.median() / 30


@pytest.mark.parametrize("noise_var", [None, 1e-6])
def test_a_static_four_by_four_channel_at_60_db(noise_var):
    sent = USER.transmit(torch.randint(2, (16, USER.payload_bits)))
    left, _, right = torch.linalg.svd(torch.randn(16, 4, 4, dtype=sent.dtype))
    channel = left * torch.tensor([3, 2, 1, 0.1]) @ right
    received = torch.einsum("bnk,bksf->bnsf", channel, sent)
    out = vfem.PUSCHReceiver([USER])(received + 1e-3 * torch.randn_like(received), noise_var)
    assert out.crc_ok.all() and out.noise_var.max() < 2e-5


def test_a_forced_narrow_prior_averages_more_noise_away():
    link = vfem.build_link(
        vfem.PUSCHReceiver([USER]), antennas=4, snr_db=25, profiles=["A30"], doppler=5
    )
    frames = link.draw(8)
    forced, usual = (step(narrow=choice).start(frames.observation) for choice in (True, "auto"))
    errors = [(x.response - frames.truth.response).abs().square().mean() for x in (forced, usual)]
    assert errors[0] < 0.8 * errors[1]


@pytest.mark.parametrize("noise_var", [None, 3e-3])
def test_a_weak_early_path_stays_inside_the_prior(noise_var):
    grid = vfem.OFDMGrid.comb(2, 30)
    paths = torch.exp(-2j * torch.pi * 30e3 * torch.tensor([[-1e-6], [3.4e-6]]) * torch.arange(30))
    gains = torch.randn(16, 3, 2, 2, dtype=torch.complex64).sgn() * torch.tensor([0.4, 0.9])
    channel = (gains @ paths).unsqueeze(3)
    sent = grid.place(vfem.modulate(torch.randint(2, (16, 2, 1440)), "16qam"))
    received = (channel * sent[:, None]).sum(2)
    seen = grid.observe(received + 3e-3**0.5 * torch.randn_like(received), noise_var)
    truth = channel.expand(-1, -1, -1, 12, -1).flatten(3)
    assert (vfem.ChannelEM().start(seen).response - truth).abs().square().mean() < 0.02
