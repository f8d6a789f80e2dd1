"""The BCJR decoder."""

from torch import Tensor, nn

from ..channel.size import FrameSize
from ..kernels.checks import checked_llr
from ..kernels.trellis import op as trellis
from ..kernels.trellis.table import tail_biting_table
from ..limits import MAX_ELEMENTS
from ..messages import one_of
from .convolutional import ConvCode
from .protocol import DecoderOutput, prior_rows

ALGORITHMS = ("exact", "max-log")


class BCJR(nn.Module):
    """Differentiable a posteriori decoding of a convolutional code.

    With w(u) = exp(sum_j (1 - 2 c_j) llr_j / 2 + sum_i (1 - 2 u_i) prior_i / 2) for message u,

        info_i      = log sum_{u_i = 0} w(u) - log sum_{u_i = 1} w(u)             (posterior)
        extrinsic_j = log sum_{c_j = 0} w(u) - log sum_{c_j = 1} w(u) - llr_j     (extrinsic)

    Inputs may be infinite. Outputs saturate at +-300 in float32 and +-1e6 in float64.

    Args:
        algorithm: "exact", or "max-log" to keep each sum's largest term.
        backend: "tensor", "numba", "triton", or "auto" for the kernel of the input's device.
            Second derivatives, forward mode and `torch.func` always use the tensor trellis.

    >>> import torch
    >>> code = ConvCode(["111", "101"])
    >>> llr = 1.0 - 2.0 * code.encode(torch.tensor([1, 0, 1]))
    >>> BCJR(code, "max-log")(llr).info
    tensor([-5.,  5., -5.])
    """

    table: Tensor

    def __init__(self, code: ConvCode, algorithm: str = "exact", backend: str = "auto") -> None:
        super().__init__()
        if not isinstance(code, ConvCode):
            raise TypeError(f"BCJR decodes a ConvCode, got {type(code).__name__}")
        self.code = code
        self.algorithm = one_of("algorithm", algorithm, ALGORITHMS)
        self.backend = one_of("backend", backend, trellis.BACKENDS)
        table = code.trellis()
        table = tail_biting_table(table) if code.termination == "tail-biting" else table
        self.register_buffer("table", table, persistent=False)

    def forward(self, llr: Tensor, prior: Tensor | None = None) -> DecoderOutput:
        """Decode `llr` [..., n], given optional `prior` LLRs [..., k] on the information bits."""
        llr = checked_llr("llr", llr)
        leading, info_bits = llr.shape[:-1], self.code.info_length(llr.shape[-1])
        if info_bits * self.table.shape[1] > MAX_ELEMENTS:
            raise ValueError(
                f"{info_bits} bits on {self.table.shape[1]} trellis states exceed the limit of "
                f"{MAX_ELEMENTS} metrics a frame"
            )
        frames = self.code.by_step(llr.reshape(-1, llr.shape[-1]))
        prior = prior_rows(prior, llr, info_bits)
        table, max_log = self.table.to(llr.device), self.algorithm == "max-log"
        info, extrinsic = trellis.decode(
            frames,
            prior,
            table,
            info_bits,
            wanted=frames.shape[2],
            max_log=max_log,
            backend=self.backend,
        )
        extrinsic = self.code.select_sent(extrinsic.flatten(1))
        return DecoderOutput(info.view(*leading, info_bits), extrinsic.reshape(llr.shape))

    def working_values(self, size: FrameSize) -> float:
        """The numbers that decoding one frame holds at once. The CPU kernel's are a fixed tile."""
        states = self.table.shape[1]
        metrics = states * size.users * size.info_bits
        if trellis.runs_on_tensors(self.backend, states, size.device):
            return 6 * (len(self.code.generators) + 3) * metrics
        return 0 if size.device.type == "cpu" else metrics

    def extra_repr(self) -> str:
        return f"{self.code}, {self.algorithm!r}"
