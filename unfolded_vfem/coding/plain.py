"""Adapts a user's module, from a codeword's LLRs to a `DecoderOutput`, to a `Decoder`."""

from collections.abc import Sequence

from torch import Tensor, nn

from ..channel.size import FrameSize
from ..parts.learnable import Learnable
from ..parts.relay import CarriedMemory, listen
from ..parts.wrapping import Wrapping
from .base import Decoder, DecoderOutput
from .code import Code

_VALUES_A_BIT = 100  # of working memory: what belief propagation needs


def _is_decoder(module: nn.Module) -> bool:
    has_code = hasattr(getattr(module, "code", None), "encode")
    return isinstance(module, Decoder) or has_code or hasattr(module, "empty_memory")


class PlainDecoder(Decoder):
    """What the module does not say of itself is taken from a decoder inside it.

    The module is no submodule of this one, so its weights keep their names in the layer.
    """

    is_adapter = True

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.wrapping = Wrapping(module, _is_decoder, reads_knobs=True)
        self.spanned_streams = self.wrapping.member("spanned_streams", 1)
        keeper = self.wrapping.provider("empty_memory")
        if keeper is not None:
            self.memory_kind = self.wrapping.member("memory_kind") or type(keeper).__qualname__
        self.relays_memory = keeper is not None and keeper is not module
        self.relays_state = self.relays_memory or self.spanned_streams > 1
        if keeper is not None and self.relays_memory:
            listen(keeper)

    def as_given(self) -> nn.Module:
        return self.wrapping.chain[0]

    def outer_code(self) -> Code | None:
        return self.wrapping.member("code")

    def codeword_length(self, fitting: range) -> int | None:
        length = super().codeword_length(fitting)
        # A module without a code of its own may hand several codewords to the decoder inside.
        return length if hasattr(self.as_given(), "code") or length in fitting else None

    def learnables(self, iteration: int) -> Sequence[Learnable]:
        return self.wrapping.declare(iteration)

    def empty_memory(self, llr: Tensor) -> Tensor:
        if self.relays_memory:  # the inner decoder's own follows from the LLRs that it gets
            return llr.new_empty(*llr.shape[:-1], 0)
        return self.wrapping.member("empty_memory")(llr)

    def forward(
        self, llr: Tensor, *prior: Tensor, memory: Tensor | None = None, **options: Tensor
    ) -> DecoderOutput | tuple[DecoderOutput, Tensor]:
        keywords = self.wrapping.with_starts("forward", options, llr)
        if memory is None:
            return self.wrapping.call(self.as_given(), (llr, *prior), keywords)
        if not self.relays_memory:
            return self.wrapping.call(self.as_given(), (llr, *prior), keywords | {"memory": memory})
        keeper = self.wrapping.provider("empty_memory")
        assert keeper is not None
        empty = self.wrapping.member("empty_memory")
        carried = CarriedMemory(keeper, empty, old=memory, codewords=tuple(llr.shape[:-1]))
        output = self.wrapping.call(self.as_given(), (llr, *prior), keywords, carried)
        kept = carried.kept()
        return output, self.empty_memory(llr) if kept is None else kept

    def working_values(self, size: FrameSize) -> float:
        ask = self.wrapping.member("working_values")
        return _VALUES_A_BIT * size.users * size.bits * size.symbols if ask is None else ask(size)


def as_decoder(module: nn.Module) -> Decoder:
    if not isinstance(module, Decoder):
        return PlainDecoder(module)
    has_added_memory = module.memory_kind is None and hasattr(module, "empty_memory")  # a subclass
    return PlainDecoder(module) if has_added_memory else module


def code_of(decoder: nn.Module) -> Code:
    """What a decoder decodes, for whoever has to encode."""
    code = as_decoder(decoder).outer_code()
    if code is None or not hasattr(code, "encode"):
        name = type(decoder).__name__
        raise ValueError(f"{name} needs an attribute `code` with a method `encode(bits)`")
    return code
