"""A detector of your own. Cancellation without a filter needs weakly correlated users:

vfem ber --detector examples/own_detector.py:SoftCanceller --correlation 0.3 --quick
"""

import torch
from torch import Tensor, nn

import unfolded_vfem as vfem


class SoftCanceller(nn.Module):
    """Subtracts the other users' soft bits, and treats what is left of them as Gaussian noise."""

    def forward(self, observation: vfem.Observation, prior: Tensor) -> Tensor:
        assert observation.signatures is not None and observation.signatures.dim() == 3
        channel = observation.signatures * observation.amplitudes.unsqueeze(1)
        gram = (channel.mH @ channel).real
        mean = torch.tanh(prior / 2)
        power = gram.diagonal(0, -2, -1).unsqueeze(-1)
        others = gram - torch.diag_embed(power.squeeze(-1))
        cancelled = (channel.mH @ observation.received).real - others @ mean
        noise_var = observation.sample_noise().expand_as(observation.received)
        if observation.received.is_complex():  # real symbols meet only half of the noise
            noise_var = noise_var / 2
        noise = channel.abs().square().mT @ noise_var
        interference = others.square() @ (1 - mean.square())
        return 2 * power * cancelled / (noise + interference)
