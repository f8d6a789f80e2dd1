"""The CRCs of 3GPP TS 38.212, 5.1."""

import torch
from torch import Tensor

from ..kernels.crc import op
from ..kernels.crc.tensor import Divisor, parity


class CRC(Divisor):
    def of(self, bits: Tensor) -> Tensor:
        """The parity bits [..., length] of the bool `bits` [..., k]."""
        return parity(self, bits)

    def attach(self, bits: Tensor) -> Tensor:
        return torch.cat([bits, self.of(bits)], -1)

    def holds(self, llr: Tensor) -> Tensor:
        """Whether the decisions of LLRs [..., k + length] end in the parity of the others."""
        return self.holds_across(llr.unsqueeze(-2))

    def holds_across(self, llr: Tensor) -> Tensor:
        """The same for a word in pieces, [..., pieces, n]."""
        return op.holds(self, llr)


CRC16 = CRC(16, 0x1021)
CRC24A = CRC(24, 0x864CFB)
CRC24B = CRC(24, 0x800063)
