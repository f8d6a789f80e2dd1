"""Modules as users write them. Settings name them as "own_parts:Class"."""

import torch
from torch import nn

import unfolded_vfem as vfem


class Canceller(nn.Module):
    """Soft cancellation with a weight of its own, and a step that it declares."""

    learnables = (vfem.Learnable("step", 0.0, 2.0, start=0.5, group="mine"),)

    def __init__(self, gain=1.0):
        super().__init__()
        self.gain = gain
        self.weight = nn.Parameter(torch.tensor(gain))

    def forward(self, observation, prior, step):
        channel = observation.signatures * observation.amplitudes.unsqueeze(1)
        gram = channel.mT @ channel
        others = gram - torch.diag_embed(gram.diagonal(0, 1, 2))
        field = channel.mT @ observation.received - step * others @ torch.tanh(prior / 2)
        return self.weight * field


class ScaledNoise(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.ones(()))

    def forward(self, given, current, symbols):
        return current.replace(noise_var=given.noise_var * self.weight.square())


class WeightedBCJR(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.ones(()))
        self.bcjr = vfem.BCJR(vfem.ConvCode(["111", "101"]))

    def forward(self, llr):
        return self.bcjr(self.weight * llr)


class Wrapper(nn.Module):
    """Says nothing of itself, and takes no keyword."""

    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, *arguments):
        return self.inner(*arguments)


def perturbed(receiver):
    """With the same numbers for the same layers' values, whatever order they were made in."""
    generator = torch.Generator().manual_seed(1)
    for name, parameter in sorted(receiver.named_parameters()):
        if ".raw." in name:
            parameter.data.normal_(0, 0.3, generator=generator)
    for name, parameter in sorted(receiver.named_parameters()):
        if ".raw." not in name:
            parameter.data.uniform_(0.7, 1.3, generator=generator)
    return receiver


class Hum(nn.Module):
    """A stage."""

    place = "receiver"

    def __init__(self, chips, level=1.0):
        super().__init__()
        self.chips, self.level = chips, level

    def forward(self, signal, random):
        return signal + self.level * random.normal(self.chips, *[1] * (signal.dim() - 2))


class EnvelopeNetwork(nn.Module):
    """A sender's stage, whose gain is a network of the envelope."""

    place = "sender"

    def __init__(self, width=8):
        super().__init__()
        self.width = width
        self.network = nn.Sequential(nn.Linear(1, width), nn.Tanh(), nn.Linear(width, 2))
        nn.init.zeros_(self.network[2].weight)
        nn.init.zeros_(self.network[2].bias)

    def forward(self, signal, random):
        width = signal.shape[-1]
        samples = torch.fft.ifft(signal, 4 * width) * 4 * width**0.5
        gains = 1 + torch.view_as_complex(self.network(samples.abs()[..., None]))
        return torch.fft.fft(samples * gains)[..., :width] / (4 * width**0.5)


class SmoothedLS(nn.Module):
    """An M step that passes the least-squares channel through a filter of its own."""

    def __init__(self):
        super().__init__()
        self.least_squares = vfem.PilotLS()
        self.network = nn.Conv1d(1, 1, 9, padding="same", bias=False)
        nn.init.zeros_(self.network.weight)

    def start(self, given):
        seen = self.least_squares.start(given)
        rows = seen.response.reshape(-1, 1, given.layout.subcarriers)
        change = torch.complex(self.network(rows.real), self.network(rows.imag))
        return seen.replace(response=seen.response + change.view(seen.response.shape))

    def forward(self, given, current, symbols):
        return current
