"""How a layer runs a decoder, ours or a user's."""

from typing import Any, NamedTuple

from torch import Tensor, nn
from torch.linalg import vector_norm

from ..coding.bcjr import decode_interleaved
from ..coding.codewords import streams_of
from ..kernels.library import has_values
from ..kernels.limits import llr_limit
from .state import ReceiverState


class DecoderResult(NamedTuple):
    info: Tensor  # posterior, [B, K, k]
    extrinsic: Tensor  # with any coded prior, in the channel's order: [B, K, T*m]
    memory: Tensor | None


def _shrinkage(llr: Tensor) -> Tensor | None:
    """What to divide a codeword's LLRs by, if they average over half of where outputs saturate.

    A saturated prior could no longer outweigh the channel, and mean-field detectors would fail at
    high SNR. For LLRs this large, decoding commutes with scaling to within a per cent.
    """
    room = llr_limit(llr.dtype) / 2
    llr = llr.detach()
    may_look = llr.is_cpu and has_values(llr)
    # The root mean square is no less than the average, and quicker to find.
    if may_look and vector_norm(llr, dim=-1).max().item() <= room * llr.shape[-1] ** 0.5:
        return None
    scale = (llr.abs().sum(-1, keepdim=True) / (room * llr.shape[-1])).clamp(1, 1e6)
    return None if may_look and scale.max() == 1 else scale


def decode(
    decoder: nn.Module, state: ReceiverState, message: Tensor, users: slice, **knobs: Tensor
) -> DecoderResult:
    """Decode these users from the detector's `message` about them, [B, users, T*m]."""
    framing = state.framing
    length = message.shape[-1]
    is_padded = length > framing.coded_bits
    scale = _shrinkage(message[..., : framing.coded_bits] if is_padded else message)
    has_priors = state.coded_prior is not None or state.info_prior is not None
    if scale is None and not (has_priors or is_padded):
        order = framing.order_of(users)
        found = None if order is None else decode_interleaved(decoder, message, order)
        if found is not None:
            return DecoderResult(*found, None)
    llr = framing.to_code(message, users)
    info_scale: Any = scale
    if scale is not None and (streams := streams_of(decoder)) > 1:  # a codeword has one scale
        info_scale = scale.unflatten(1, (-1, streams)).amax(2)
        scale = info_scale.repeat_interleave(streams, 1)
    known = None if state.coded_prior is None else state.coded_prior[:, users]
    inputs = [llr if known is None else llr + known]
    if state.info_prior is not None:
        inputs.append(state.info_prior[:, users])
    if scale is not None:
        inputs = [inputs[0] / scale, *(prior / info_scale for prior in inputs[1:])]
    memory = None
    if hasattr(decoder, "empty_memory"):
        memory = state.decoder_memory
        memory = decoder.empty_memory(llr) if memory is None else memory[:, users]  # type: ignore[operator]
        output, memory = decoder(*inputs, memory=memory, **knobs)
    else:
        output = decoder(*inputs, **knobs)
    info = output.info.to(llr.dtype)
    extrinsic = output.extrinsic.to(llr.dtype)
    if extrinsic.shape != llr.shape:
        shapes = f"{list(llr.shape)}, got {list(extrinsic.shape)}"
        raise ValueError(f"the decoder's extrinsic must be {shapes}")
    if scale is not None:
        info = info * info_scale
        extrinsic = extrinsic * scale
    if known is not None:
        extrinsic = extrinsic + known
    return DecoderResult(info, framing.to_channel(extrinsic, length, users), memory)
