"""One pass over a transport block's code blocks: by a kernel, or in plain torch."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..channel.records import map_tensors, only_frames, where_frames, with_frames
from ..coding.ldpc.decoder import BeliefPropagation, Tuning
from ..coding.ldpc.nr import check_degrees
from ..coding.saturation import SOFTENED, certain_input
from ..kernels.belief.tensor import message_limit
from ..kernels.columns import op as columns
from ..kernels.constants import constant
from ..kernels.library import is_free_to_read, runs_untaped
from ..kernels.limits import CERTAIN, llr_limit
from ..kernels.transport import op as kernel
from ..kernels.transport.op import Blocks, Passed
from .transport import UNSENT_COLUMNS, TransportBlock


class Progress(NamedTuple):
    """What the decoder keeps between the passes over one transmission."""

    rv: int
    length: int  # of the circular buffers' start, which holds all that was ever sent
    inverted: Tensor  # by each frame's scrambling, [B, layers, n]
    earlier: Tensor  # the soft bits of earlier transmissions, [B, C, at most length]
    soft: Tensor  # those, and this one's latest
    blocks: Blocks


class _Decoded(NamedTuple):
    """With a row for each code block."""

    blocks: Blocks
    extrinsic: Tensor  # over the buffer


class BlockPass(NamedTuple):
    """It decodes the blocks that have not passed.

    A bit's extrinsic includes what its other copies say, in any transmission.
    """

    code: TransportBlock
    decoder: BeliefPropagation
    progress: Progress
    learned: Mapping[str, Tensor]
    goes_on: bool  # the extrinsics and the messages are wanted
    locks: bool  # a block's extrinsics are certain as soon as it passes, not from the next pass

    def run(self, llr: Tensor, prior: Tensor | None) -> Passed:
        """From `llr` [B, layers, n], and any `prior` on each block's bits, [B, C, K']."""
        old = self.progress.blocks
        inputs = llr, self.progress.earlier, old.info, old.messages, *self.learned.values()
        backend = self.decoder.backend
        is_fused = prior is None and backend != "triton" and runs_untaped(backend, *inputs)
        return self.fused(llr) if is_fused else self.plain(llr, prior)

    def fused(self, llr: Tensor) -> Passed:
        code, decoder, progress = self.code, self.decoder, self.progress
        tuning = Tuning(**self.learned)
        options = decoder.kernel_options(keeps_messages=self.goes_on, reports=True)
        matching = kernel.Matching(
            code.segmentation.blocks,
            code.layers,
            code.symbols,
            code.label_bits,
            code.bits_per_symbol,
            *code.circle(progress.rv),
            progress.length,
        )
        fillers = decoder.code.filler_columns.shape[0]
        unsent = UNSENT_COLUMNS * decoder.lifting
        softened = SOFTENED * message_limit(llr.dtype, min_sum=options.min_sum)
        decoding = kernel.Decoding(
            columns=kernel.Columns(decoder.code.nodes, decoder.code.info_bits, fillers, unsent),
            edges=decoder.edges,
            knobs=decoder.update_rule(llr, tuning),
            options=options,
            degrees=check_degrees(code.segmentation.base_graph),
            crc=code.segmentation.block_crc,
            limits=kernel.Limits(certain_input(llr.dtype), llr_limit(llr.dtype), softened),
        )
        messages = progress.blocks.messages if self.goes_on else progress.blocks.messages[..., :0]
        old = progress.blocks._replace(messages=decoder.carried(messages, tuning))
        earlier, old = map_tensors(lambda x: _floats_like(x, llr), (progress.earlier, old))
        given = llr, progress.inverted, earlier, old
        return kernel.decode(*given, matching, decoding, locks=self.locks)

    def plain(self, llr: Tensor, prior: Tensor | None) -> Passed:
        progress = self.progress
        places = self.code.places(progress.rv, progress.length, llr.device)
        certain = certain_input(llr.dtype)
        backend = self.decoder.backend
        descrambled = torch.where(progress.inverted, -llr, llr).flatten(1)
        earlier = _filled(progress.earlier, progress.length)
        soft = columns.spread(
            descrambled, places, earlier.flatten(1), certain=certain, backend=backend
        ).view_as(earlier)
        rows = map_tensors(lambda x: x.flatten(0, 1), (progress.blocks, soft, prior))
        new = map_tensors(lambda x: x.unflatten(0, soft.shape[:2]), self._advanced(*rows))
        if not self.goes_on:
            return Passed(soft, new.blocks, llr[..., :0])
        is_certain = (new.blocks if self.locks else progress.blocks).passed.unsqueeze(-1)
        known = torch.where(new.blocks.words, constant(-CERTAIN, llr), constant(CERTAIN, llr))
        posterior = known.where(is_certain, new.extrinsic) + soft
        extrinsic = columns.collect(
            posterior.flatten(1),
            places,
            descrambled,
            certain=certain,
            limit=math.inf,
            backend=backend,
        ).view(llr.shape)
        return Passed(soft, new.blocks, torch.where(progress.inverted, -extrinsic, extrinsic))

    def _advanced(self, old: Blocks, soft: Tensor, prior: Tensor | None) -> _Decoded:
        """With a row for each block."""
        if not is_free_to_read(soft):  # to decode them all is quicker than to wait
            new = self._decoded(old, soft, prior)
            kept = where_frames(old.passed, _shaped_like(old, new.blocks), new.blocks)
            return new._replace(blocks=kept)
        if not old.passed.any():
            return self._decoded(old, soft, prior)
        rows = (~old.passed).nonzero()[:, 0]
        part = self._decoded(*only_frames((old, soft, prior), rows))
        whole = _Decoded(_shaped_like(old, part.blocks), torch.zeros_like(soft))
        return with_frames(whole, part, rows)

    def _decoded(self, old: Blocks, soft: Tensor, prior: Tensor | None) -> _Decoded:
        messages = old.messages if self.goes_on else None
        tuning = Tuning(**self.learned)
        found = self.decoder.decode_words(soft, prior, messages, tuning, reports=True)
        checks_hold, iterations = found.outcome()
        blocks = Blocks(
            info=found.info,
            words=self.decoder.sent_signs(found) < 0,
            messages=found.memory,
            passed=checks_hold & self.code.segmentation.block_holds(found.info),
            iterations=old.iterations + iterations,
        )
        return _Decoded(blocks, found.extrinsic)


def _floats_like(values: Tensor, like: Tensor) -> Tensor:
    return values.to(like.dtype) if values.is_floating_point() else values


def _filled(values: Tensor, length: int) -> Tensor:
    """Their last axis, with zeros or cut short."""
    return values if values.shape[-1] == length else pad(values, (0, length - values.shape[-1]))


def _shaped_like(old: Blocks, new: Blocks) -> Blocks:
    words = _filled(old.words, new.words.shape[-1])
    return old._replace(words=words, messages=_filled(old.messages, new.messages.shape[-1]))
