"""The BCJR decoder."""

import math

import torch
from torch import Tensor

from ..channel.size import FrameSize
from ..kernels.availability import cpu_kernels_work
from ..kernels.checks import checked_llr, warn_of_hard_bits
from ..kernels.library import checked_backend, needs_gradient, use_kernel
from ..kernels.trellis import op as trellis
from ..kernels.trellis.table import tail_biting_table
from ..support.limits import MAX_ELEMENTS
from ..support.messages import one_of
from .base import Decoder, DecoderOutput, DecoderPass, prior_rows
from .convolutional import ConvCode

ALGORITHMS = ("exact", "max-log")


class BCJR(Decoder):
    """Differentiable a posteriori decoding of a convolutional code.

    With w(u) = exp(sum_j (1 - 2 c_j) llr_j / 2 + sum_i (1 - 2 u_i) prior_i / 2) for message u,

        info_i      = log sum_{u_i = 0} w(u) - log sum_{u_i = 1} w(u)             (posterior)
        extrinsic_j = log sum_{c_j = 0} w(u) - log sum_{c_j = 1} w(u) - llr_j     (extrinsic)

    Inputs may be infinite. Outputs saturate at +-300 in float32 and +-1e6 in float64.

    A tail-biting code is decoded exactly, with a copy of the trellis for each start state.
    `wrap_around` instead extends the frame cyclically at both ends, by 8 M / (1 - rate) steps for
    a memory of M. In a shorter frame than that, a little of a bit's own LLR enters its extrinsic.

    Args:
        algorithm: "exact", or "max-log" to keep each sum's largest term.
        backend: "tensor", "cpu", "triton", or "auto" for the kernel of the input's device.
            Second derivatives, forward mode and `torch.func` always use the tensor trellis.
        wrap_around: decode a tail-biting frame as a stream that repeats it, which is approximate
            and far cheaper. By default only frames too large for the exact trellis are.

    Examples:
        >>> import torch, unfolded_vfem as vfem
        >>> code = vfem.ConvCode(["111", "101"])
        >>> llr = 1.0 - 2.0 * code.encode(torch.tensor([1, 0, 1]))
        >>> vfem.BCJR(code, "max-log")(llr).info
        tensor([-5.,  5., -5.])
    """

    table: Tensor
    single_table: Tensor

    def __init__(
        self,
        code: ConvCode,
        algorithm: str = "exact",
        backend: str = "auto",
        *,
        wrap_around: bool | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(code, ConvCode):
            raise TypeError(f"BCJR decodes a ConvCode, got {type(code).__name__}")
        is_circular = code.termination == "tail-biting"
        if wrap_around and not is_circular:
            raise ValueError(f"wrap_around is for tail-biting codes, not for {code.termination!r}")
        self.code = code
        self.wrap_around = wrap_around
        self.algorithm = one_of("algorithm", algorithm, ALGORITHMS)
        self.backend = checked_backend(backend, trellis.BACKENDS)
        single = code.trellis()
        exact = tail_biting_table(single) if is_circular and not wrap_around else single
        self.register_buffer("table", exact, persistent=False)
        self.register_buffer("single_table", single, persistent=False)
        # Enough steps for the metrics to forget where they began; high rates forget slowly.
        rate = code.rate(1000 * code.period)
        self.margin = math.ceil(8 * code.memory / (1 - min(rate, 0.9)))

    def _wraps(self, info_bits: int) -> bool:
        if self.wrap_around is not None or self.code.termination != "tail-biting":
            return bool(self.wrap_around)
        return info_bits * self.table.shape[1] > MAX_ELEMENTS

    def forward(
        self, llr: Tensor, prior: Tensor | None = None, *, extrinsic: bool = True
    ) -> DecoderOutput:
        """Decode `llr` [..., n], given optional `prior` LLRs [..., k] on the information bits.

        `extrinsic=False` saves about half the time, and leaves that output empty: [..., 0].
        """
        # The CPU kernel looks for NaN as it reads.
        llr = checked_llr(
            "llr", llr, look_for_nan=self.backend == "tensor" or not cpu_kernels_work()
        )
        warn_of_hard_bits("llr", llr)
        leading = llr.shape[:-1]
        info_bits = self.code.info_length(llr.shape[-1])
        frames = self.code.by_step(llr.reshape(-1, llr.shape[-1]))
        prior = prior_rows(prior, llr, info_bits)
        wanted = frames.shape[2] if extrinsic else 0
        info, coded = self.decode_steps(frames, prior, info_bits, wanted)
        info = info.view(*leading, info_bits)
        if not extrinsic:
            return DecoderOutput(info, llr[..., :0])
        return DecoderOutput(info, self.code.select_sent(coded.flatten(1)).reshape(llr.shape))

    def decode_steps(
        self, frames: Tensor, prior: Tensor, info_bits: int, wanted: int
    ) -> tuple[Tensor, Tensor]:
        """From [C, steps, outputs]: the posteriors, and the first `wanted` outputs' extrinsics."""
        if not self._wraps(info_bits):
            return self._decode(frames, prior, self.table, info_bits, wanted)
        steps = (
            torch.arange(-self.margin, info_bits + self.margin, device=frames.device) % info_bits
        )
        frames = frames.index_select(1, steps) if frames.shape[1] else frames
        prior = prior.index_select(1, steps) if prior.shape[1] else prior
        both = self._decode(frames, prior, self.single_table, steps.shape[0], wanted)
        info, coded = (x.narrow(1, self.margin, info_bits).contiguous() for x in both)
        return info, coded

    def _decode(
        self, frames: Tensor, prior: Tensor, table: Tensor, info_bits: int, wanted: int
    ) -> tuple[Tensor, Tensor]:
        keeps_all = not use_kernel(self.backend, frames) or needs_gradient(frames, prior)
        if (keeps_all or self.wrap_around is False) and info_bits * table.shape[1] > MAX_ELEMENTS:
            raise ValueError(
                f"{info_bits} bits on {table.shape[1]} trellis states exceed the limit of "
                f"{MAX_ELEMENTS} metrics a frame"
            )
        return trellis.decode(
            frames,
            prior,
            table.to(frames.device),
            info_bits,
            wanted=wanted,
            max_log=self.algorithm == "max-log",
            backend=self.backend,
        )

    def run_interleaved(self, llr: Tensor, order: Tensor) -> DecoderPass | None:
        """All in one kernel, for `llr` [B, K, n], unless the code stands in the way."""
        code = self.code
        is_simple = code.puncture is None and code.termination != "tail-biting"
        uses_kernel = self.backend not in ("tensor", "triton") and self.wrap_around is not False
        if not (is_simple and uses_kernel):
            return None
        found = trellis.decode_interleaved(
            llr,
            order,
            self.table,
            code.info_length(llr.shape[-1]),
            outputs=len(code.generators),
            max_log=self.algorithm == "max-log",
        )
        if found is None:
            return None
        warn_of_hard_bits("llr", llr)
        return DecoderPass(*found)

    def working_values(self, size: FrameSize) -> float:
        """The numbers that decoding one frame holds at once. The CPU kernel's are a fixed tile."""
        wraps = self._wraps(size.info_bits)
        states = (self.single_table if wraps else self.table).shape[1]
        steps = size.info_bits + 2 * self.margin if wraps else size.info_bits
        metrics = states * size.users * steps
        if trellis.runs_on_tensors(self.backend, states, size.device):
            return 6 * (len(self.code.generators) + 3) * metrics
        return 0 if size.device.type == "cpu" else metrics

    def extra_repr(self) -> str:
        return f"{self.code}, {self.algorithm!r}"
