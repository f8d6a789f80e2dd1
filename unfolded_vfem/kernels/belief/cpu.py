"""The belief-propagation kernel. tensor.py has the equations."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor

from ..simd.functions import blend, times_sign
from ..simd.jit import Kernel, in_threads
from ..simd.lanes import WIDTH, Lanes, fma, maximum, select, shuffle
from ..simd.lines import Bundle, Lines, filled_rows, lines_of
from ..simd.memory import Pointer, allocated, scratch
from ..simd.trace import Cell, Int, loop, repeat, when
from .layout import Check, Graph, Layout, Nodes, frames_in_a_vector, graph_of
from .rules import MinSum, SumProduct
from .tensor import Options, message_limit

_LONG_CHECK = 24
_UNROLLED_WORK = 5_000_000  # a smaller job should not wait for a kernel of its own
Recorder = Callable[[Int, Lanes, Lanes], None]


class Job(NamedTuple):
    graph: Graph
    channel: Any
    memory: Any  # of length zero for none
    knobs: Any
    weights: Any  # None for none; else one row for all frames, with each iteration's messages
    chosen: Any
    iterations: Any
    limit: Any
    min_sum: bool
    layered: bool
    early_stop: bool
    normalises: bool
    is_damped: bool


class Decoder:
    """The state of a bundle of frames."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self.kind = job.channel.data.kind
        self.layout = layout = Layout(job.graph, self.kind)
        self.channel = scratch(layout.node_vectors, self.kind)
        self.messages = scratch(layout.edge_vectors, self.kind)
        self.total = Nodes(layout)
        self.next = self.total if job.layered else Nodes(layout)
        self.inputs = layout.by_edge()
        rule: Any = MinSum if job.min_sum else partial(SumProduct, normalises=job.normalises)
        self.rule = rule(layout, job.limit)
        self.scale, self.offset, self.damping = (self.kind(job.knobs[i]) for i in range(3))
        self.weights = None
        if job.weights is not None:
            self.weights = scratch(job.iterations * layout.edge_vectors, self.kind)

    def read_weights(self) -> None:
        if self.weights is not None:
            bundle = Bundle(self.job.chosen, self.job.graph.frames)
            self.layout.move(bundle, self.weights, self.job.weights, inward=True)

    def gain(self, iteration: Int, message: Int) -> Lanes:
        """The scale, times any weight."""
        if self.weights is None:
            return self.scale
        return self.scale * self.weights[iteration * self.layout.edge_vectors + message]

    def begin(self, at: Int) -> None:
        bundle = Bundle(self.job.chosen + at, self.job.graph.frames)
        self.layout.move(bundle, self.channel, self.job.channel, inward=True)
        self.begin_with(bundle)

    def begin_with(self, bundle: Bundle) -> None:
        """For the frames whose `channel` is in place."""
        layout = self.layout
        self.bundle = bundle
        self.active = Cell(self.kind(1))
        self.iterations = Cell(self.kind(0))  # of each lane's frame
        self.total.fill(self.channel)
        with when(self.job.memory.length < 1):
            self.messages.fill(loop(0, layout.edge_vectors), 0)
        with when(self.job.memory.length > 0):
            layout.move(bundle, self.messages, self.job.memory, inward=True)
            for row in layout.rows():
                for check in layout.checks(row):
                    for edge in check.rising():
                        message = self.messages[layout.message(check, edge)]
                        self.total.add(layout.node(check, edge), message)
                self.total.mend(row)

    def shrunk(self, size: Lanes, sign: Lanes) -> Lanes:
        return times_sign(maximum(size - self.offset, 0), sign)

    def _update(self, check: Check, iteration: Int, record: Recorder | None) -> None:
        layout = self.layout
        rule = self.rule
        rule.begin()
        for edge in check.rising():
            place = layout.node(check, edge)
            self.inputs[edge] = t = (
                self.total.scalars.load(place) - self.messages[layout.message(check, edge)]
            )
            rule.take(edge, t)
        for edge in check.falling():
            place = layout.node(check, edge)
            index = layout.message(check, edge)
            t = self.inputs[edge]
            old = self.messages[index]
            new = self.shrunk(*rule.give(edge, t)) * self.gain(iteration, index)
            if record is not None:
                record(index, t, old)
            new = fma(old - new, self.damping, new) if self.job.is_damped else new
            new = self._unless_stopped(new, old)
            self.messages[index] = new
            if self.job.layered:
                total = self._unless_stopped(t + new, self.total.scalars.load(place))
                self.total.scalars.store(place, total)
            else:
                self.next.add(place, new)

    def _unless_stopped(self, new: Lanes, old: Lanes) -> Lanes:
        """A frame that has the vectors to itself leaves the loop instead."""
        may_have_stopped = self.job.early_stop and self.job.graph.frames > 1
        return blend(self.active.value, new, old) if may_have_stopped else new

    def iterate(self, iteration: Int, record: Recorder | None) -> None:
        """`record(message's index, its check's input, the old message)` sees every edge."""
        if not self.job.layered:
            self.next.fill(self.channel)
        for row in self.layout.rows():
            for check in self.layout.hot_checks(row):
                self._update(check, iteration, record)
            self.next.mend(row)
        if not self.job.layered:
            self.total.copy(self.next)
        if self.job.early_stop:
            self.active.value = self._unsatisfied()

    def _unsatisfied(self) -> Lanes:
        """One in all the lanes of a frame that fails a check. It looks only until all have."""
        failed = Cell(self.kind(0))
        for row in self.layout.rows(as_long_as=lambda: (failed.value < 1).any()):
            for check in self.layout.hot_checks(row):
                is_odd = Cell(self.kind(1) < 0)
                for edge in check.rising():
                    is_odd.value ^= self.total.scalars.load(self.layout.node(check, edge)) < 0
                failed.value = select(is_odd.value, 1, failed.value)
            failed.value = self._largest_of_frame(failed.value)
        return failed.value

    def _largest_of_frame(self, lanes: Lanes) -> Lanes:
        distance = self.job.graph.frames
        while distance < WIDTH:
            partners = shuffle(lanes.value, lanes.value, [lane ^ distance for lane in range(WIDTH)])
            lanes = maximum(lanes, lanes.like(partners))
            distance = 2 * distance
        return lanes

    def run(self, before_each: Callable[[Int], Any] = lambda _: None) -> Int:
        """Returns the iterations run. `before_each(iteration)` gives `iterate` its argument."""
        done = Cell(0)
        for _ in repeat(lambda: (done.value < self.job.iterations) & (self.active.value > 0).any()):
            self.iterations.value += self.active.value
            self.iterate(done.value, before_each(done.value))
            done.value += 1
        return done.value

    def report(self, status: Pointer) -> None:
        """Two vectors: whether each lane's frame meets every check, and its iterations."""
        failed = self.active.value if self.job.early_stop else self._unsatisfied()
        status.store(0, self.kind(1) - failed)
        status.store(WIDTH, self.iterations.value)

    def write_total(self, bundle: Bundle, lines: Lines) -> None:
        """It passes through `channel`."""
        for own, plain in self.total.places():
            self.channel[plain] = self.total.values[own]
        self.layout.move(bundle, self.channel, lines, inward=False)


