"""Kronecker correlation, and a user's channel class."""

from pathlib import Path

import pytest
import torch
from reference import close

import unfolded_vfem as vfem


@pytest.mark.parametrize(
    ("given", "receive", "transmit"),
    [
        ({"receive_correlation": 0.7}, 0.7, 0.0),
        ({"transmit_correlation": 0.5}, 0.0, 0.5),
        ({"antenna_correlation": 0.6, "receive_correlation": 0}, 0.0, 0.6),
    ],
)
def test_each_end_has_its_own_correlation(given, receive, transmit):
    link = vfem.build_link(channel="rayleigh", fading="fast", users=2, chips=3, **given)
    entries = link.draw(100).truth.response.movedim(-1, 1).reshape(-1, 6)
    ends = [
        rho ** (torch.arange(n) - torch.arange(n)[:, None]).abs()
        for rho, n in ((receive, 3), (transmit, 2))
    ]
    close(3 * entries.T @ entries.conj() / len(entries), torch.kron(*ends), 0.03)


class Rician:
    def __init__(self, users, chips, factor=1.0):
        self.shape, self.factor = (chips, users), factor

    def draw(self, random, symbols):
        sight = torch.exp(2j * torch.pi * random.uniform(*self.shape, 1))
        return self.factor**0.5 * sight + random.complex_normal(*self.shape, symbols)


class Echo:
    taps = 2

    def draw(self, random, symbols):
        return random.normal(4, 4, 2) * torch.tensor([1.0, 2, 3, 4]).view(4, 1)


SIZES = {"users": 2, "chips": 3, "modulation": "qpsk"}


def test_its_channels_are_scaled_to_unit_energy_and_do_not_depend_on_the_batch():
    link = vfem.build_link(channel=Rician, channel_options={"factor": 3}, **SIZES, snr_db=10)
    truth = link.frames_at(0, 400).truth
    power = 3 * truth.response.abs().square()
    assert power.mean() == pytest.approx(1, abs=0.01)
    assert power.square().mean() == pytest.approx((9 + 4 * 3 + 2) / 16, rel=0.02)
    assert truth.noise_var[0] == pytest.approx(2 / 3 / 10)
    close(link.frames_at(7, 2).truth.received, truth.received[7:9], 1e-6)


def test_taps_real_gains_and_unequal_users_are_kept():
    truth = vfem.build_link(channel=Echo()).draw(3000).truth
    assert truth.has_memory and not truth.received.is_complex()
    close(truth.taps.square().sum((1, 3)).mean(0), torch.tensor([1, 4, 9, 16]) / 7.5, 0, 0.05)


def test_instances_that_differ_never_share_counts(tmp_path):
    point = SIZES | {"ebn0_db": 3, "frames": 4, "iterations": 1, "out": tmp_path}
    rows = [vfem.simulate_ber(channel=Rician(2, 3, x), **point)[-1] for x in (0.0, 9.0, 0.0)]
    assert rows[0].key == rows[2].key != rows[1].key


def test_a_file_names_the_class_and_a_checkpoint_does_not_import_it(vfem_command):
    Path("sub").mkdir()
    Path("sub/mine.py").write_text(
        "class Flat:\n    def draw(self, random, symbols):\n        return random.normal(4, 4)\n"
    )
    Path("sub/mine.yaml").write_text("channel: mine.py:Flat\npilots: 8\nframes: 2\n")
    vfem_command("ber sub/mine.yaml")
    receiver = vfem.TurboReceiver(vfem.EP(), vfem.Uncoded(), 1)
    vfem.save_checkpoint(receiver, "own.safetensors", channel="sub/mine.py:Flat")
    assert "name it yourself as `channel`" in vfem_command("ber --checkpoint own.safetensors", 1)
    vfem_command("ber --checkpoint own.safetensors --channel sub/mine.py:Flat --frames 1")
    sizes = "--users 4 --chips 4 --snr 20 --frames 1"
    vfem_command(f"ber --checkpoint tree-16x16-16qam --channel sub/mine.py:Flat {sizes}")


def drawing(draw):
    return type("Mine", (), {"draw": staticmethod(draw)})


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"channel": drawing(lambda random, _: random.normal(4, 3))}, r"tensor \[2, 4, 4\] or"),
        ({"channel": drawing(lambda random, _: torch.randn(2, 4, 4))}, "from its argument"),
        ({"channel": drawing(lambda random, _: 0 * random.normal(4, 4))}, "only zeros"),
        ({"channel": dict}, "needs a method draw"),
        ({"channel": Echo(), "channel_options": {"a": 1}}, "not an instance"),
        ({"channel": "rayleigh", "channel_options": {"a": 1}}, "for a class of your own"),
        ({"transmit_correlation": 0.5}, "belongs to channel 'rayleigh'"),
    ],
)
def test_mistakes_name_their_cause(settings, message):
    with pytest.raises(ValueError, match=message):
        vfem.build_link(**settings)
