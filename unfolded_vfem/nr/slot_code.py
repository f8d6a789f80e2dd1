"""The transport blocks of all users of a slot, as the one code that a receiver and a link see."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..channel.nesting import Nesting, nested_schemes
from ..coding.per_user import PerUser
from ..kernels.mapping.tensor import Square
from .decoder import TransportDecoder
from .pusch import PUSCH

_TOTAL_ITERATIONS = 20  # of belief propagation, shared among the passes by default
_FEWEST_ITERATIONS = 8  # in each


def modulations_of(users: Sequence[PUSCH]) -> list[str]:
    """Of each layer."""
    return [user.code.modulation for user in users for _ in range(user.layers)]


def largest_modulation(users: Sequence[PUSCH]) -> str:
    return max(users, key=lambda user: user.code.label_bits).code.modulation


class SlotCode:
    """Its lengths are those of the longest payload, and of a layer of the largest modulation."""

    def __init__(self, users: Sequence[PUSCH], rv: int = 0) -> None:
        self.users = tuple(users)
        self.rv = rv
        self.schemes = nested_schemes(modulations_of(users))
        self.largest = Square(largest_modulation(users))
        self.info_bits = max(user.payload_bits for user in users)
        self.coded_bits = max(user.code.coded_bits for user in users)

    def coded_length(self, info_bits: int) -> int:
        return self.coded_bits

    def encode(self, bits: Tensor) -> Tensor:
        """Payloads [B, U, k] to the labels of the largest modulation, [B, layers, n]."""
        payloads = [bits[:, index, : x.payload_bits] for index, x in enumerate(self.users)]
        return labels_of(self.users, payloads, [self.rv] * len(self.users))


def padded_payloads(payloads: Sequence[Tensor]) -> Tensor:
    """From each user's [B, k] to [B, U, k], in which the shorter ones end in zeros."""
    longest = max(bits.shape[1] for bits in payloads)
    return torch.stack([pad(bits, (0, longest - bits.shape[1])) for bits in payloads], 1)


def labels_of(
    users: Sequence[PUSCH], payloads: Sequence[Tensor], versions: Sequence[int]
) -> Tensor:
    """Each user's payloads [B, k] as the labels of the largest modulation, [B, layers, n]."""
    length = max(user.code.coded_bits for user in users)
    rows = []
    for user, bits, version in zip(users, payloads, versions, strict=True):
        own = user.code.encode(bits, version)
        rows.append(pad(own, (0, length - own.shape[-1])))
    coded = torch.cat(rows, 1)
    if len(set(modulations_of(users))) == 1:
        return coded
    signs = 1 - 2 * coded.float()
    largest = Square(largest_modulation(users))
    nesting = Nesting(nested_schemes(modulations_of(users)), largest, length // largest.bits, signs)
    return (nesting.nested(signs) < 0).to(coded.dtype)


class SlotDecoder(PerUser):
    """A `TransportDecoder` for each user, with these `options`, in a receiver of so many passes."""

    def __init__(self, users: Sequence[PUSCH], passes: int, options: Mapping[str, Any]) -> None:
        usual = {"iterations": max(_FEWEST_ITERATIONS, math.ceil(_TOTAL_ITERATIONS / passes))}
        blocks = [TransportDecoder(user, **usual | dict(options)) for user in users]
        super().__init__(blocks)
        self.blocks = blocks
        self.options = dict(options)
        self.code = SlotCode(users)
