"""The remainder of a long division, as two matrix products."""

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from torch import Tensor
from torch.nn.functional import pad

from ..constants import as_table, placed_like
from ..precision import full_precision

_CHUNK = 1024  # bits; one matrix for a whole transport block would take over 100 MB


class Divisor(NamedTuple):
    length: int
    polynomial: int  # without its highest power


def parity(divisor: Divisor, bits: Tensor) -> Tensor:
    """The parity bits [..., length] of the bool `bits` [..., k]."""
    padded = pad(bits, (-bits.shape[-1] % _CHUNK, 0))  # leading zeros change no remainder
    chunks = padded.unflatten(-1, (-1, _CHUNK)).float()
    within = placed_like(_bit_weights(divisor), chunks)
    across = placed_like(_chunk_weights(divisor, chunks.shape[-2]), chunks)
    with full_precision(chunks.device):
        remainders = (chunks @ within).remainder(2).flatten(-2)
        return (remainders @ across).remainder(2) > 0


def holds(divisor: Divisor, llr: Tensor) -> Tensor:
    """Whether the decisions of LLRs [..., pieces, n], end to end, leave no remainder: [...]."""
    return ~parity(divisor, (llr < 0).flatten(-2)).any(-1)


@cache
def _powers(divisor: Divisor) -> np.ndarray:
    """Row i is x^i modulo the polynomial, highest coefficient first, up to a chunk and a CRC."""
    length, polynomial = divisor
    values = [1]
    while len(values) < _CHUNK + length:
        doubled = values[-1] << 1
        values.append(doubled ^ (doubled >> length) * (1 << length | polynomial))
    return (np.array(values)[:, None] >> np.arange(length)[::-1] & 1).astype(np.float32)


@cache
def _bit_weights(divisor: Divisor) -> Tensor:
    """[_CHUNK, length]: what each bit of a chunk adds to its remainder."""
    return as_table(_powers(divisor)[divisor.length :][::-1].copy())


@lru_cache(maxsize=32)
def _chunk_weights(divisor: Divisor, chunks: int) -> Tensor:
    """[chunks * length, length]: moves each chunk's remainder past the chunks that follow it."""
    one_chunk = _powers(divisor)[_CHUNK:][::-1]
    moves = [np.eye(divisor.length, dtype=np.float32)]
    while len(moves) < chunks:
        moves.append(moves[-1] @ one_chunk % 2)
    return as_table(np.concatenate(moves[::-1]))
