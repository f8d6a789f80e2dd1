"""What the simulator needs from an outer code."""

from typing import Protocol, runtime_checkable

import torch
from torch import Tensor, nn

_PROBE_BITS = 240


class Code(Protocol):
    def encode(self, bits: Tensor) -> Tensor:
        """Bits [..., k] to a codeword [..., n], both of 0 and 1."""


@runtime_checkable
class SizedCode(Code, Protocol):
    """One that knows its lengths, and encodes bits of any type, as ours do."""

    def coded_length(self, info_bits: int) -> int: ...


def coded_length(code: Code, info_bits: int) -> int:
    if isinstance(code, SizedCode):
        return code.coded_length(info_bits)
    return code.encode(torch.zeros(1, info_bits)).shape[-1]


def encode(code: Code, bits: Tensor) -> Tensor:
    """The codeword, in the type of `bits`. A user's code is given floats."""
    return code.encode(bits if hasattr(code, "coded_length") else bits.float()).to(bits.dtype)


def are_different(one: Code | None, other: Code | None) -> bool:
    """Whether two codes of known lengths give one message different codewords."""
    if one is other or not (isinstance(one, SizedCode) and isinstance(other, SizedCode)):
        return False
    lengths = {getattr(code, "info_bits", 0) for code in (one, other)} - {0}
    if len(lengths) > 1:
        return True
    length = lengths.pop() if lengths else _PROBE_BITS
    message = torch.randint(2, (1, length), generator=torch.Generator().manual_seed(0))
    try:
        return not torch.equal(one.encode(message), other.encode(message))
    except ValueError:  # a message of this length does not suit them
        return False


class FixedLength(nn.Module):
    """A code of one length."""

    info_bits: int
    coded_bits: int

    def coded_length(self, info_bits: int) -> int:
        if info_bits != self.info_bits:
            raise ValueError(f"this code takes {self.info_bits} information bits, got {info_bits}")
        return self.coded_bits

    def info_length(self, coded_bits: int) -> int:
        if coded_bits != self.coded_bits:
            raise ValueError(
                f"a codeword of this code has {self.coded_bits} bits, got {coded_bits}"
            )
        return self.info_bits

    def extra_repr(self) -> str:
        return f"info_bits={self.info_bits}, coded_bits={self.coded_bits}"
