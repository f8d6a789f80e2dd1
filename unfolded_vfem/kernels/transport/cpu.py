"""Descrambling, rate matching, belief propagation and the CRC, on one code block at a time.

A block then stays in the cache from its LLRs to its extrinsics. A `row` is one block of one frame.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..belief import cpu as belief
from ..crc.cpu import Register, steps_of
from ..limits import CERTAIN, KNOWN, LARGEST_INPUT, UNDECIDED
from ..simd.functions import times_sign
from ..simd.jit import Fixed, Kernel, in_threads
from ..simd.lanes import WIDTH, Lanes, select, within
from ..simd.lines import Bundle, Lines, lines_of, pieces
from ..simd.memory import Pointer, allocated, scratch, scratch_integers
from ..simd.trace import Cell, Index, Int, Mask, as_int, choose, least, loop, repeat, when
from .matching import Matcher, Transmission
from .op import Blocks, Columns, Decoding, Limits, Matching, Passed


class _Buffers(NamedTuple):
    """`Blocks` with their soft bits, as the kernel's argument."""

    soft: Lines
    info: Lines
    words: Lines
    messages: Lines
    passed: Any
    iterations: Any


class _Job(NamedTuple):
    decoding: belief.Job
    sent: Transmission
    matching: Matching
    columns: Columns
    limits: Limits
    crc_steps: Any
    locks: Any  # one if a block is certain as soon as it passes
    old: _Buffers
    new: _Buffers


def _copy(source: Lines, target: Lines, row: Int) -> None:
    """With zeros after a shorter source."""
    for first, count in pieces(source.length):
        target.row(row).store(first, source.row(row).load(first, count))
    _fill(target.row(row) + source.length, target.length - source.length, 0.0)


def _fill(target: Pointer, length: Index, value: Any) -> None:
    for first, count in pieces(length):
        target.store(first, target.kind.of_width(count)(value))


