"""LDPC codes."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor
from torch.nn.functional import pad

from ...channel.arguments import Numbers
from ...kernels.checks import check_bits
from ...kernels.constants import as_table, placed
from ...kernels.parity.op import parity_op
from ..code import FixedLength
from .encoder import plan_encoder
from .files import read_matrix
from .matrix import BlockMatrix, checked, from_array
from .nr import Block, nr_block

if TYPE_CHECKING:
    from scipy.sparse import sparray


class LDPCCode(FixedLength):
    """The words c with H c = 0 modulo 2, for any `matrix` H [checks, n]; rows may be redundant.

    H is a tensor, dense or sparse, a SciPy matrix or an array. The encoder is systematic. The
    message fills the columns `info_columns`: the first k, if the others are independent.

    Attributes:
        info_bits, coded_bits: k, and the n bits that are sent.

    Examples:
        >>> import torch, unfolded_vfem as vfem
        >>> vfem.LDPCCode([[1, 1, 0, 1, 0], [0, 1, 1, 0, 1]]).encode(torch.tensor([1, 0, 1]))
        tensor([1, 0, 1, 1, 1])
    """

    info_columns: Tensor
    sent_columns: Tensor
    filler_columns: Tensor
    starts: Tensor
    sources: Tensor
    outputs: Tensor

    def __init__(self, matrix: "Numbers | sparray | BlockMatrix") -> None:
        super().__init__()
        if isinstance(matrix, str | os.PathLike):
            raise TypeError("LDPCCode takes a matrix; for a file use LDPCCode.from_file(path)")
        blocks = checked(matrix if isinstance(matrix, BlockMatrix) else from_array(matrix))
        columns = np.arange(blocks.columns * blocks.lifting)
        sent = columns[~np.isin(columns // blocks.lifting, blocks.unsent)]
        message = plan_encoder(blocks).message
        self._choose(blocks, sent, message, len(message))
        self._plan_encoder()

    def _choose(
        self, blocks: BlockMatrix, sent: np.ndarray, message: np.ndarray, info_bits: int
    ) -> None:
        """Send these columns. The message's beyond `info_bits` are fillers, known as zeros."""
        self.blocks = blocks
        self.nodes = blocks.columns * blocks.lifting
        self.info_bits = info_bits
        self.coded_bits = len(sent)
        self.nr_arguments: dict[str, int] | None = None
        self._sent = sent  # for the encoder's plan, which may be made on a GPU or under a tracer
        self.levels: list[int] = []  # of the encoder, once it is planned
        self._keep(
            info_columns=message[:info_bits], filler_columns=message[info_bits:], sent_columns=sent
        )

    def _plan_encoder(self) -> None:
        plan = plan_encoder(self.blocks)
        outputs = plan.columns[self._sent]
        self._keep(starts=plan.starts, sources=plan.sources, outputs=outputs)
        self.levels = plan.levels

    def _keep(self, **tables: np.ndarray) -> None:
        for name, table in tables.items():
            self.register_buffer(name, as_table(table.astype(np.int64)), persistent=False)

    @classmethod
    def to_decode(cls, block: Block, info_bits: int) -> "LDPCCode":
        """That of a 5G block. Its encoder, which takes far longer, is planned at its first use."""
        code = cls.__new__(cls)
        FixedLength.__init__(code)
        code._choose(block.matrix, block.sent, np.arange(block.message_bits), info_bits)
        return code

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> "LDPCCode":
        """From an .alist file, or a .qc file of shifts whose last line may mark what is sent."""
        return cls(read_matrix(Path(path)))

    @classmethod
    def nr(
        cls,
        info_bits: int,
        coded_bits: int,
        bits_per_symbol: int | None = None,
        *,
        redundancy_version: int = 0,
        base_graph: int | None = None,
    ) -> "LDPCCode":
        """One code block of 5G NR (3GPP TS 38.212), rate-matched to `coded_bits` of any number.

        The standard chooses the base graph from the payload without its CRC, and this method from
        all `info_bits`. It warns where the two differ, as for 3840 bits.

        Args:
            info_bits: up to 8448, with any CRC among them.
            bits_per_symbol: for the bit interleaver; none by default.
            base_graph: 1 or 2; by default as the standard chooses from the length and the rate.
        """
        order = 1 if bits_per_symbol is None else bits_per_symbol
        block = nr_block(info_bits, coded_bits, order, redundancy_version, base_graph)
        code = cls.to_decode(block, info_bits)
        code._plan_encoder()
        code.nr_arguments = {
            "bits_per_symbol": order,
            "redundancy_version": redundancy_version,
            "base_graph": block.base_graph,
        }
        return code

    def encode(self, bits: Tensor) -> Tensor:
        """Bits [..., k] of 0 and 1 to the codeword [..., n], in the same dtype."""
        check_bits(bits)
        length = self.coded_length(bits.shape[-1])
        message = pad(bits.reshape(-1, self.info_bits).bool(), (0, self.filler_columns.shape[0]))
        if not self.levels:
            self._plan_encoder()
        program = [
            placed(table, bits.device) for table in (self.starts, self.sources, self.outputs)
        ]
        return (
            parity_op(message, *program, self.levels).to(bits.dtype).view(*bits.shape[:-1], length)
        )
