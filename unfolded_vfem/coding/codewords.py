"""Several codewords in a frame, and codewords that span a user's streams."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn

from ..channel.size import FrameSize
from ..parts.base import declared_by
from ..parts.learnable import Learnable
from ..support.limits import MAX_USERS
from ..support.messages import count_within
from .base import Decoder, DecoderOutput, Memory
from .code import Code, SizedCode, encode
from .plain import as_decoder


class SpreadCode:
    """The encoder of `Codewords`. Its lengths are a user's information bits and a stream's bits."""

    def __init__(self, inner: Code | None, count: int, streams: int, bits_per_symbol: int) -> None:
        self.inner = inner
        self.count = count
        self.streams = streams
        self.bits_per_symbol = bits_per_symbol
        if fixed := getattr(inner, "info_bits", None):
            self.info_bits = count * fixed
            self.coded_bits = self.coded_length(self.info_bits)

    def _split(self, values: Tensor, what: str) -> Tensor:
        if values.shape[-1] % self.count:
            raise ValueError(f"{values.shape[-1]} {what} bits are not {self.count} equal codewords")
        return values.unflatten(-1, (self.count, -1))

    def _stream_length(self, total: int) -> int:
        if self.streams > 1 and total % (self.streams * self.bits_per_symbol):
            symbols = f"symbols of {self.bits_per_symbol} bits"
            raise ValueError(
                f"{total} coded bits do not fill {self.streams} streams with {symbols}"
            )
        return total // self.streams

    def coded_length(self, info_bits: int) -> int:
        if not isinstance(self.inner, SizedCode):
            return self.encode(torch.zeros(1, info_bits)).shape[-1]
        return self._stream_length(self.count * self.inner.coded_length(info_bits // self.count))

    def to_streams(self, words: Tensor) -> Tensor:
        """[..., U, count, n] to [..., U streams, count n / streams]."""
        joined = words.flatten(-2)
        if self.streams == 1:
            return joined
        self._stream_length(joined.shape[-1])
        symbols = joined.unflatten(-1, (-1, self.streams, self.bits_per_symbol))
        return symbols.transpose(-3, -2).flatten(-2).flatten(-3, -2)

    def to_words(self, values: Tensor) -> Tensor:
        """The reverse."""
        if self.streams > 1:
            if values.dim() < 2 or values.shape[-2] % self.streams:
                got = list(values.shape)
                raise ValueError(
                    f"expected [..., users times {self.streams} streams, n], got {got}"
                )
            self._stream_length(values.shape[-1] * self.streams)
            by_user = values.unflatten(-2, (-1, self.streams))
            values = by_user.unflatten(-1, (-1, self.bits_per_symbol)).transpose(-3, -2).flatten(-3)
        return self._split(values, "coded")

    def by_word(self, info: Tensor) -> Tensor:
        return self._split(info, "information")

    def encode(self, bits: Tensor) -> Tensor:
        """Bits [..., U, count k] to [..., U streams, count n / streams]."""
        if self.inner is None:
            raise ValueError("the decoder needs an attribute `code` with a method `encode(bits)`")
        return self.to_streams(encode(self.inner, self.by_word(bits)))

    def __repr__(self) -> str:
        return f"{self.count} of {self.inner} on {self.streams} streams"


class Codewords(Decoder):
    """A decoder for users who each send `count` codewords in a row, over `streams` MIMO layers.

    A user's symbols take turns among its streams (3GPP TS 38.211, 6.3.1.3), which are consecutive
    among the K of the channel. For U = K / streams users it takes LLRs [B, K, count n / streams],
    and gives extrinsics of that shape and the posterior `info` [B, U, count k]. `code.encode` goes
    the other way.

    Args:
        bits_per_symbol: of the modulation; needed for more than one stream.

    Examples:
        >>> import torch, unfolded_vfem as vfem
        >>> two = vfem.Codewords(vfem.BeliefPropagation(vfem.LDPCCode.nr(50, 100)), count=2)
        >>> two(torch.randn(8, 3, 200)).info.shape
        torch.Size([8, 3, 100])
    """

    def __init__(
        self,
        decoder: nn.Module,
        count: int = 1,
        *,
        streams: int = 1,
        bits_per_symbol: int | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(decoder, nn.Module):
            raise TypeError(f"the decoder must be an nn.Module instance, got {decoder!r}")
        self.decoder = decoder
        self.count = count_within("count", count, 1, 1 << 16)
        self.streams = count_within("streams", streams, 1, MAX_USERS)
        if streams > 1 and bits_per_symbol is None:
            raise ValueError("a codeword over several streams needs bits_per_symbol")
        bits = count_within("bits_per_symbol", bits_per_symbol or 1, 1, 64)
        self._adapted = [as_decoder(decoder)]  # in a list, so that it is no second submodule
        self.code = SpreadCode(self._inner.outer_code(), count, streams, bits)
        self.spanned_streams = self.streams
        self.is_adapter = self._inner.is_adapter
        self.relays_state = self._inner.relays_state
        if self._inner.memory_kind is not None:
            self.memory_kind = f"{self._inner.memory_kind}, of {count} codewords"

    @property
    def _inner(self) -> Decoder:
        if self._adapted[0].as_given() is not self.decoder:  # it was replaced
            self._adapted[0] = as_decoder(self.decoder)
        return self._adapted[0]

    @property
    def empty_memory(self) -> Callable[[Tensor], Memory]:  # type: ignore[override]
        """There only if the inner decoder keeps its messages."""
        if self.memory_kind is None:
            raise AttributeError("empty_memory")
        return lambda llr: self._inner.empty_memory(self.code.to_words(llr))

    def learnables(self, iteration: int) -> Sequence[Learnable]:
        return declared_by(self._inner, iteration)

    def forward(
        self, llr: Tensor, prior: Tensor | None = None, **options: object
    ) -> DecoderOutput | tuple[DecoderOutput, Tensor]:
        """`options` go to the inner decoder."""
        priors = [] if prior is None else [self.code.by_word(prior)]
        result = self._inner(self.code.to_words(llr), *priors, **options)
        inner, memory = (result, None) if options.get("memory") is None else result
        output = DecoderOutput(inner.info.flatten(-2), self.code.to_streams(inner.extrinsic))
        return output if memory is None else (output, memory)

    def working_values(self, size: FrameSize) -> float:
        one_word = replace(
            size,
            users=size.users * self.count,
            info_bits=size.info_bits // self.count,
            symbols=-(-size.symbols // self.count),
        )
        return self._inner.working_values(one_word)

    def extra_repr(self) -> str:
        return f"count={self.count}, streams={self.streams}"
