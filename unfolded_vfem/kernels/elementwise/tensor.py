"""Soft bits and interleaving in plain torch."""

import torch
from torch import Tensor


def soft_bits_tensor(llr: Tensor) -> tuple[Tensor, Tensor]:
    return torch.tanh(llr / 2), 4 * torch.sigmoid(llr) * torch.sigmoid(-llr)


def permute_tensor(values: Tensor, order: Tensor, inverse: bool) -> Tensor:
    index = order.long().expand(values.shape)
    return values.scatter(-1, index, values) if inverse else values.gather(-1, index)
