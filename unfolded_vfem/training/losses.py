"""Losses on one layer's state. Each is a mean over the batch."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import softplus

from ..coding.bcjr import BCJR
from ..kernels.mapping.op import symbol_moments
from ..kernels.trellis.op import total_weight
from ..link.frames import Frames
from ..receiver.cross_entropy import detector_entropy, root_entropies, signed
from ..receiver.layer import Layer
from ..receiver.state import ReceiverState


def _info(state: ReceiverState) -> Tensor:
    assert state.info is not None
    return state.info


def info_cross_entropy(layer: Layer, state: ReceiverState, frames: Frames) -> Tensor:
    return softplus(-signed(_info(state), frames.bits)).mean()


def coded_cross_entropy(layer: Layer, state: ReceiverState, frames: Frames) -> Tensor:
    return softplus(-signed(state.posterior, frames.coded)).mean()


def detector_cross_entropy(layer: Layer, state: ReceiverState, frames: Frames) -> Tensor:
    return detector_entropy(state, frames.coded)


def frame_error(layer: Layer, state: ReceiverState, frames: Frames) -> Tensor:
    """A smooth step of each frame's worst margin: near one if any of its bits is wrong."""
    margin = -(-signed(_info(state), frames.bits)).flatten(1).logsumexp(1)
    return torch.sigmoid(-margin / 4).mean()


def root_entropy(layer: Layer, state: ReceiverState, frames: Frames) -> Tensor:
    """The mean of the root of each user's cross-entropy, which a lost codeword cannot swamp."""
    return root_entropies(state, frames.bits).mean()


def free_energy(layer: Layer, state: ReceiverState, frames: Frames) -> Tensor:
    """E_Q[-log p(r | b)] + KL(Q || uniform codewords), in nats a coded bit. It reads no bits.

    Q is the decoder's belief over whole codewords. The detector's own free energy would not do: it
    is measured against priors that the parameters can move towards the received signal.
    """
    decoder = layer.decoder
    if not isinstance(decoder, BCJR) or decoder.algorithm != "exact":
        raise ValueError("the free-energy loss needs a convolutional code and the exact BCJR")
    model = layer.parts.detector.model_of(state.observation)
    posterior = state.posterior
    moments = symbol_moments(model.modulation, posterior)
    energy = model.log_normaliser() + model.misfit(*model.spread(*moments))
    # KL = <L, m> / 2 - log Z(L) + k log 2, and d log Z = <m, dL> / 2, so only m needs a gradient.
    llr = state.message.detach()[..., : state.framing.coded_bits]
    in_code_order = state.framing.to_code(llr)
    steps = decoder.code.by_step(in_code_order.flatten(0, 1))
    log_z = total_weight(steps, steps[:, :0, 0], decoder.table, max_log=False)
    log_z = log_z + steps.abs().sum((1, 2)) / 2
    agreement = (llr * torch.tanh(posterior[..., : state.framing.coded_bits] / 2)).sum(-1) / 2
    divergence = agreement - log_z.view(agreement.shape) + _info(state).shape[-1] * math.log(2)
    total = energy + divergence.sum(1) + layer.estimate_divergence(state)
    return total.mean() / llr[0].numel()


LOSSES: dict[str, Callable[[Layer, ReceiverState, Frames], Tensor]] = {
    "info": info_cross_entropy,
    "coded": coded_cross_entropy,
    "detector": detector_cross_entropy,
    "frame-error": frame_error,
    "root-entropy": root_entropy,
    "free-energy": free_energy,
}
