"""The BCJR decoder."""

from torch import Tensor, nn

from ..kernels.checks import check_llr
from ..kernels.trellis import op as trellis
from ..limits import MAX_ELEMENTS
from ..messages import one_of
from .convolutional import ConvCode
from .protocol import DecoderOutput
from .trellis import trellis_table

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
            Only "tensor" has second derivatives.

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
        self.register_buffer("table", trellis_table(code), persistent=False)

    def forward(self, llr: Tensor, prior: Tensor | None = None) -> DecoderOutput:
        """Decode `llr` [..., n], given optional `prior` LLRs [..., k] on the information bits."""
        check_llr("llr", llr)
        leading, info_bits = llr.shape[:-1], self.code._info_length(llr.shape[-1])
        if info_bits * self.table.shape[1] > MAX_ELEMENTS:
            raise ValueError(
                f"{info_bits} bits on {self.table.shape[1]} trellis states exceed the limit of "
                f"{MAX_ELEMENTS} metrics a frame"
            )
        frames = self.code._by_step(llr.reshape(-1, llr.shape[-1]))
        if prior is None:
            prior = llr.new_empty(frames.shape[0], 0)
        else:
            check_llr("prior", prior)
            expected = (*leading, info_bits)
            if prior.shape != expected[max(0, len(expected) - prior.dim()) :]:
                raise ValueError(f"prior must have shape {list(expected)}, got {list(prior.shape)}")
            prior = prior.to(llr.dtype).expand(expected).reshape(-1, info_bits)
        table, max_log = self.table.to(llr.device), self.algorithm == "max-log"
        info, extrinsic = trellis.decode(frames, prior, table, info_bits, max_log, self.backend)
        extrinsic = self.code._select_sent(extrinsic.flatten(1))
        return DecoderOutput(info.view(*leading, info_bits), extrinsic.reshape(llr.shape))

    def extra_repr(self) -> str:
        return f"{self.code}, {self.algorithm!r}"
