"""The analytic backward pass of belief propagation.

It decodes a bundle of frames again, keeping each check's inputs, and then takes the iterations
back. So only one bundle's history is held at a time.
"""

import math
from typing import Any

from torch import Tensor

from ...support.limits import MAX_ELEMENTS
from ..limits import OFFSET_STEP
from ..simd.functions import times_sign
from ..simd.jit import Kernel
from ..simd.lanes import WIDTH, Lanes, fma, minimum, select
from ..simd.lines import lines_of
from ..simd.memory import allocated, scratch
from ..simd.trace import Cell, Int, loop
from .cpu import Decoder, Job, launch
from .layout import Check, Nodes
from .tensor import Options


class _Reverser:
    """Holds gradients where the decoder holds values: in its `total`, `next` and `messages`."""

    def __init__(self, decoder: Decoder) -> None:
        self.decoder = decoder
        self.layout = decoder.layout
        self.job = decoder.job
        self.history = 2 * self.layout.edge_vectors + 1  # of one iteration: t, old, and `active`
        self.tape = scratch(self.job.iterations * self.history, decoder.kind)
        self.weight_count = self.job.iterations * self.layout.edge_vectors
        self.weights = scratch(0 if decoder.weights is None else self.weight_count, decoder.kind)

    def recorder(self, iteration: Int) -> Any:
        tape = self.tape + iteration * self.history
        tape[self.history - 1] = self.decoder.active.value

        def record(index: Int, t: Lanes, old: Lanes) -> None:
            tape[2 * index] = t
            tape[2 * index + 1] = old

        return record

    def _take_back(self, check: Check, iteration: Int) -> None:
        tape = self.tape + iteration * self.history
        decoder = self.decoder
        layout = self.layout
        rule = self.decoder.rule
        inputs = decoder.inputs
        messages = decoder.messages
        is_active = tape[self.history - 1] > 0
        rule.begin()
        for edge in check.rising():
            inputs[edge] = tape[2 * layout.message(check, edge)]
            rule.take(edge, inputs[edge])
        rule.begin_pulling(inputs, check.rising())
        for edge in check.falling():
            index = layout.message(check, edge)
            size, sign = rule.give(edge, inputs[edge])
            given = messages[index] + decoder.next.scalars.load(layout.node(check, edge))
            live = select(is_active, given, 0)
            shrunk = decoder.shrunk(size, sign)
            to_new = live * (1 - decoder.damping)
            gain = decoder.gain(iteration, index)
            to_raw = select(size < decoder.offset, 0, to_new * gain)
            to_offset = times_sign(-to_raw, sign) * minimum(size * (1 / OFFSET_STEP), 1)
            to_damping = live * fma(-shrunk, gain, tape[2 * index + 1])
            to_scale = to_new * shrunk
            if decoder.weights is not None:
                place = iteration * layout.edge_vectors + index
                self.weights[place] = to_scale * decoder.scale
                to_scale = to_scale * decoder.weights[place]
            for total, share in zip(self.knobs, (to_scale, to_offset, to_damping), strict=True):
                total.value += share
            messages[index] = select(is_active, given * decoder.damping, given)
            rule.pull(edge, inputs[edge], select(size < self.job.limit, to_raw, 0))
        for edge in check.rising():
            place = layout.node(check, edge)
            index = layout.message(check, edge)
            to_input = rule.gradient(edge, inputs[edge])
            if self.job.layered:
                to_input += decoder.total.scalars.load(place)
                decoder.total.scalars.store(place, to_input)
            else:
                decoder.total.add(place, to_input)
            messages[index] -= to_input

    def _add_to_channel(self, nodes: Nodes) -> None:
        for own, plain in nodes.places():
            self.decoder.channel[plain] += nodes.values[own]

    def run(self, iterations: Int, given: Any) -> None:
        decoder = self.decoder
        layout = self.layout
        self.knobs = [Cell(decoder.kind(0)) for _ in range(3)]
        if decoder.weights is not None:  # early stopping leaves some iterations out
            self.weights.fill(loop(0, self.weight_count), 0)
        layout.move(decoder.bundle, decoder.channel, given[0], inward=True)
        decoder.total.fill(decoder.channel)
        decoder.channel.fill(loop(0, layout.node_vectors), 0)
        decoder.messages.fill(loop(0, layout.edge_vectors), 0)
        layout.move(decoder.bundle, decoder.messages, given[1], inward=True)
        for iteration in loop(iterations - 1, -1, -1):
            if not self.job.layered:
                self._add_to_channel(decoder.total)
                decoder.next.copy(decoder.total)
                decoder.total.fill(None)
            for row in layout.rows(backwards=True):
                for check in layout.hot_checks(row):
                    self._take_back(check, iteration)
                decoder.total.mend(row)
        self._add_to_channel(decoder.total)
        for row in layout.rows(as_long_as=lambda: self.job.memory.length > 0):
            for check in layout.checks(row):
                for edge in check.rising():
                    decoder.messages[layout.message(check, edge)] += decoder.total.scalars.load(
                        layout.node(check, edge)
                    )


@Kernel
def _differentiate(job: Job, given: Any, results: Any, start: Int, stop: Int) -> None:
    decoder = Decoder(job)
    reverser = _Reverser(decoder)
    knobs = scratch(3, decoder.kind)
    allocated()
    decoder.read_weights()
    for at in loop(start, stop, job.graph.frames):
        decoder.begin(at)
        reverser.run(decoder.run(reverser.recorder), given)
        for index, total in enumerate(reverser.knobs):
            knobs[index] = total.value
        found = decoder.channel, decoder.messages, knobs, reverser.weights
        for values, lines in zip(found, results, strict=True):
            decoder.layout.move(decoder.bundle, values, lines, inward=False)


def backward(*arguments: Any) -> tuple[Tensor, ...]:
    channel, memory, _, weights, edges = arguments[:5]
    options = Options._make(arguments[7:])
    lanes = math.gcd(options.lifting, WIDTH)  # of one frame
    history = 2 * edges.shape[1] * options.lifting * WIDTH // lanes * options.iterations
    if history > MAX_ELEMENTS:
        raise ValueError(
            f"the gradient would keep {history} values; the limit is {MAX_ELEMENTS}. "
            "Use fewer iterations"
        )
    to_channel = channel.new_empty(channel.shape)
    to_memory = channel.new_empty(memory.shape)
    to_knobs = channel.new_empty(len(channel), 3, lanes)
    to_weights = channel.new_empty(len(channel), len(weights), edges.shape[1] * options.lifting)
    given = [*map(lines_of, arguments[5:7])]
    results = [*map(lines_of, (to_channel, to_memory, to_knobs, to_weights))]
    launch(_differentiate, arguments[:5], options, given, results)
    return to_channel, to_memory, to_knobs.sum((0, 2)), to_weights.sum(0).sum_to_size(weights.shape)
