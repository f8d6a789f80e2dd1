"""The base class of decoders."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from ..kernels.checks import checked_llr
from ..parts.base import Part
from .code import Code

# What a decoder keeps between passes: [B, users, ...], or a tuple of tensors that begin with B.
Memory = Tensor | tuple


class DecoderOutput(NamedTuple):
    """LLRs, log P(0)/P(1): the posterior `info` [..., k] and the `extrinsic` [..., n].

    Examples:
        >>> import torch, unfolded_vfem as vfem
        >>> info, extrinsic = vfem.DecoderOutput(info=torch.ones(2), extrinsic=torch.zeros(4))
        >>> info
        tensor([1., 1.])
    """

    info: Tensor
    extrinsic: Tensor


class DecoderReport(NamedTuple):
    """A `DecoderOutput`'s LLRs, and how the decoding went."""

    info: Tensor
    extrinsic: Tensor
    checks_hold: Tensor
    """Bool, for each word."""
    iterations: Tensor
    """Int64; those that were run on each word."""
    memory: Memory | None = None
    """From which a later call can go on."""


class DecoderRequest(NamedTuple):
    """What a layer asks of one run of its decoder."""

    learned: Mapping[str, Tensor]
    is_direct: bool = False  # no code of a user's is watching, so `forward` may be bypassed
    extrinsic: bool = True  # if not, the decoder may return zeros for it, and no messages


class DecoderPass(NamedTuple):
    """What a layer gets from one run of its decoder."""

    info: Tensor  # posterior, [B, K / spanned_streams, k]
    extrinsic: Tensor  # shaped as the input
    memory: Memory | None = None  # for the next pass


class Shares(NamedTuple):
    """A number for each user of each frame."""

    by_user: Tensor  # [B, U, 1]
    by_stream: Tensor  # [B, K, 1]

    @classmethod
    def largest(cls, values: Tensor, streams: int) -> "Shares":
        """Of `values` [B, K, 1], for users of so many `streams` each."""
        by_user = values.unflatten(1, (-1, streams)).amax(2)
        return cls(by_user, by_user.repeat_interleave(streams, 1))


class Decoder(Part):
    """A module from a codeword's LLRs [..., n], and any prior [..., k], to a `DecoderOutput`.

    One that keeps messages between passes has a `memory_kind`, and a method `empty_memory(llr)`
    that gives them before the first pass. It then takes `memory=`, and returns (output, memory).
    """

    spanned_streams = 1  # of the channel's K, that one codeword is spread over
    memory_kind: str | None = None  # decoders of the same kind can go on from each other's
    empty_memory: Callable[[Tensor], Memory]

    def outer_code(self) -> Code | None:
        """What it decodes, if it says. Only the simulator needs that."""
        return getattr(self, "code", None)

    def codeword_length(self, fitting: range) -> int | None:
        """The bits of a stream, if its code fixes them. The frame has room for any of `fitting`."""
        return getattr(self.outer_code(), "coded_bits", None)

    def stream_lengths(self) -> list[int | None] | None:
        """The bits of each stream, if it has a code for each user. None is the whole row."""
        return None

    def users_in(self, streams: int) -> int:
        """The rows of its `info`."""
        return streams // self.spanned_streams

    def largest_by_user(self, values: Tensor) -> Shares:
        """Of `values` [B, K, 1], over each user's streams."""
        return Shares.largest(values, self.spanned_streams)

    def passed(self, memory: Memory) -> Tensor | None:
        """Which users it is finished with, [B, U] of bool, if it has checks that tell."""
        return None

    def run_in_layer(
        self, llr: Tensor, prior: Tensor | None, memory: Memory | None, request: DecoderRequest
    ) -> DecoderPass:
        """Call this module, with any hooks. `memory` is None before the first pass."""
        inputs = (llr,) if prior is None else (llr, prior)
        if self.memory_kind is None:
            output = self(*inputs, **request.learned)
            return DecoderPass(output.info, output.extrinsic)
        memory = self.empty_memory(llr) if memory is None else memory
        output, memory = self(*inputs, memory=memory, **request.learned)
        return DecoderPass(output.info, output.extrinsic, memory)

    def run_interleaved(self, llr: Tensor, order: Tensor) -> DecoderPass | None:
        """A shortcut for deinterleaving, decoding and interleaving again, if there is one."""
        return None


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
