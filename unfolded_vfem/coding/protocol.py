"""What the receiver and the simulator need from an outer code."""

from typing import NamedTuple, Protocol

from torch import Tensor, nn

from ..kernels.checks import check_llr


class DecoderOutput(NamedTuple):
    """LLRs, log P(0)/P(1): the posterior `info` [..., k] and the `extrinsic` [..., n]."""

    info: Tensor
    extrinsic: Tensor


class Code(Protocol):
    def encode(self, bits: Tensor) -> Tensor:
        """Bits [..., k] to a codeword [..., n], both of 0 and 1."""


class SoftDecoder(Protocol):
    """An `nn.Module` from the LLRs of a codeword [..., n] to a `DecoderOutput`.

    Only the simulator needs `code`.
    """

    @property
    def code(self) -> Code: ...

    def __call__(self, llr: Tensor) -> DecoderOutput: ...


class Uncoded(nn.Module):
    """No code: the posterior is the input and the extrinsic is zero."""

    @property
    def code(self) -> "Uncoded":
        return self

    def encode(self, bits: Tensor) -> Tensor:
        return bits

    def forward(self, llr: Tensor) -> DecoderOutput:
        check_llr("llr", llr)
        return DecoderOutput(llr, llr.new_zeros(llr.shape))
