"""A transport block's CRCs and its code blocks: 3GPP TS 38.212, 5.2.2 and 6.2.1 to 6.2.3."""

from typing import NamedTuple

from torch import Tensor
from torch.nn.functional import pad

from ..coding.ldpc.nr import LONGEST_BLOCK
from ..kernels.library import is_plainly_none
from ..kernels.limits import UNDECIDED
from .crc import CRC, CRC16, CRC24A, CRC24B
from .sizes import LARGEST_SMALL


class Segmentation(NamedTuple):
    """A payload and its CRC fill C code blocks. Several blocks each end in a CRC of their own."""

    payload_bits: int
    base_graph: int

    @property
    def crc(self) -> CRC:
        return CRC24A if self.payload_bits > LARGEST_SMALL else CRC16

    @property
    def block_crc(self) -> CRC:
        return CRC24B if self.blocks > 1 else self.crc

    @property
    def checked_bits(self) -> int:
        return self.payload_bits + self.crc.length

    @property
    def blocks(self) -> int:
        longest = LONGEST_BLOCK[self.base_graph]
        if self.checked_bits <= longest:
            return 1
        return -(-self.checked_bits // (longest - CRC24B.length))

    @property
    def share(self) -> int:
        """What each block holds of the payload and its CRC."""
        return self.checked_bits // self.blocks

    @property
    def block_bits(self) -> int:
        """The standard's K'."""
        return self.share + (CRC24B.length if self.blocks > 1 else 0)

    def split(self, payload: Tensor) -> Tensor:
        """Bool [..., payload_bits] to [..., C, block_bits]."""
        shares = self.crc.attach(payload).unflatten(-1, (self.blocks, -1))
        return CRC24B.attach(shares) if self.blocks > 1 else shares

    def spread(self, llr: Tensor) -> Tensor:
        """The same for LLRs of the payload, with zeros for the CRCs."""
        shares = pad(llr, (0, self.crc.length)).unflatten(-1, (self.blocks, -1))
        return pad(shares, (0, self.block_bits - self.share))

    def payload(self, blocks: Tensor) -> Tensor:
        """From bits or LLRs [..., C, block_bits] back to [..., payload_bits]."""
        return blocks[..., : self.share].flatten(-2)[..., : self.payload_bits]

    def block_holds(self, llr: Tensor) -> Tensor:
        """Whether the decisions of each block's LLRs [..., block_bits] meet its CRC.

        Undecided bits fail. They would be read as zeros, which meet every CRC.
        """
        holds = self.block_crc.holds(llr)
        if is_plainly_none(holds):
            return holds
        return holds & (llr.detach().abs().amin(-1) > UNDECIDED)

    def whole_holds(self, llr: Tensor) -> Tensor:
        """Whether the transport block's own CRC holds, from LLRs [..., C, block_bits]."""
        return self.crc.holds_across(llr[..., : self.share])
