"""The channel models of OFDM links."""

import numpy as np
import pytest
import torch
from reference import close
from scipy import special
from slots import CODED, vfem_random

import unfolded_vfem as vfem


def test_tdl_has_the_profiles_delay_spread_and_jakes_spectrum():
    link = vfem.build_link(
        **CODED | {"profiles": ["TDL-C300", "D"], "doppler": [2000, 0], "antennas": 64}
    )
    channel = link.channel.draw(vfem_random(128), torch.complex64, 0)
    close(channel.abs().square().mean((0, 1, 3, 4)), [1, 1], 0.03)
    lags = np.arange(14) * link.layout.symbol_duration
    close(
        (channel[:, :, 0] * channel[:, :, 0, :1].conj()).mean((0, 1, 3)),
        special.j0(2 * np.pi * 2000 * lags),
        0.04,
    )
    neighbours = (channel[..., 1:] * channel[..., :-1].conj()).mean((0, 1, 3, 4))
    likeness = (
        neighbours.abs()
        / (
            channel[..., 1:].abs().square().mean((0, 1, 3, 4))
            * channel[..., :-1].abs().square().mean((0, 1, 3, 4))
        ).sqrt()
    )
    close((2 * (1 - likeness)).sqrt() / (2 * np.pi * 30e3), [300e-9, 100e-9], 0, 0.08)


def test_a_channel_set_keeps_training_apart_and_counts_by_content(tmp_path):
    channels = np.ones((4, 4, 2, 14, 12), np.complex64) * np.arange(1, 5).reshape(-1, 1, 1, 1, 1)
    settings = {k: v for k, v in CODED.items() if k != "channel"} | {
        "channel_set": tmp_path / "a.npy"
    }
    np.save(tmp_path / "a.npy", channels)
    np.savez(tmp_path / "b.npz", H=channels)
    np.save(tmp_path / "c.npy", -channels)
    for purpose, gains in ("evaluation", [1, 2, 1]), ("training", [3, 4, 3]):
        close(
            vfem.build_link(**settings)
            .frames_at(0, 3, "cpu", purpose)
            .truth.signatures[:, 0, 0, 0],
            gains,
            0,
        )
    sweep = [settings | {"channel_set": tmp_path / name} for name in ("a.npy", "b.npz", "c.npy")]
    keys = [vfem.simulate_ber(**each, ebn0_db=0, frames=1, bounds=[])[0].key for each in sweep]
    assert keys[0] == keys[1] != keys[2]
    with pytest.raises(ValueError, match="subcarriers is 24, but"):
        vfem.build_link(**settings | {"subcarriers": 24})
