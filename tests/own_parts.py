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
