"""An adapter for Sionna's 5G LDPC codec."""

from functools import cache
from typing import Any

import torch
from torch import Tensor, nn

from ...kernels.checks import check_bits, checked_llr
from ...limits import MAX_ITERATIONS
from ...messages import count_within
from ..protocol import DecoderOutput

# Sionna clips its posteriors. Clipping the input well below that leaves room for the extrinsic.
_INPUT_LIMIT, _POSTERIOR_LIMIT = 20.0, 60.0


@cache
def _blocks(info_bits: int, coded_bits: int, dtype: torch.dtype, device: str) -> tuple[Any, ...]:
    """Sionna's encoder, its decoder of coded bits, and its decoder of information bits."""
    try:
        with torch.random.fork_rng(devices=[]):  # importing Sionna reseeds torch
            from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
    except ImportError as error:
        raise ImportError('the 5G LDPC code needs Sionna: pip install ".[ldpc]"') from error
    place = {"precision": "double" if dtype == torch.float64 else "single", "device": device}
    soft = {"hard_out": False, "llr_max": _POSTERIOR_LIMIT, **place}
    with torch.inference_mode(False):
        encoder = LDPC5GEncoder(info_bits, coded_bits, **place)
        coded = LDPC5GDecoder(encoder, return_infobits=False, return_state=True, **soft)
        return encoder, coded, LDPC5GDecoder(encoder, **soft)


class LDPC5G(nn.Module):
    """Sionna's 5G NR LDPC code with belief propagation, as a soft decoder. Needs the `ldpc` extra.

    It takes and returns LLRs as log P(0)/P(1), the opposite of Sionna's sign: `info` [..., k] is
    the posterior, and `extrinsic` [..., n] the posterior less the input. Inputs are clipped to
    +-20, and each call starts afresh.
    """

    def __init__(self, info_bits: int, coded_bits: int, iterations: int = 20) -> None:
        super().__init__()
        self.info_bits, self.coded_bits = info_bits, coded_bits
        self.iterations = count_within("iterations", iterations, 2, MAX_ITERATIONS)
        _blocks(info_bits, coded_bits, torch.float32, "cpu")

    @property
    def code(self) -> "LDPC5G":
        return self

    def encode(self, bits: Tensor) -> Tensor:
        """Bits [..., k] to the codeword [..., n], in the same dtype."""
        check_bits(bits)
        if bits.shape[-1] != self.info_bits:
            raise ValueError(f"expected {self.info_bits} bits, got {bits.shape[-1]}")
        encoder = _blocks(self.info_bits, self.coded_bits, torch.float32, str(bits.device))[0]
        coded = encoder(bits.reshape(-1, self.info_bits).float())
        return coded.to(bits.dtype).view(*bits.shape[:-1], -1)

    def forward(self, llr: Tensor) -> DecoderOutput:
        llr = checked_llr("llr", llr)
        if llr.shape[-1] != self.coded_bits:
            raise ValueError(f"expected {self.coded_bits} LLRs, got {llr.shape[-1]}")
        _, coded, info = _blocks(self.info_bits, self.coded_bits, llr.dtype, str(llr.device))
        logits = -llr.clamp(-_INPUT_LIMIT, _INPUT_LIMIT).reshape(-1, self.coded_bits)
        # A Sionna decoder returns one kind of bits, so the two share all but the last iteration.
        _, state = coded(logits, num_iter=self.iterations - 1)
        posterior, _ = coded(logits, num_iter=1, msg_v2c=state)
        message = -info(logits, num_iter=1, msg_v2c=state)
        return DecoderOutput(
            message.view(*llr.shape[:-1], -1), (logits - posterior).view(llr.shape)
        )