@Kernel
def _decode(job: Job, total: Any, messages: Any, status: Any, start: Int, stop: Int) -> None:
    decoder = Decoder(job)
    allocated()
    decoder.read_weights()
    for at in loop(start, stop, job.graph.frames):
        decoder.begin(at)
        decoder.run()
        if status is not None:
            decoder.report(status + at // job.graph.frames * 2 * WIDTH)
        decoder.write_total(decoder.bundle, total)
        decoder.layout.move(decoder.bundle, decoder.messages, messages, inward=False)


def _for_all_frames(weights: Tensor, iterations: int, messages: int) -> Lines | None:
    if not len(weights):
        return None
    every = weights.expand(iterations, messages).contiguous()
    return Lines(every, 0, every.numel())


def work_of(frames: int, edges: Tensor, options: Options) -> int:
    return 10 * frames * edges.shape[1] * options.lifting * options.iterations


def job_of(tensors: Sequence[Tensor], nodes: int, options: Options) -> Job:
    channel, memory, knobs, weights, edges = tensors
    frames = channel.shape[0]
    is_large = work_of(frames, edges, options) >= _UNROLLED_WORK
    graph = graph_of(edges, nodes, options, is_large=is_large)
    if memory.shape[1] not in (0, graph.edges * options.lifting):
        raise ValueError(
            f"the memory must hold {graph.edges * options.lifting} messages, got {memory.shape[1]}"
        )
    return Job(
        graph=graph,
        channel=lines_of(channel),
        memory=lines_of(memory),
        knobs=knobs.contiguous(),
        weights=_for_all_frames(weights, options.iterations, graph.edges * options.lifting),
        chosen=filled_rows(frames, graph.frames),
        iterations=options.iterations,
        limit=message_limit(channel.dtype, min_sum=options.min_sum),
        min_sum=options.min_sum,
        layered=options.layered,
        early_stop=options.early_stop,
        normalises=graph.degree > _LONG_CHECK and not options.min_sum,
        is_damped=knobs.tolist()[2] != 0,
    )


def launch(kernel: Kernel, tensors: Sequence[Tensor], options: Options, *arguments: Any) -> None:
    frames, nodes = tensors[0].shape
    job = job_of(tensors, nodes, options)
    work = work_of(frames, tensors[4], options)
    in_threads(partial(kernel, job, *arguments), len(job.chosen), job.graph.frames, work)


def forward(*arguments: Any) -> tuple[Tensor, Tensor, Tensor]:
    options = Options._make(arguments[5:])
    channel = arguments[0]
    frames = len(channel)
    kept = arguments[4].shape[1] * options.lifting if options.keeps_messages else 0
    total = channel.new_empty(channel.shape)
    messages = channel.new_empty(frames, kept)
    bundled = frames_in_a_vector(options.lifting)
    status = channel.new_empty(-(-frames // bundled), 2, WIDTH) if options.reports else None
    results = lines_of(total), lines_of(messages), status
    launch(_decode, arguments[:5], options, *results)
    if status is None:
        return total, messages, channel.new_empty(frames, 0)
    return total, messages, status[..., :bundled].mT.flatten(0, 1)[:frames].contiguous()
