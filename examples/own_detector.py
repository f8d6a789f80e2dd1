"""A detector of your own. Cancellation without a filter needs weakly correlated users:

vfem ber --detector examples/own_detector.py:SoftCanceller --correlation 0.3 --quick
"""

import torch
from torch import Tensor, nn

import unfolded_vfem as vfem


class SoftCanceller(nn.Module):
    """Subtracts the other users' soft bits, and treats what is left of them as Gaussian noise."""

    def forward(self, observation: vfem.Observation, prior: Tensor) -> Tensor:
        assert observation.taps is None, "this detector cannot equalise"
        channel = observation.scaled_response().movedim(-1, 1)  # [B, 1 or T, N, K]
        received = observation.received.mT.unsqueeze(-1)  # [B, T, N, 1]
        noise_var = observation.sample_noise().mT.unsqueeze(-1).expand(received.shape)
        if received.is_complex():  # real symbols meet only half of the noise
            noise_var = noise_var / 2
        mean = torch.tanh(prior / 2).mT.unsqueeze(-1)  # [B, T, K, 1]
        gram = (channel.mH @ channel).real
        power = gram.diagonal(0, -2, -1).unsqueeze(-1)
        others = gram - torch.diag_embed(power.squeeze(-1))
        cancelled = (channel.mH @ received).real - others @ mean
        noise = channel.abs().square().mT @ noise_var
        interference = others.square() @ (1 - mean.square())
        return (2 * power * cancelled / (noise + interference)).squeeze(-1).mT
