"""The decoder of a transport block, with its CRCs inside the turbo loop."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from ..channel.size import FrameSize
from ..coding.base import (
    Decoder,
    DecoderOutput,
    DecoderPass,
    DecoderReport,
    DecoderRequest,
    Memory,
    broadcast_llr,
)
from ..coding.ldpc.decoder import BeliefPropagation
from ..kernels.checks import checked_llr
from ..kernels.compiling import outside_graphs
from ..kernels.library import is_surely_none
from ..kernels.transport.op import Blocks
from ..parts.learnable import Learnable
from .block_pass import BlockPass, Progress
from .harq import SoftBuffer, checked_buffer
from .pusch import PUSCH
from .segmentation import Segmentation
from .transport import buffer_code


@lru_cache(maxsize=128, typed=True)
def _propagation(segmentation: Segmentation, length: int, **options: Any) -> BeliefPropagation:
    """For the buffer's first bits alone, since checks on unsent parity bits say nothing."""
    with torch.inference_mode(False):  # or training could not use it later
        return BeliefPropagation(buffer_code(segmentation, length), **options)


class TransportDecoder(Decoder):
    """Differentiable decoding of a user's transport block, by `BeliefPropagation` on its blocks.

    It takes the LLRs [B, layers, n] of `user.code.encode(bits)`. It gives their extrinsics, and the
    posterior `info` [B, 1, payload_bits]. In a receiver, a code block that meets its parity checks
    and its CRC is not decoded again, and its extrinsics are certain from then on.

    Args:
        iterations: in each call.
        options: those of `BeliefPropagation`, such as rule="min-sum". `early_stop` is on.

    Examples:
        >>> import torch, unfolded_vfem as vfem
        >>> user = vfem.PUSCH(prbs=2, mcs=4)
        >>> coded = user.code.encode(torch.randint(2, (3, user.payload_bits)))
        >>> vfem.TransportDecoder(user).report(4.0 * (1 - 2 * coded)).checks_hold
        tensor([True, True, True])
    """

    def __init__(self, user: PUSCH, iterations: int = 20, **options: Any) -> None:
        super().__init__()
        if not isinstance(user, PUSCH):
            raise TypeError(f"user must be a PUSCH, got {type(user).__name__}")
        if options.get("weights") is not None:
            raise ValueError("weights need one graph, but each redundancy version has its own")
        self.user = user
        self.code = user.code
        self.options = {"iterations": iterations, "early_stop": True, **options}
        self.spanned_streams = user.layers
        self.memory_kind = f"a transport block's, with {self._usual().memory_kind}"

    def _propagation(self, length: int) -> BeliefPropagation:
        return _propagation(self.code.segmentation, length, **self.options)

    def _usual(self) -> BeliefPropagation:
        return self._propagation(self.code.reach(0))

    def learnables(self, iteration: int) -> Sequence[Learnable]:
        return self._usual().learnables(iteration)

    def empty_memory(self, llr: Tensor) -> Progress:
        return self.begin(llr)

    def begin(
        self,
        like: Tensor,
        rv: int = 0,
        harq: SoftBuffer | None = None,
        scrambling: Tensor | None = None,
    ) -> Progress:
        """The `memory` before a transmission's first pass, for the frames of a real tensor.

        Args:
            scrambling: the inverted bits, [layers, n] or [B, layers, n], in place of the user's.
        """
        buffer = checked_buffer(harq, self.code.segmentation, like)
        length = max(self.code.reach(rv), buffer.soft.shape[-1])
        words = buffer.passed.new_empty(*buffer.passed.shape, 0)
        if harq is not None and not is_surely_none(buffer.passed):
            words = self._propagation(length).code.encode(buffer.info < 0)
        blocks = Blocks(
            info=buffer.info,
            words=words,
            messages=like.new_empty(*buffer.passed.shape, 0),
            passed=buffer.passed,
            iterations=torch.zeros_like(buffer.passed, dtype=torch.int64),
        )
        inverted = self.code.scrambling(like.device) if scrambling is None else scrambling
        inverted = inverted.expand(like.shape[0], -1, -1)
        return Progress(rv, length, inverted, buffer.soft, buffer.soft, blocks)

    def passed(self, memory: Memory) -> Tensor:
        assert isinstance(memory, Progress)
        return memory.blocks.passed.all(1, keepdim=True)

    def buffer(self, progress: Progress) -> SoftBuffer:
        blocks = progress.blocks
        return SoftBuffer(self.code.segmentation, progress.soft, blocks.info, blocks.passed)

    @outside_graphs
    def forward(
        self,
        llr: Tensor,
        prior: Tensor | None = None,
        *,
        memory: Progress | None = None,
        **learned: Tensor,
    ) -> DecoderOutput | tuple[DecoderOutput, Progress]:
        """Given `memory`, it goes on from that, and returns (output, new memory)."""
        llr = self._checked(llr)
        if memory is None:
            found = self.report(llr, prior, rv=0, harq=None, **learned)
            return DecoderOutput(found.info, found.extrinsic)
        return self._pass(memory, llr, prior, DecoderRequest(learned), locks=True)

    def run_in_layer(
        self, llr: Tensor, prior: Tensor | None, memory: Memory | None, request: DecoderRequest
    ) -> DecoderPass:
        if request.extrinsic or not isinstance(memory, Progress):
            return super().run_in_layer(llr, prior, memory, request)
        output, progress = self._pass(memory, self._checked(llr), prior, request, locks=False)
        return DecoderPass(*output, progress)

    @outside_graphs
    def report(
        self,
        llr: Tensor,
        prior: Tensor | None = None,
        *,
        rv: int = 0,
        harq: SoftBuffer | None = None,
        **learned: Tensor,
    ) -> DecoderReport:
        """Also whether all CRCs hold, [B], and each code block's iterations, [B, C].

        The report's `memory` is the `harq` for the block's next transmission.
        """
        llr = self._checked(llr)
        start = self.begin(llr, rv, harq)
        output, progress = self._pass(start, llr, prior, DecoderRequest(learned), locks=False)
        crc_ok, buffer = self.buffer(progress).verified()
        return DecoderReport(*output, crc_ok, progress.blocks.iterations, buffer)

    def _checked(self, llr: Tensor) -> Tensor:
        llr = checked_llr("llr", llr)
        shape = self.code.layers, self.code.coded_bits
        if llr.dim() != 3 or llr.shape[1:] != shape:
            wanted = f"[B, {shape[0]}, {shape[1]}]"
            raise ValueError(f"llr must be [B, layers, n] = {wanted}, got {list(llr.shape)}")
        return llr

    def _pass(
        self,
        progress: Progress,
        llr: Tensor,
        prior: Tensor | None,
        request: DecoderRequest,
        *,
        locks: bool,
    ) -> tuple[DecoderOutput, Progress]:
        if len(llr) != len(progress.soft):
            raise ValueError(f"memory has {len(progress.soft)} frames, and llr has {len(llr)}")
        segmentation = self.code.segmentation
        if prior is not None:
            prior = broadcast_llr("prior", prior, (len(llr), 1, self.code.info_bits), llr.dtype)
            prior = segmentation.spread(prior[:, 0])
        decoder = self._propagation(progress.length)
        step = BlockPass(self.code, decoder, progress, request.learned, request.extrinsic, locks)
        soft, blocks, extrinsic = step.run(llr, prior)
        if not request.extrinsic:
            extrinsic = llr.new_zeros(()).expand_as(llr)
        output = DecoderOutput(segmentation.payload(blocks.info).unsqueeze(1), extrinsic)
        return output, progress._replace(soft=soft, blocks=blocks)

    def working_values(self, size: FrameSize) -> float:
        blocks = replace(size, users=self.code.segmentation.blocks)
        of_bits = 8 * self.code.layers * self.code.coded_bits
        return self._usual().working_values(blocks) + of_bits

    def extra_repr(self) -> str:
        return f"{self.user}, {self.options}"
