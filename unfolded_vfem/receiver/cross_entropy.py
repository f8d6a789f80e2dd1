"""How well a layer has told the bits that were sent."""

from torch import Tensor
from torch.nn.functional import softplus

from .state import ReceiverState

_LEAST_ENTROPY = 1e-3


def signed(llr: Tensor, bits: Tensor) -> Tensor:
    """Positive where the LLRs tell the bits rightly."""
    return llr[..., : bits.shape[-1]] * (1 - 2 * bits.to(llr.dtype))


def bit_entropies(
    state: ReceiverState, coded: Tensor, is_known: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The cross-entropy of each of the detector's extrinsic LLRs in nats, and 1 where it counts.

    Args:
        coded: the bits in the channel's order, [B, K, n], as a link's frames have them.
        is_known: which of the streams count, [B, K]; all by default.
    """
    # Zero on what a smaller QAM leaves unused.
    signs = state.framing.own_bits(1 - 2 * coded.to(state.message.dtype))
    if is_known is not None:
        signs = signs * is_known.unsqueeze(-1)
    counted = signs.abs()
    return softplus(-signs * state.framing.own_bits(state.message)) * counted, counted


def detector_entropy(state: ReceiverState, coded: Tensor, is_known: Tensor | None = None) -> Tensor:
    """The mean of `bit_entropies`."""
    entropies, counted = bit_entropies(state, coded, is_known)
    return entropies.sum() / counted.sum().clamp(min=1)


def root_entropies(state: ReceiverState, bits: Tensor) -> Tensor:
    """The root of each user's cross-entropy of the information `bits` [B, K, k], as [B, K]."""
    assert state.info is not None
    return (softplus(-signed(state.info, bits)).mean(-1) + _LEAST_ENTROPY).sqrt()
