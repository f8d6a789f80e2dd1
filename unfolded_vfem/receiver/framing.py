"""How the users' codewords lie in a frame's bits."""

from typing import NamedTuple

from torch import Tensor
from torch.nn.functional import pad

from ..channel.observation import Observation
from ..coding.interleaver import Interleaver
from ..kernels.elementwise.op import permute
from .parts import LayerParts

ALL_USERS = slice(None)


class Framing(NamedTuple):
    order: Tensor | None  # the interleaver: [n], [K, n] or [B, K, n]
    coded_bits: int  # n; the rest of a user's bits is padding

    def order_of(self, users: slice) -> Tensor | None:
        order = self.order
        if order is None or order.dim() == 1 or users == ALL_USERS:
            return order
        return order[..., users, :]

    def to_code(self, llr: Tensor, users: slice = ALL_USERS) -> Tensor:
        """From the channel's order [B, K, T*m] to the code's, [B, K, n]."""
        order = self.order_of(users)
        llr = llr[..., : self.coded_bits]
        return llr if order is None else permute(llr, order, inverse=True)

    def to_channel(self, llr: Tensor, length: int, users: slice = ALL_USERS) -> Tensor:
        """The reverse, with zeros for the padding up to `length`."""
        order = self.order_of(users)
        llr = llr if order is None else permute(llr, order, inverse=False)
        return llr if length == self.coded_bits else pad(llr, (0, length - self.coded_bits))


def framing_of(
    observation: Observation,
    parts: LayerParts,
    interleaver: Interleaver | None,
    coded_bits: int | None,
) -> Framing:
    """Without `coded_bits`, the interleaver or the code gives them, or else they fill the frame."""
    if interleaver is not None and not isinstance(interleaver, Interleaver):
        raise TypeError(f"expected an Interleaver, got {type(interleaver).__name__}")
    per_symbol = parts.detector.scheme.bits
    sent = observation.times * per_symbol
    if not coded_bits and interleaver is not None:
        coded_bits = interleaver.permutation.shape[-1]
    if not coded_bits and observation.layout is not None:
        coded_bits = parts.decoder.codeword_length(range(sent - per_symbol + 1, sent + 1))
    if not coded_bits:
        coded_bits = sent
    if not 0 <= sent - coded_bits < per_symbol:
        raise ValueError(_why_no_fit(observation, coded_bits, per_symbol))
    if interleaver is None:
        return Framing(None, coded_bits)
    shape = (*observation.amplitudes.shape, coded_bits)
    return Framing(interleaver.order_for(shape, observation.received.device), coded_bits)


def _why_no_fit(observation: Observation, coded_bits: int, per_symbol: int) -> str:
    times = observation.times
    if observation.layout is not None:
        return (
            f"the codeword of {coded_bits} bits does not fit {observation.layout}, which holds "
            f"{times} symbols or {times * per_symbol} bits of each user. Choose that length, or "
            "send several codewords with `Codewords`"
        )
    needed = -(-coded_bits // per_symbol)
    message = f"{coded_bits} coded bits fill {needed} symbols, got {times}"
    if observation.has_memory and needed == observation.received.shape[-1]:
        message += "; if the tail of the taps is cut off, say tail=False (--no-tail)"
    return message
