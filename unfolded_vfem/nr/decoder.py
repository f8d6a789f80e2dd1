"""The decoder of a transport block, with its CRCs inside the turbo loop."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..channel.records import map_tensors, only_frames, with_frames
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
from ..coding.ldpc.decoder import BeliefPropagation, Tuning
from ..coding.saturation import certain_input
from ..kernels.checks import checked_llr
from ..kernels.columns import op as columns
from ..kernels.library import flagged_frames, has_values, is_surely_none
from ..kernels.limits import CERTAIN
from ..parts.learnable import Learnable
from .harq import SoftBuffer, checked_buffer
from .pusch import PUSCH
from .transport import buffer_code


class Blocks(NamedTuple):
    """Where the decoding of each code block stands, [B, C, ...]."""

    info: Tensor  # posterior
    extrinsic: Tensor  # over the buffer; certain once it has passed
    messages: Tensor
    passed: Tensor
    iterations: Tensor  # in this transmission


class Progress(NamedTuple):
    """What the decoder keeps between the passes over one transmission."""

    rv: int
    earlier: Tensor  # the soft bits of earlier transmissions, [B, C, n]
    soft: Tensor  # those, and this one's latest
    blocks: Blocks


class _Route(NamedTuple):
    """Between the LLRs of a transmission and the buffers of its code blocks."""

    descrambled: Tensor  # [B, layers n]. They count as at most `certain_input`
    places: Tensor
    backend: str

    def added_to(self, buffers: Tensor) -> Tensor:
        total = columns.spread(
            self.descrambled,
            self.places,
            buffers.flatten(1),
            certain=certain_input(buffers.dtype),
            backend=self.backend,
        )
        return total.view_as(buffers)

    def extrinsic(self, posterior: Tensor) -> Tensor:
        """Of the transmission's bits, from buffers that hold their `posterior`."""
        return columns.collect(
            posterior.flatten(1),
            self.places,
            self.descrambled,
            certain=certain_input(posterior.dtype),
            limit=math.inf,
            backend=self.backend,
        )


