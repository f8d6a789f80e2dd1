"""The decoder of a link without a code."""

from torch import Tensor

from ..kernels.checks import checked_llr
from .base import Decoder, DecoderOutput, broadcast_llr


class Uncoded(Decoder):
    """No code: the posterior is the input plus any prior, and the extrinsic is that prior.

    Examples:
        >>> import torch, unfolded_vfem as vfem
        >>> vfem.Uncoded()(torch.tensor([2.0, -1.0])).info
        tensor([ 2., -1.])
    """

    @property
    def code(self) -> "Uncoded":
        return self

    def encode(self, bits: Tensor) -> Tensor:
        return bits

    def info_length(self, coded_bits: int) -> int:
        return coded_bits

    def forward(self, llr: Tensor, prior: Tensor | None = None) -> DecoderOutput:
        llr = checked_llr("llr", llr)
        if prior is None:
            return DecoderOutput(llr, llr.new_zeros(llr.shape))
        prior = broadcast_llr("prior", prior, tuple(llr.shape), llr.dtype)
        return DecoderOutput(llr + prior, prior)
