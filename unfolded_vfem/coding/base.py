"""What the receiver and the simulator need from an outer code."""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor, nn

from ..channel.size import FrameSize
from ..kernels.checks import checked_llr


class DecoderOutput(NamedTuple):
    """LLRs, log P(0)/P(1): the posterior `info` [..., k] and the `extrinsic` [..., n]."""

    info: Tensor
    extrinsic: Tensor


class Code(Protocol):
    def encode(self, bits: Tensor) -> Tensor:
        """Bits [..., k] to a codeword [..., n], both of 0 and 1."""


class SoftDecoder(Protocol):
    """An `nn.Module` from the LLRs of a codeword [..., n] to a `DecoderOutput`.

    Only the simulator needs `code`. Priors on the information bits come as a second argument, if
    the receiver is given any.
    """

    @property
    def code(self) -> Code: ...

    def __call__(self, llr: Tensor) -> DecoderOutput: ...


def broadcast_llr(name: str, llr: Tensor, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """Checked LLRs of this shape, which may have left out leading axes."""
    llr = checked_llr(name, llr)
    if llr.dim() > len(shape) or tuple(llr.shape) != shape[len(shape) - llr.dim() :]:
        raise ValueError(f"{name} must have shape {list(shape)}, got {list(llr.shape)}")
    return llr.to(dtype).expand(shape)


def prior_rows(prior: Tensor | None, llr: Tensor, info_bits: int) -> Tensor:
    """A decoder's priors with a row for each codeword of `llr`: [C, k], or [C, 0] for none."""
    if prior is None:
        return llr.new_empty(llr.numel() // llr.shape[-1], 0)
    shape = (*llr.shape[:-1], info_bits)
    return broadcast_llr("prior", prior, shape, llr.dtype).reshape(-1, info_bits)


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


class Uncoded(nn.Module):
    """No code: the posterior is the input plus any prior, and the extrinsic is that prior."""

    @property
    def code(self) -> "Uncoded":
        return self

    def encode(self, bits: Tensor) -> Tensor:
        return bits

    def info_length(self, coded_bits: int) -> int:
        return coded_bits

    def forward(self, llr: Tensor, prior: Tensor | None = None) -> DecoderOutput:
        llr = checked_llr("llr", llr)
        if prior is None:
            return DecoderOutput(llr, llr.new_zeros(llr.shape))
        prior = broadcast_llr("prior", prior, tuple(llr.shape), llr.dtype)
        return DecoderOutput(llr + prior, prior)

    def working_values(self, size: FrameSize) -> float:
        return 0
