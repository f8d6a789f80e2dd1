"""How the users' codewords lie in a frame's bits."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from torch import Tensor
from torch.nn.functional import pad

from ..channel.modulation import Modulation
from ..channel.nesting import Nesting
from ..channel.observation import Observation
from ..channel.records import Distortion
from ..coding.interleaver import Interleaver
from ..estimation.base import SoftSymbols, soft_symbols
from ..estimation.distortion import with_distortion
from ..estimation.subcarriers import on_subcarriers
from ..kernels.elementwise.op import permute
from ..kernels.mapping.tensor import Square
from .parts import LayerParts

ALL_USERS = slice(None)


class Framing(NamedTuple):
    order: Tensor | None  # the interleaver: [n], [K, n] or [B, K, n]
    coded_bits: int  # n; the rest of a user's bits is padding
    nesting: Nesting | None = None  # if some users' QAM is smaller than the detector's
    distortion_of: Callable[[SoftSymbols, Distortion], Distortion] | None = None  # after the last

    def order_of(self, users: slice) -> Tensor | None:
        order = self.order
        if order is None or order.dim() == 1 or users == ALL_USERS:
            return order
        return order[..., users, :]

    def own_bits(self, llr: Tensor, users: slice = ALL_USERS) -> Tensor:
        """From the detector's [B, K, T*m] to the bits that were sent, [B, K, n]."""
        if self.nesting is not None:
            return self.nesting.own(llr, users)
        return llr if llr.shape[-1] == self.coded_bits else llr[..., : self.coded_bits]

    def deinterleaved(self, llr: Tensor, users: slice = ALL_USERS) -> Tensor:
        order = self.order_of(users)
        return llr if order is None else permute(llr, order, inverse=True)

    def to_code(self, llr: Tensor, users: slice = ALL_USERS) -> Tensor:
        """From the channel's order [B, K, T*m] to the code's, [B, K, n]."""
        return self.deinterleaved(self.own_bits(llr, users), users)

    def to_channel(self, llr: Tensor, length: int, users: slice = ALL_USERS) -> Tensor:
        """The reverse, with zeros for the padding up to `length`."""
        if self.nesting is not None:
            return self.nesting.nested(llr, users)
        order = self.order_of(users)
        llr = llr if order is None else permute(llr, order, inverse=False)
        return llr if length == self.coded_bits else pad(llr, (0, length - self.coded_bits))

    def for_detector(self, seen: Observation) -> Observation:
        """With the amplitudes at which the detector's points are the users' symbols."""
        if self.nesting is None:
            return seen
        return seen.replace(amplitudes=seen.amplitudes * self.nesting.gains)

    def expecting_distortion(
        self, scheme: Modulation, posterior: Tensor, seen: Observation
    ) -> Observation:
        """With what any amplifiers add to the symbols, from LLRs of the detector's `scheme`."""
        if self.distortion_of is None or seen.distortion is None:
            return seen
        symbols = self.own_symbols(scheme, posterior, seen)
        return seen.replace(distortion=self.distortion_of(symbols, seen.distortion))

    def soft_symbols(self, scheme: Modulation, posterior: Tensor, seen: Observation) -> SoftSymbols:
        """The users' own as they enter the channel, from the same."""
        symbols = on_subcarriers(self.own_symbols(scheme, posterior, seen), seen)
        return with_distortion(symbols, seen)

    def own_symbols(self, scheme: Modulation, posterior: Tensor, seen: Observation) -> SoftSymbols:
        """The same before any DFT and any amplifier."""
        symbols = soft_symbols(scheme, posterior, seen.received.dtype)
        if self.nesting is None:
            return symbols
        gains = self.nesting.gains.unsqueeze(-1)
        variance = symbols.variance * gains * gains
        return SoftSymbols(symbols.mean * gains, variance, self.nesting.own(posterior))


def framing_of(
    observation: Observation,
    parts: LayerParts,
    interleaver: Interleaver | None,
    coded_bits: int | None,
    schemes: Sequence[Square] | None = None,
) -> Framing:
    """Without `coded_bits`, the interleaver or the code gives them, or else they fill the frame.

    `schemes` are the users' own, unless all have the detector's.
    """
    if interleaver is not None and not isinstance(interleaver, Interleaver):
        raise TypeError(f"expected an Interleaver, got {type(interleaver).__name__}")
    scheme = parts.detector.scheme
    per_symbol = scheme.bits
    sent = observation.times * per_symbol
    lengths = parts.decoder.stream_lengths()
    if lengths is not None:
        _check_users(observation, lengths, schemes or [scheme] * len(lengths), sent)
    if schemes is not None:
        if interleaver is not None:
            raise ValueError("with different modulations, put any interleaver inside each decoder")
        assert isinstance(scheme, Square)
        nesting = Nesting(schemes, scheme, observation.times, observation.amplitudes)
        return Framing(None, sent, nesting)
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


def _check_users(
    observation: Observation,
    lengths: Sequence[int | None],
    schemes: Sequence[Modulation],
    row: int,
) -> None:
    """Each user's code must fill its symbols. One of no stated length gets the whole `row`."""
    users = observation.amplitudes.shape[1]
    for what, listed in ("decoders' streams", lengths), ("modulations", schemes):
        if len(listed) != users:
            raise ValueError(f"the channel has {users} users, but there are {len(listed)} {what}")
    for user, (length, scheme) in enumerate(zip(lengths, schemes, strict=True)):
        room = observation.times * scheme.bits
        if not 0 <= room - (length or row) < scheme.bits:
            raise ValueError(
                f"user {user} sends {room} bits in {observation.times} symbols of {scheme.name}, "
                f"but its decoder takes {length or row}; change its code, or PerUser's coded_bits"
            )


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