class _Pass:
    """The rows that have yet to pass wait in a `queue`, until they fill the decoder's vectors."""

    def __init__(self, job: _Job) -> None:
        self.job = job
        self.decoder = decoder = belief.Decoder(job.decoding)
        self.kind = kind = decoder.kind
        self.matcher = Matcher(job.sent, job.matching, job.limits.of_inputs)
        self.lanes = lanes = job.decoding.graph.frames
        self.queue = scratch_integers(lanes)
        self.in_order = scratch_integers(lanes)
        nodes = job.columns.nodes
        self.nodes = Lines(scratch(decoder.layout.node_vectors, kind).scalars, nodes, nodes)
        self.posterior = scratch(job.matching.length // WIDTH + 1, kind).scalars
        self.ceilings = scratch(1, kind).scalars  # of each lane's finite inputs
        self.status = scratch(2, kind).scalars

    def _sent(self) -> Iterator[tuple[Int, Int, int]]:
        """(first, its node, count) over the buffer."""
        columns = self.job.columns
        length = self.job.matching.length
        before_fillers = least(length, columns.info_bits - columns.unsent)
        for is_after in loop(0, 2):
            start = is_after * before_fillers
            stop = choose(is_after > 0, length, before_fillers)
            shift = columns.unsent + is_after * columns.fillers
            for first, count in pieces(stop - start):
                yield start + first, start + first + shift, count

    def _given(self, lane: Int, first: Int, count: int) -> tuple[Lanes, Lanes]:
        """The soft bits, and what the decoder gets of them."""
        soft = self.job.new.soft.row(self.queue[lane]).load(first, count)
        softened = select(abs(soft) < KNOWN, within(soft, self.ceilings[lane]), soft)
        return soft, within(softened, self.job.limits.of_inputs)

    def _decode(self) -> None:
        job = self.job
        decoder = self.decoder
        for lane in loop(0, self.lanes):
            nodes = self.nodes.row(lane)
            _fill(nodes, job.columns.nodes, 0.0)
            _fill(nodes + job.columns.info_bits, job.columns.fillers, job.limits.of_inputs)
            for first, node, count in self._sent():
                nodes.store(node, self._given(lane, first, count)[1])
        own_rows = Bundle(self.in_order, self.lanes)
        decoder.layout.move(own_rows, decoder.channel, self.nodes, inward=True)
        decoder.begin_with(Bundle(self.queue, self.lanes))
        decoder.run()
        decoder.report(self.status)
        decoder.write_total(own_rows, self.nodes)

    def _is_stuck(self, lane: Int) -> Mask:
        """As in coding/saturation.py."""
        saturation = self.job.decoding.limit
        found = Cell(0)
        for first, node, count in self._sent():
            soft, given = self._given(lane, first, count)
            extrinsic = self.nodes.row(lane).load(node, count) - given
            opposition = -times_sign(within(extrinsic, self.job.limits.of_outputs), soft)
            size = abs(soft)
            loses = (2 * opposition > saturation) & ~(size < opposition)
            found.value += (loses & (size > saturation) & (size < KNOWN)).bits()
        return found.value > 0

    def decode_queue(self, waiting: Int) -> None:
        for lane in loop(0, self.lanes):
            self.in_order[lane] = lane
            self.queue[lane] = self.queue[least(lane, waiting - 1)]
        self.ceilings.store(0, self.kind(LARGEST_INPUT))
        tries = Cell(1)
        for attempt in loop(0, 2, as_long_as=lambda: tries.value > 0):
            self._decode()
            tries.value = 0
            for lane in loop(0, choose(attempt > 0, 0, self.lanes)):
                with when(self._is_stuck(lane)):
                    self.ceilings[lane] = self.job.limits.softened
                    tries.value = 1
        decoder = self.decoder
        decoder.layout.move(decoder.bundle, decoder.messages, self.job.new.messages, inward=False)

    def _passes(self, lane: Int, info: Pointer) -> Mask:
        """Write its `info`, and judge it."""
        job = self.job
        undecided = Cell(0)
        for first, count in pieces(job.columns.info_bits):
            llr = within(self.nodes.row(lane).load(first, count), job.limits.of_outputs)
            info.store(first, llr)
            undecided.value += (~(abs(llr) > UNDECIDED)).bits()
        meets_checks = (self.status.load(lane, 1) > 0).any()
        register = Register(job.crc_steps)
        register.take(info, choose(meets_checks, job.columns.info_bits, 0))
        return meets_checks & undecided.value.equals(0) & register.is_clear()

    def finish(self, lane: Int) -> None:
        """After `decode_queue`."""
        job = self.job
        row = self.queue[lane]
        passed = choose(self._passes(lane, job.new.info.row(row)), 1, 0)
        job.new.passed[row] = passed
        iterations = self.status.load(WIDTH + lane, 1).as_integer()
        job.new.iterations[row] = job.old.iterations[row] + iterations
        with when(job.new.words.length > 0):
            for first, node, count in self._sent():
                total = self.nodes.row(lane).load(node, count)
                job.new.words.row(row).store_flags(first, total < 0)
                soft, given = self._given(lane, first, count)
                self.posterior.store(first, within(total - given, job.limits.of_outputs) + soft)
        self.answer(row, is_certain=passed * job.locks > 0)

    def keep(self, row: Int) -> None:
        """One that had passed before."""
        old, new = self.job.old, self.job.new
        _copy(old.info, new.info, row)
        for first, count in pieces(new.words.length):
            new.words.row(row).store_flags(first, old.words.row(row).load_flags(first, count))
        _fill(new.messages.row(row), new.messages.length, 0.0)
        new.passed[row] = 1
        new.iterations[row] = old.iterations[row]
        self.answer(row, is_certain=as_int(1) > 0)

    def answer(self, row: Int, *, is_certain: Mask) -> None:
        new = self.job.new
        with when(self.job.sent.extrinsic.length > 0):
            for first, count in pieces(choose(is_certain, new.soft.length, 0)):
                soft = new.soft.row(row).load(first, count)
                is_one = new.words.row(row).load_flags(first, count)
                self.posterior.store(first, select(is_one, soft - CERTAIN, soft + CERTAIN))
            self.matcher.answer(self.posterior, row)


@Kernel
def _decode(job: _Job, start: Int, stop: Int) -> None:
    work = _Pass(job)
    allocated()
    row = Cell(start)
    waiting = Cell(0)
    for _ in repeat(lambda: row.value < stop):
        waiting.value = 0
        for _ in repeat(lambda: (row.value < stop) & (waiting.value < work.lanes)):
            _copy(job.old.soft, job.new.soft, row.value)
            work.matcher.add_to(job.new.soft.row(row.value), row.value)
            has_passed = job.old.passed[row.value] > 0
            with when(has_passed):
                work.keep(row.value)
            work.queue[waiting.value] = row.value
            waiting.value += choose(has_passed, 0, 1)
            row.value += 1
        with when(waiting.value > 0):
            work.decode_queue(waiting.value)
            for lane in loop(0, waiting.value):
                work.finish(lane)


def _rows(values: Tensor) -> Lines:
    return lines_of(values.flatten(0, 1))


def _buffers(soft: Tensor, blocks: Blocks) -> _Buffers:
    info, words, messages, passed, iterations = blocks
    lines = _rows(soft), _rows(info), _rows(words), _rows(messages)
    return _Buffers(*lines, passed.contiguous(), iterations.contiguous())


def decode(
    llr: Tensor,
    inverted: Tensor,
    earlier: Tensor,
    old: Blocks,
    matching: Matching,
    decoding: Decoding,
    *,
    locks: bool,
) -> Passed:
    """Unless the options keep the messages, it gives no extrinsics and no words either."""
    options = decoding.options
    shape = old.passed.shape
    goes_on = options.keeps_messages
    soft = llr.new_empty(*shape, matching.length)
    new = Blocks(
        info=llr.new_empty(old.info.shape),
        words=llr.new_empty(*shape, goes_on * matching.length, dtype=torch.bool),
        messages=llr.new_empty(*shape, goes_on * decoding.edges.shape[1] * options.lifting),
        passed=old.passed.new_empty(shape),
        iterations=old.iterations.new_empty(shape),
    )
    extrinsic = llr.new_empty(*llr.shape[:2], goes_on * llr.shape[2])
    before, after = _buffers(earlier, old), _buffers(soft, new)
    tensors = (
        after.soft.data,
        before.messages.data,
        decoding.knobs,
        llr.new_empty(0),
        decoding.edges,
    )
    propagation = belief.job_of(tensors, decoding.columns.nodes, options)
    if propagation.graph.unrolled:
        graph = propagation.graph._replace(unrolled=[*map(Fixed, decoding.degrees)])
        propagation = propagation._replace(graph=graph)
    job = _Job(
        decoding=propagation,
        sent=Transmission(_rows(llr), _rows(inverted), _rows(extrinsic)),
        matching=matching,
        columns=decoding.columns,
        limits=decoding.limits,
        crc_steps=steps_of(decoding.crc),
        locks=int(locks),
        old=before,
        new=after,
    )
    rows = shape.numel()
    work = belief.work_of(rows, decoding.edges, options)
    in_threads(partial(_decode, job), rows, propagation.graph.frames, work)
    return Passed(soft, new, extrinsic)
