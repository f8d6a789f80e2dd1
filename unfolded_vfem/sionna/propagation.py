"""Two cases of Sionna's LDPC decoder that `BeliefPropagation` lacks. LLRs have our sign."""

import torch
from torch import Tensor

from ..coding.base import DecoderOutput
from ..coding.ldpc.code import LDPCCode
from ..coding.ldpc.decoder import BeliefPropagation, Tuning
from ..kernels.belief import tensor as twin


def _on_nodes(code: LDPCCode, llr: Tensor) -> Tensor:
    nodes = llr.new_zeros(*llr.shape[:-1], code.nodes)
    return nodes.index_add(-1, code.sent_columns.to(llr.device), llr)


def undecoded(code: LDPCCode, llr: Tensor) -> DecoderOutput:
    """After no iteration."""
    info = _on_nodes(code, llr)[..., code.info_columns]
    return DecoderOutput(info, torch.zeros_like(llr))


def with_clipping(
    decoder: BeliefPropagation, llr: Tensor, memory: Tensor | None, limit: float
) -> tuple[DecoderOutput, Tensor]:
    """Also the checks' messages. No bit, not even a filler, tells a check more than `limit`."""
    code = decoder.code
    words = llr.reshape(-1, llr.shape[-1])
    channel = _on_nodes(code, words).index_fill(1, code.filler_columns.to(llr.device), limit)
    earlier = words[:, :0] if memory is None else memory.reshape(len(words), memory.shape[-1])
    total, messages, _ = twin.decode(
        channel,
        earlier,
        decoder.update_rule(words, Tuning()),
        words.new_ones(0, 1),
        decoder.edges.to(llr.device),
        *decoder.kernel_options(keeps_messages=True, reports=False),
        clip=limit,
    )
    total = total.view(*llr.shape[:-1], code.nodes)
    output = DecoderOutput(total[..., code.info_columns], total[..., code.sent_columns] - llr)
    return output, messages.view(*llr.shape[:-1], messages.shape[1])
