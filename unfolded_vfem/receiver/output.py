"""What a receiver returns."""

from typing import NamedTuple

from torch import Tensor


class ReceiverOutput(NamedTuple):
    """Results after each of the J iterations, which lead every shape."""

    info: Tensor
    """Posterior LLRs of the information bits, [J, B, K, k]."""
    coded: Tensor
    """Posterior LLRs of the coded bits, in the channel's order, [J, B, K, n]."""
    noise_var: Tensor
    """[J, B]."""
    amplitudes: Tensor
    """[J, B, K]."""
    channel: Tensor | None
    """The signatures or taps, [J, B, N, K, ...], if they are estimated."""
    free_energy: Tensor | None
    """[J, B], in nats: the detector's, at the priors and estimates the iteration starts from."""
