"""A channel's prior in a checkpoint."""

import torch
from reference import close
from slots import heard, receiver, slots

import unfolded_vfem as vfem


def test_a_checkpoint_keeps_its_prior(tmp_path):
    grid, _, sent, channel, noise_var = slots()
    own = receiver(
        grid, vfem.ChannelEM(vfem.ChannelPrior.fit(channel), prior_weight=5.0), learn="all"
    )
    for parameter in own.parameters():
        torch.nn.init.normal_(parameter, std=0.1)
    vfem.save_checkpoint(
        own, tmp_path / "a.safetensors", channel="tdl", users=2, antennas=4, subcarriers=12
    )
    seen = grid.observe(heard(sent, channel, noise_var), noise_var)
    close(vfem.load_checkpoint(tmp_path / "a.safetensors")(seen).info, own(seen).info, 0)
    assert (
        vfem.simulate_ber(checkpoint=tmp_path / "a.safetensors", ebn0_db=12, frames=2, bounds=[])[
            -1
        ].ber
        == 0
    )


def test_an_edit_of_the_prior_takes_effect():
    grid, _, sent, channel, noise_var = slots(2)
    seen, prior = grid.observe(heard(sent, channel, noise_var)), vfem.ChannelPrior.fit(channel)
    step = vfem.ChannelEM(prior)
    before = step.start(seen).signatures
    prior.tolerance.fill_(0.1)
    want = vfem.ChannelEM(prior).start(seen).signatures
    assert not torch.allclose(before, want)
    close(step.start(seen).signatures, want, 0)
