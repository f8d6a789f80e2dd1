"""Belief propagation."""

from collections.abc import Sequence
from functools import lru_cache, partial
from itertools import chain
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ...channel.records import map_tensors
from ...channel.size import FrameSize
from ...kernels.belief import op as belief
from ...kernels.belief.tensor import message_limit
from ...kernels.checks import checked_llr, warn_of_hard_bits
from ...kernels.columns import op as columns
from ...kernels.constants import constant, placed
from ...kernels.library import checked_backend, has_kernels, is_free_to_read
from ...kernels.limits import llr_limit
from ...parts.base import Use
from ...parts.learnable import Learnable, factor, fraction
from ...support.limits import MAX_ITERATIONS
from ...support.messages import count_within, one_of
from ..base import Decoder, DecoderOutput, DecoderReport, prior_rows
from ..saturation import Words, certain_input, with_second_try
from .code import LDPCCode
from .matrix import BlockMatrix

CHECK_SCALE = factor("check_scale", "decoder")
CHECK_OFFSET = Learnable("check_offset", -1, 1, start=0, group="decoder")
CHECK_DAMPING = fraction("check_damping", "decoder")
CARRY = Learnable("carry", 0, 1, start=1, group="decoder")


class Tuning(NamedTuple):
    """The learnable values of one call."""

    check_scale: Tensor | float = 1.0
    check_offset: Tensor | float = 0.0
    check_damping: Tensor | float = 0.0
    carry: Tensor | float = 1.0


