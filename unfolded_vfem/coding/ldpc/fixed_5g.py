"""A 5G codec whose results are those of Sionna's default decoder."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...channel.size import FrameSize
from ...kernels.checks import checked_llr
from ...support.limits import MAX_ITERATIONS
from ...support.messages import count_within
from ..base import Decoder, DecoderOutput, prior_rows
from .code import LDPCCode

# Posteriors are clipped. Clipping the input well below that leaves room for the extrinsic.
_INPUT_LIMIT = 20.0
_POSTERIOR_LIMIT = 60.0
_PHI_RANGE = {torch.float32: (8.5e-8, 16.635532), torch.float64: (1e-12, 28.324079)}


def _phi(size: Tensor) -> Tensor:
    """-log tanh(size / 2), which is its own inverse."""
    odds = size.clamp(*_PHI_RANGE[size.dtype]).exp()
    return (odds + 1).log() - (odds - 1).log()


def _slots(owners: np.ndarray, order: np.ndarray) -> tuple[Tensor, Tensor]:
    """A padded table of each owner's edges, taken in `order`, and each edge's place in it."""
    counts = np.bincount(owners)
    ranks = np.arange(len(order)) - np.repeat(counts.cumsum() - counts, counts)
    table = np.full((len(counts), counts.max()), len(order))
    places = np.empty_like(order)
    table[owners[order], ranks] = order
    places[order] = owners[order] * counts.max() + ranks
    return torch.tensor(table), torch.tensor(places)


class LDPC5G(Decoder):
    """The 5G NR code without its bit interleaver, decoded by flooding sum-product in plain torch.

    `info` [..., k] is the posterior, and `extrinsic` [..., n] the posterior less the input. Inputs
    are clipped to +-20 and posteriors to +-60, and each call starts afresh. Near those limits the
    results are set by rounding, which this class keeps as Sionna has it. `BeliefPropagation` on
    `LDPCCode.nr` is exact there, and far faster.

    Examples:
        >>> import torch, unfolded_vfem as vfem
        >>> decoder = vfem.LDPC5G(100, 200)
        >>> bits = torch.randint(2, (3, 100))
        >>> torch.equal(decoder(4 * vfem.modulate(decoder.encode(bits))).info < 0, bits.bool())
        True
    """

    check_edges: Tensor
    node_edges: Tensor
    edge_slots: Tensor
    edge_nodes: Tensor

    def __init__(self, info_bits: int, coded_bits: int, iterations: int = 20) -> None:
        super().__init__()
        self.iterations = count_within("iterations", iterations, 2, MAX_ITERATIONS)
        self.block = LDPCCode.nr(int(info_bits), int(coded_bits))
        self.info_bits = self.block.info_bits
        self.coded_bits = self.block.coded_bits
        if (
            self.block.sent_columns.unique().numel() < self.coded_bits
            or self.info_bits > 0.95 * self.coded_bits
        ):
            raise ValueError(
                f"LDPC5G cannot have the rate {info_bits}/{coded_bits}; LDPCCode.nr can"
            )
        # The graph ends with the last bit that is sent, or with the four core rows.
        blocks = self.block.blocks
        core = self.info_bits + len(self.block.filler_columns)
        self.nodes = max(int(self.block.sent_columns.max()) + 1, core + 4 * blocks.lifting)
        checks = blocks.checks()[: self.nodes - core]
        rows = np.repeat(np.arange(len(checks)), [len(check) for check in checks])
        columns = np.concatenate([sorted(check) for check in checks])
        by_node = np.argsort(columns.astype(np.int32))  # its order among equals fixes the rounding
        rows = rows[by_node]
        columns = columns[by_node]
        check_edges, edge_slots = _slots(rows, np.argsort(rows.astype(np.int32)))
        tables = (
            check_edges,
            edge_slots,
            _slots(columns, np.arange(len(columns)))[0],
            torch.tensor(columns),
        )
        for name, table in zip(
            ("check_edges", "edge_slots", "node_edges", "edge_nodes"), tables, strict=True
        ):
            self.register_buffer(name, table, persistent=False)

    @property
    def code(self) -> "LDPC5G":
        return self

    def encode(self, bits: Tensor) -> Tensor:
        """Bits [..., k] to the codeword [..., n], in the same dtype."""
        return self.block.encode(bits)

    def _spread(self, values: Tensor, table: Tensor, filler: float) -> Tensor:
        picked = pad(values, (0, 1), value=filler).index_select(
            1, table.flatten().to(values.device)
        )
        return picked.unflatten(1, table.shape)

    def _check_messages(self, to_checks: Tensor) -> Tensor:
        signs = self._spread(1 - 2 * (to_checks < 0).to(to_checks.dtype), self.check_edges, 1)
        terms = self._spread(_phi(to_checks.abs()), self.check_edges, 0)
        by_check = signs * signs.prod(2, keepdim=True), terms.sum(2, keepdim=True) - terms
        sign, others = (
            x.flatten(1).index_select(1, self.edge_slots.to(x.device)) for x in by_check
        )
        return sign * _phi(others)

    def forward(self, llr: Tensor, prior: Tensor | None = None) -> DecoderOutput:
        llr = checked_llr("llr", llr)
        if llr.shape[-1] != self.coded_bits:
            raise ValueError(f"expected {self.coded_bits} LLRs, got {llr.shape[-1]}")
        given = llr.clamp(-_INPUT_LIMIT, _INPUT_LIMIT).reshape(-1, self.coded_bits)
        sent = self.block.sent_columns.to(llr.device)
        fillers = self.block.filler_columns.to(llr.device)
        nodes = self.edge_nodes.to(llr.device)
        prior = prior_rows(prior, llr, self.info_bits).clamp(-_POSTERIOR_LIMIT, _POSTERIOR_LIMIT)
        channel = pad(prior, (0, self.nodes - prior.shape[1])).index_add(1, sent, given)
        total = channel = channel.index_fill(1, fillers, _POSTERIOR_LIMIT)
        messages = given.new_zeros(given.shape[0], nodes.shape[0])
        for _ in range(self.iterations):
            messages = self._check_messages(total.index_select(1, nodes) - messages)
            total = self._spread(messages, self.node_edges, 0).sum(2) + channel
        total = total.clamp(-_POSTERIOR_LIMIT, _POSTERIOR_LIMIT)
        info = total[:, : self.info_bits].reshape(*llr.shape[:-1], self.info_bits)
        return DecoderOutput(info, (total.index_select(1, sent) - given).view(llr.shape))

    def working_values(self, size: FrameSize) -> float:
        return 100 * size.users * size.bits * size.symbols
