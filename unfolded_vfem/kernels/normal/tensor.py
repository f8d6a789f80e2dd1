"""The normal equations of r = S A x + n as a real model with unit noise, in float64."""

import torch
from torch import Tensor

from ..products.tensor import multiply


def as_real(channel: Tensor, parts: int) -> Tensor:
    """Real parts above imaginary ones, with a column for each part of a symbol."""
    if not channel.is_complex():
        return channel
    if parts == 1:
        return torch.cat([channel.real, channel.imag], 1)
    mirrored = channel.conj().resolve_conj()  # its parts are (re, -im), and times j (im, re)
    return torch.view_as_real(torch.cat([mirrored, 1j * mirrored], 1)).movedim(-1, 3).flatten(2, 3)


def gram_matrix(channel: Tensor) -> Tensor:
    """H'H [B, D, D, 1 or T], from real H [B, N, D, 1 or T]."""
    matrices = channel.movedim(-1, 1)
    return (matrices.mT @ matrices).movedim(1, -1)


def normal_equations(channel: Tensor, received: Tensor) -> tuple[Tensor, Tensor]:
    """H'H and H'r [B, D, T], from real H and r [B, N, T]."""
    channel = channel.double()
    return gram_matrix(channel), multiply(channel.transpose(1, 2), received)


def varying_twin(*inputs: Tensor, parts: int) -> tuple[Tensor, ...]:
    """From the tensors that op.py describes."""
    response, received, whitening, amplitudes = (x.double() for x in inputs)
    response = torch.complex(*response.unbind(-1)) if response.shape[-1] == 2 else response[..., 0]
    received = torch.complex(*received.unbind(-1)) if received.shape[-1] == 2 else received[..., 0]
    gains = amplitudes[:, None, :, :, 0] * whitening[:, :, None, :, 0]
    channel = as_real(response.unflatten(1, (received.shape[1], -1)) * gains, parts)
    received = as_real(received * whitening[..., 0], 1)
    gram, matched = normal_equations(channel, received)
    energy = received.square().sum(1, keepdim=True)
    return tuple(x.unsqueeze(-1) for x in (gram.flatten(1, 2), matched, energy))
