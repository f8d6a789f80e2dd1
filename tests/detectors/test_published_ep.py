"""EP with damped sites, and a user's denoiser."""

import numpy as np
import pytest
import torch
from reference import close, random_problem
from torch import nn

import unfolded_vfem as vfem


def published_ep(channel, received, noise, prior, sweeps, damping):
    """For BPSK, in the natural parameters of Cespedes et al. Also counts the sites left alone."""
    mean = np.tanh(prior / 2)
    precision, shift, kept = 1 / (1 - mean**2), mean / (1 - mean**2), 0
    for _ in range(sweeps + 1):
        covariance = np.linalg.inv(channel.T @ channel / noise + np.diag(precision))
        centre = covariance @ (channel.T @ received / noise + shift)
        cavity_precision = 1 / np.diag(covariance) - precision
        cavity_shift = centre / np.diag(covariance) - shift
        mean = np.tanh(cavity_shift + prior / 2)
        new_precision = 1 / (1 - mean**2) - cavity_precision
        new_shift = mean / (1 - mean**2) - cavity_shift
        is_valid = new_precision > 0
        kept += (~is_valid).sum()
        precision = damping * precision + (1 - damping) * np.where(
            is_valid, new_precision, precision
        )
        shift = damping * shift + (1 - damping) * np.where(is_valid, new_shift, shift)
    return 2 * cavity_shift, kept


@pytest.mark.parametrize(("backend", "tracks"), [("cpu", False), ("cpu", True), ("tensor", False)])
def test_damped_sites_equal_the_published_equations(backend, tracks):
    for _ in range(20):  # one channel in eight leaves no site alone, and would test less
        seen, prior = random_problem(5, 5, 30, frames=1, noise=1.0)
        channel = (seen.signatures * seen.amplitudes[:, None])[0].numpy()
        columns = zip(seen.received[0].T.numpy(), prior[0].T.numpy())
        wanted, kept = zip(*(published_ep(channel, r, 1.0, own, 4, 0.8) for r, own in columns))
        if sum(kept):
            break
    assert sum(kept) > 0
    detector = vfem.EP(backend=backend, sweeps=4, damping=0.8, damps="sites")
    close(detector(seen, prior.requires_grad_(tracks)).extrinsic[0].T, np.array(wanted), 1e-6)


class Plain(nn.Module):
    """EP's own denoiser, from the cavity's moments. It counts its sweeps in its memory."""

    def __init__(self, sharpness=1.0):
        super().__init__()
        self.sharpness = nn.Parameter(torch.tensor(sharpness))

    def forward(self, sweep):
        assert sweep.index == (sweep.memory or 0)
        close(sweep.log_prior.exp().sum(-1), torch.ones(sweep.log_prior.shape[:-1]), 1e-5)
        span = sweep.points.shape[1]
        mean, variance = (x.unflatten(1, (-1, span)).mT for x in (sweep.mean, sweep.variance))
        distance = (mean.unsqueeze(3) - sweep.points).square() / variance.unsqueeze(3)
        return -self.sharpness * distance.sum(-1) / 2, sweep.index + 1


@pytest.mark.parametrize("damps", ["moments", "sites"])
@pytest.mark.parametrize(
    ("modulation", "like", "kind"),
    [("bpsk", "bpsk", "taps"), ("16qam-802.11", "16qam", "varying"), ("8psk", "64qam", "static")],
)
def test_a_denoiser_that_returns_the_cavity_changes_nothing(damps, modulation, like, kind):
    seen, prior = random_problem(3, 4, 5, like, kind)
    prior = prior[..., :15] if modulation == "8psk" else prior
    hooked = vfem.EP(modulation, damps=damps, denoiser=Plain())(seen, prior)
    for ours, plain in zip(hooked[:2], vfem.EP(modulation, damps=damps)(seen, prior)[:2]):
        close(ours, plain, 1e-8)


def test_a_denoiser_trains_saves_and_has_counts_of_its_own(tmp_path):
    receiver = vfem.TurboReceiver(vfem.EP(denoiser=Plain(3.0)), vfem.Uncoded(), 1)
    vfem.train_receiver(receiver, link=vfem.build_link(receiver), trainer={"max_steps": 3})
    sharpness = receiver.layers[0].detector.denoiser.sharpness
    assert sharpness < 3
    vfem.save_checkpoint(receiver, tmp_path / "own.safetensors")
    again = vfem.EP(denoiser=Plain())
    vfem.load_checkpoint(tmp_path / "own.safetensors", detector=again)
    assert again.denoiser.sharpness == sharpness

    class Halved(nn.Module):
        def forward(self, sweep):
            return sweep.log_likelihood / 2

    receivers = [
        vfem.TurboReceiver(vfem.EP(denoiser=x), vfem.Uncoded(), 1) for x in (None, Halved())
    ]
    assert len({vfem.simulate_ber(x, ebn0_db=3, frames=1)[0].key for x in receivers}) == 2


def test_mistakes_name_their_cause():
    class Wrong(nn.Module):
        def forward(self, sweep):
            return sweep.gram

    with pytest.raises(ValueError, match=r"Wrong must return log-likelihoods \[2, 3, 4, 2\]"):
        vfem.EP(denoiser=Wrong())(random_problem()[0])
    with pytest.raises(ValueError, match="cannot have `gram` on a channel with memory"):
        vfem.EP(denoiser=Wrong())(random_problem(kind="taps")[0])
    with pytest.raises(TypeError, match="must be an nn.Module instance"):
        vfem.EP(denoiser="mine.py:Wrong")
    with pytest.raises(ValueError, match="the nearest is 'sites'"):
        vfem.EP(damps="site")