class TransportDecoder(Decoder):
    """Differentiable decoding of a user's transport block, by `BeliefPropagation` on its blocks.

    It takes the LLRs [B, layers, n] of `user.code.encode(bits)`. It gives their extrinsics, and the
    posterior `info` [B, 1, payload_bits]. In a receiver, a code block that meets its parity checks
    and its CRC is not decoded again, and its extrinsics are certain from then on.

    Args:
        iterations: in each call.
        options: those of `BeliefPropagation`, such as rule="min-sum". `early_stop` is on.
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
        self._by_length: dict[int, BeliefPropagation] = {}
        self.spanned_streams = user.layers
        self.memory_kind = f"a transport block's, with {self._usual().memory_kind}"

    def _propagation(self, length: int) -> BeliefPropagation:
        """For the buffer's first bits alone, since checks on unsent parity bits say nothing."""
        if length not in self._by_length:
            code = buffer_code(self.code.segmentation, length)
            with torch.inference_mode(False):
                self._by_length[length] = BeliefPropagation(code, **self.options)
        return self._by_length[length]

    def _usual(self) -> BeliefPropagation:
        return self._propagation(self.code.reach(0))

    def learnables(self, iteration: int) -> Sequence[Learnable]:
        return self._usual().learnables(iteration)

    def empty_memory(self, llr: Tensor) -> Progress:
        return self.begin(llr)

    def begin(self, like: Tensor, rv: int = 0, harq: SoftBuffer | None = None) -> Progress:
        """The `memory` before a transmission's first pass, for the frames of a real tensor."""
        buffer = checked_buffer(harq, self.code.segmentation, like)
        length = max(self.code.reach(rv), buffer.soft.shape[-1])
        earlier = pad(buffer.soft, (0, length - buffer.soft.shape[-1]))
        decoder = self._propagation(length)
        known = earlier.new_zeros(()).expand_as(earlier)
        if harq is not None and not is_surely_none(buffer.passed):
            known = _certain_words(decoder, buffer.info).where(buffer.passed.unsqueeze(-1), 0)
        blocks = Blocks(
            info=buffer.info,
            extrinsic=known,
            messages=decoder.empty_memory(earlier),
            passed=buffer.passed,
            iterations=torch.zeros_like(buffer.passed, dtype=torch.int64),
        )
        return Progress(rv, earlier, earlier, blocks)

    def passed(self, memory: Memory) -> Tensor:
        assert isinstance(memory, Progress)
        return memory.blocks.passed.all(1, keepdim=True)

    def buffer(self, progress: Progress) -> SoftBuffer:
        blocks = progress.blocks
        return SoftBuffer(self.code.segmentation, progress.soft, blocks.info, blocks.passed)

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
        """A bit's extrinsic includes what its other copies say, in any transmission."""
        places = self.code.places(progress.rv, progress.earlier.shape[-1], llr.device)
        signs = 1 - 2 * self.code.scrambling(llr.device).to(llr.dtype)
        route = _Route((llr * signs).flatten(1), places, self._usual().backend)
        soft = route.added_to(progress.earlier)
        progress = progress._replace(soft=soft)
        blocks = self._advanced(progress, prior, request, locks=locks)
        if request.extrinsic:
            extrinsic = route.extrinsic(blocks.extrinsic + soft).view(llr.shape) * signs
        else:
            extrinsic = llr.new_zeros(()).expand_as(llr)
        payload = self.code.segmentation.payload(blocks.info)
        output = DecoderOutput(payload.unsqueeze(1), extrinsic)
        return output, progress._replace(blocks=blocks)

    def _advanced(
        self, progress: Progress, prior: Tensor | None, request: DecoderRequest, *, locks: bool
    ) -> Blocks:
        """After decoding those that have not passed. `locks` makes those that do certain."""
        soft = progress.soft
        if prior is not None:
            prior = broadcast_llr("prior", prior, (len(soft), 1, self.code.info_bits), soft.dtype)
            prior = self.code.segmentation.spread(prior[:, 0])
        old, words, priors = map_tensors(lambda x: x.flatten(0, 1), (progress.blocks, soft, prior))
        messages = old.messages if request.extrinsic else None
        rows = flagged_frames(~old.passed)
        if len(rows) == len(words):
            new = self._decoded(words, priors, messages, request.learned, locks=locks)
            new = new._replace(iterations=old.iterations + new.iterations)
        elif len(rows):
            inputs = only_frames((words, priors, messages), rows)
            new = _with_rows(old, self._decoded(*inputs, request.learned, locks=locks), rows)
        else:
            new = old
        if not has_values(words):  # then all were decoded
            new = _unless_passed(old, new)
        return map_tensors(lambda x: x.unflatten(0, soft.shape[:2]), new)

    def _decoded(
        self,
        words: Tensor,
        prior: Tensor | None,
        messages: Tensor | None,
        learned: Mapping[str, Tensor],
        *,
        locks: bool,
    ) -> Blocks:
        """With a row for each code block, and the iterations of this pass alone."""
        decoder = self._propagation(words.shape[-1])
        found = decoder.decode_words(words, prior, messages, Tuning(**learned), reports=True)
        checks_hold, iterations = found.outcome()
        passed = checks_hold
        if not is_surely_none(checks_hold):
            passed = checks_hold & self.code.segmentation.block_holds(found.info)
        extrinsic = found.extrinsic
        if locks and not is_surely_none(passed):
            known = decoder.sent_signs(found) * CERTAIN  # a codeword, since it meets the checks
            extrinsic = extrinsic.lerp(known, passed.unsqueeze(1).to(known.dtype))
        return Blocks(found.info, extrinsic, found.memory, passed, iterations)

    def working_values(self, size: FrameSize) -> float:
        blocks = replace(size, users=self.code.segmentation.blocks)
        of_bits = 8 * self.code.layers * self.code.coded_bits
        return self._usual().working_values(blocks) + of_bits

    def extra_repr(self) -> str:
        return f"{self.user}, {self.options}"


def _certain_words(decoder: BeliefPropagation, info: Tensor) -> Tensor:
    """The LLRs of the words that the decisions of `info` encode to."""
    return (1 - 2 * decoder.code.encode(info < 0).to(info.dtype)) * CERTAIN


def _with_rows(old: Blocks, part: Blocks, rows: Tensor) -> Blocks:
    """With the `part` that was decoded, which is the `rows` of all that had not passed."""
    # A block that has passed never reads its messages again, so it takes a neighbour's.
    sources = ((~old.passed).cumsum(0) - 1).clamp(min=0)
    return Blocks(
        info=with_frames(old.info, part.info, rows),
        extrinsic=with_frames(old.extrinsic, part.extrinsic, rows),
        messages=part.messages.index_select(0, sources),
        passed=with_frames(old.passed, part.passed, rows),
        iterations=old.iterations.index_add(0, rows, part.iterations),
    )


def _unless_passed(old: Blocks, new: Blocks) -> Blocks:
    has_passed = old.passed.unsqueeze(1)
    return new._replace(
        info=old.info.where(has_passed, new.info),
        extrinsic=old.extrinsic.where(has_passed, new.extrinsic),
        passed=old.passed | new.passed,
        iterations=old.iterations.where(old.passed, new.iterations),
    )