def _groups(rows: Sequence[Sequence[int]], lifting: int, *, layered: bool) -> list[int]:
    """(rows, degree) of the runs of rows that may be updated at once."""
    groups: list[int] = []
    touched: set[int] = set()
    for row in rows:
        columns = {entry // lifting for entry in row}
        if not groups or groups[-1] != len(row) or (layered and touched & columns):
            groups += [0, len(row)]
            touched.clear()
        groups[-2] += 1
        touched |= columns
    return groups


class _Graph(NamedTuple):
    """As kernels/belief takes it."""

    edges: np.ndarray
    groups: tuple[int, ...]
    order: int  # a hash of the checks, in the order in which they are updated


@lru_cache(maxsize=64)
def _graph_of(matrix: BlockMatrix, *, layered: bool) -> _Graph:
    rows = matrix.rows if layered else sorted(matrix.rows, key=len)
    entries = np.fromiter(chain.from_iterable(rows), np.int64)
    edges = np.stack(np.divmod(entries, matrix.lifting))
    groups = _groups(rows, matrix.lifting, layered=layered)
    return _Graph(edges, tuple(groups), hash(tuple(rows)))


def _spoiled_by_nan(found: Words, given: Tensor, prior: Tensor) -> Words:
    """For input that could not be checked. The rules would take a NaN for an erasure."""
    inputs = torch.cat([given, prior], 1) if prior.shape[1] else given
    has_nan = inputs.isnan().any(1, keepdim=True)
    return found._replace(
        info=found.info.masked_fill(has_nan, torch.nan),
        extrinsic=found.extrinsic.masked_fill(has_nan, torch.nan),
        status=None if found.status is None else found.status.masked_fill(has_nan, 0),
    )


class BeliefPropagation(Decoder):
    """Differentiable decoding of an `LDPCCode`. A check tells each of its bits

        r = 2 atanh(prod tanh(t / 2))  or  prod sign(t) min |t|,    over its other bits' messages t,
        new = weight scale sign(r) max(|r| - offset, 0),
        message = (1 - damping) new + damping old.

    `info` [..., k] is the posterior, and `extrinsic` [..., n] the posterior less the input. Inputs
    may be infinite; outputs saturate at +-300 in float32 and +-1e6 in float64. A word in which
    the checks cannot outweigh a large wrong input is decoded again with smaller inputs.

    Args:
        rule: "sum-product" or "min-sum". The second does best with a `scale` near 0.8, or an
            `offset` near 0.4.
        schedule: "layered" uses each check's messages at once, and needs about half the iterations
            of "flooding".
        carry: in a receiver, the share of the messages that a pass takes over from the last.
        early_stop: stop on a frame when its decisions meet every check.
        weights: for neural belief propagation, a trainable weight for each "iteration", or for each
            "edge" in each iteration. They are the parameter `message_weights`, [iterations, 1 or
            the ones of H], and start at one, where the decoder is the plain one.
        backend: "tensor", "cpu" or "triton" for a compiled kernel, or "auto" for the device's
            own.

    Examples:
        >>> import torch, unfolded_vfem as vfem
        >>> decoder = vfem.BeliefPropagation(vfem.LDPCCode([[1, 1, 1]]), 1, "min-sum")
        >>> decoder(torch.tensor([2.0, -3.0, 1.0])).extrinsic
        tensor([-1.,  1., -2.])
    """

    edges: Tensor

    def __init__(
        self,
        code: LDPCCode,
        iterations: int = 20,
        rule: str = "sum-product",
        schedule: str = "layered",
        *,
        scale: float = 1.0,
        offset: float = 0.0,
        damping: float = 0.0,
        carry: float = 1.0,
        early_stop: bool = False,
        weights: str | None = None,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        if not isinstance(code, LDPCCode):
            raise TypeError(f"BeliefPropagation decodes an LDPCCode, got {type(code).__name__}")
        if not (
            0 < scale < torch.inf
            and 0 <= offset < torch.inf
            and 0 <= damping < 1
            and 0 <= carry <= 1
        ):
            raise ValueError(
                "scale must be positive, offset 0 or more, damping in [0, 1), and carry in [0, 1]"
            )
        self.code = code
        self.iterations = count_within("iterations", iterations, 1, MAX_ITERATIONS)
        self.rule = one_of("rule", rule, ("sum-product", "min-sum"))
        self.schedule = one_of("schedule", schedule, ("layered", "flooding"))
        self.scale = scale
        self.offset = offset
        self.damping = damping
        self.carry = carry
        self.early_stop = early_stop
        self.backend = checked_backend(backend, belief.BACKENDS)
        self.lifting = code.blocks.lifting
        graph = _graph_of(code.blocks, layered=schedule == "layered")
        self.groups = list(graph.groups)
        self.memory_kind = f"the checks' messages, in the order {graph.order}"
        self.register_buffer("edges", torch.tensor(graph.edges), persistent=False)
        self.weights = weights
        self.message_weights = None
        if weights is not None:
            widths = {"iteration": 1, "edge": self.edges.shape[1] * self.lifting}
            width = widths[one_of("weights", weights, widths)]
            self.message_weights = nn.Parameter(torch.ones(self.iterations, width))

    def empty_memory(self, llr: Tensor) -> Tensor:
        """What `forward` takes as `memory` before the first pass."""
        return llr.new_empty(*llr.shape[:-1], 0)

    def revisions(self, use: Use) -> list[str]:
        return [] if use.has_true_llrs else ["retries_stuck_words"]

    def learnables(self, iteration: int) -> list[Learnable]:
        learnables = [CHECK_SCALE, CHECK_OFFSET, CHECK_DAMPING]
        if iteration > 0 and self.carry > 0:
            learnables.append(CARRY)
        return learnables

    def forward(
        self,
        llr: Tensor,
        prior: Tensor | None = None,
        *,
        memory: Tensor | None = None,
        check_scale: Tensor | float = 1.0,
        check_offset: Tensor | float = 0.0,
        check_damping: Tensor | float = 0.0,
        carry: Tensor | float = 1.0,
    ) -> DecoderOutput | tuple[DecoderOutput, Tensor]:
        """Decode `llr` [..., n], given optional `prior` LLRs [..., k], to a `DecoderOutput`.

        Given `memory`, it goes on from those messages, and returns (output, new memory). The other
        arguments may be tensors to train: `check_scale` and `carry` multiply the module's own
        values, `check_offset` adds to its offset, and `check_damping` damps further.
        """
        tuning = Tuning(check_scale, check_offset, check_damping, carry)
        found = self.decode_words(llr, prior, memory, tuning, reports=False)
        output = DecoderOutput(found.info, found.extrinsic)
        return output if memory is None else (output, found.memory)

    def report(
        self,
        llr: Tensor,
        prior: Tensor | None = None,
        *,
        memory: Tensor | None = None,
        **learned: Tensor | float,
    ) -> DecoderReport:
        """As `forward`, and also whether each word's `checks_hold`, and its `iterations`.

        Without `early_stop`, every word gets all iterations.

        Examples:
            >>> import torch, unfolded_vfem as vfem
            >>> decoder = vfem.BeliefPropagation(vfem.LDPCCode([[1, 1, 1]]), early_stop=True)
            >>> found = decoder.report(torch.tensor([2.0, -3.0, 1.0]))
            >>> found.checks_hold, found.iterations
            (tensor(True), tensor(1))
        """
        found = self.decode_words(llr, prior, memory, Tuning(**learned), reports=True)
        messages = None if memory is None else found.memory
        return DecoderReport(found.info, found.extrinsic, *found.outcome(), messages)

    def sent_signs(self, found: Words) -> Tensor:
        """The decisions on the bits that were sent, as +-1, of `decode_words` on rows [C, n]."""
        assert found.nodes is not None
        sent = placed(self.code.sent_columns, found.nodes.device)
        posterior = columns.collect(
            found.nodes.detach(), sent, None, certain=torch.inf, limit=1.0, backend=self.backend
        )
        return posterior.sign()

    def decode_words(
        self,
        llr: Tensor,
        prior: Tensor | None,
        memory: Tensor | None,
        tuning: Tuning,
        *,
        reports: bool,
    ) -> Words:
        """All that `forward` and `report` choose from, with the leading axes of `llr`."""
        llr = checked_llr("llr", llr)
        warn_of_hard_bits("llr", llr)
        prior = prior_rows(prior, llr, self.code.info_length(llr.shape[-1]))
        given = llr.reshape(-1, llr.shape[-1])
        earlier = given[:, :0] if memory is None else torch.atleast_2d(memory).flatten(0, -2)
        earlier = self.carried(earlier, tuning)
        decode = partial(
            self._decode,
            update=self.update_rule(given, tuning),
            keeps_messages=memory is not None,
            reports=reports,
        )
        saturation = message_limit(llr.dtype, min_sum=self.rule == "min-sum")
        found = with_second_try(decode, given, prior, earlier, saturation=saturation)
        if not is_free_to_read(given):
            found = _spoiled_by_nan(found, given, prior)
        return map_tensors(lambda rows: rows.view(*llr.shape[:-1], rows.shape[1]), found)

    def _decode(
        self,
        given: Tensor,
        prior: Tensor,
        earlier: Tensor,
        *,
        update: Tensor,
        keeps_messages: bool,
        reports: bool,
    ) -> Words:
        """With a row for each word."""
        code = self.code
        limit = llr_limit(given.dtype)
        certain = certain_input(given.dtype)
        spread = partial(columns.spread, certain=certain, backend=self.backend)
        collect = partial(columns.collect, certain=certain, limit=limit, backend=self.backend)
        sent = placed(code.sent_columns, given.device)
        info = placed(code.info_columns, given.device)
        fillers = placed(code.filler_columns, given.device)
        known = given.new_zeros(code.nodes).index_fill(0, fillers, certain)
        channel = spread(given, sent, known)
        if prior.shape[1]:
            channel = spread(prior, info, channel)
        options = self.kernel_options(keeps_messages=keeps_messages, reports=reports)
        weights = given.new_ones(0, 1) if self.message_weights is None else self.message_weights
        edges = placed(self.edges, given.device)
        tensors = channel, earlier.to(given.dtype), update, weights.to(given), edges
        total, messages, status = belief.decode(*tensors, options=options, backend=self.backend)
        extrinsic = collect(total, sent, given)
        return Words(collect(total, info, None), extrinsic, messages, status, total)

    def kernel_options(self, *, keeps_messages: bool, reports: bool) -> belief.Options:
        return belief.Options(
            groups=self.groups,
            lifting=self.lifting,
            iterations=self.iterations,
            min_sum=self.rule == "min-sum",
            layered=self.schedule == "layered",
            early_stop=self.early_stop,
            keeps_messages=keeps_messages,
            reports=reports,
        )

    def carried(self, messages: Tensor, tuning: Tuning) -> Tensor:
        """What a pass takes over of the last one's."""
        carry = tuning.carry * self.carry
        return messages * carry if isinstance(carry, Tensor) or carry != 1 else messages

    def update_rule(self, like: Tensor, tuning: Tuning) -> Tensor:
        """The kernel's (scale, offset, damping), from the module's own and the learned ones."""
        if not any(isinstance(value, Tensor) for value in tuning) and tuning == Tuning():
            return constant((self.scale, self.offset, self.damping), like)
        zero = like.new_zeros(())
        shifted = zero + self.offset + tuning.check_offset
        return torch.stack(
            [
                zero + self.scale * tuning.check_scale,
                shifted.where(shifted >= 0, -shifted),  # unlike abs, it has a slope at zero
                zero + self.damping + (1 - self.damping) * tuning.check_damping,
            ]
        ).to(zero.dtype)

    def working_values(self, size: FrameSize) -> float:
        """Old and new messages, and for the tensor code its temporaries."""
        copies = 3 if has_kernels(self.backend, size.device) else 10
        return size.users * (copies * self.edges.shape[1] * self.lifting + 6 * self.code.nodes)

    def extra_repr(self) -> str:
        weights = "" if self.weights is None else f", weights={self.weights!r}"
        return f"{self.iterations}, {self.rule!r}, {self.schedule!r}{weights}"
