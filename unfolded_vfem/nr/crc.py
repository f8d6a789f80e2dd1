"""The CRCs of 3GPP TS 38.212, 5.1, as two matrix products."""

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..kernels.precision import full_precision

_CHUNK = 1024  # bits; one matrix for a whole transport block would take over 100 MB


def _in_chunks(values: Tensor) -> Tensor:
    """A copy as [..., chunks, _CHUNK], after zeros that change no remainder."""
    return pad(values, (-values.shape[-1] % _CHUNK, 0)).unflatten(-1, (-1, _CHUNK))


class CRC(NamedTuple):
    length: int
    polynomial: int  # without its highest power

    def of(self, bits: Tensor) -> Tensor:
        """The parity bits [..., length] of the bool `bits` [..., k]."""
        return self._remainder(_in_chunks(bits).float()) > 0

    def _remainder(self, chunks: Tensor) -> Tensor:
        """As 0 and 1, of floats that are odd for a one and even for a zero."""
        within = torch.from_numpy(_bit_weights(self))
        across = torch.from_numpy(_chunk_weights(self, chunks.shape[-2]))
        with full_precision(chunks.device):
            remainders = (chunks @ within.to(chunks)).remainder(2).flatten(-2)
            return (remainders @ across.to(chunks)).remainder(2)

    def attach(self, bits: Tensor) -> Tensor:
        return torch.cat([bits, self.of(bits)], -1)

    def holds(self, llr: Tensor) -> Tensor:
        """Whether the decisions of LLRs [..., k + length] end in the parity of the others."""
        ones = _in_chunks(llr.detach()).sign_().clamp_(max=0)
        return ~self._remainder(ones).any(-1)


CRC16 = CRC(16, 0x1021)
CRC24A = CRC(24, 0x864CFB)
CRC24B = CRC(24, 0x800063)


@cache
def _powers(crc: CRC) -> np.ndarray:
    """Row i is x^i modulo the polynomial, highest coefficient first, up to a chunk and a CRC."""
    values = [1]
    while len(values) < _CHUNK + crc.length:
        doubled = values[-1] << 1
        overflow = doubled >> crc.length
        values.append(doubled ^ overflow * (1 << crc.length | crc.polynomial))
    return (np.array(values)[:, None] >> np.arange(crc.length)[::-1] & 1).astype(np.float32)


@cache
def _bit_weights(crc: CRC) -> np.ndarray:
    """[_CHUNK, length]: what each bit of a chunk adds to its remainder."""
    return _powers(crc)[crc.length :][::-1].copy()


@lru_cache(maxsize=32)
def _chunk_weights(crc: CRC, chunks: int) -> np.ndarray:
    """[chunks * length, length]: moves each chunk's remainder past the chunks that follow it."""
    one_chunk = _powers(crc)[_CHUNK:][::-1]
    moves = [np.eye(crc.length, dtype=np.float32)]
    while len(moves) < chunks:
        moves.append(moves[-1] @ one_chunk % 2)
    return np.concatenate(moves[::-1])
