"""Turbo codes, decoded on the BCJR."""

from collections.abc import Sequence
from functools import cache, partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..channel.arguments import Numbers
from ..channel.size import FrameSize
from ..kernels.checks import check_bits, checked_llr, warn_of_hard_bits
from ..kernels.elementwise.op import permute
from ..kernels.library import runs_untaped
from ..kernels.limits import llr_limit
from ..parts.base import Use
from ..parts.learnable import Learnable, factor
from ..support.limits import MAX_ITERATIONS
from ..support.messages import count_within
from .base import Decoder, DecoderOutput, prior_rows
from .bcjr import BCJR
from .code import FixedLength
from .convolutional import ConvCode, puncture_pattern
from .interleaver import Interleaver
from .saturation import Words, certain_input, with_second_try


@cache
def _lte_polynomials() -> dict[int, tuple[int, int]]:
    table = np.loadtxt(Path(__file__).with_name("lte_interleavers.txt"), int).tolist()
    return {length: (linear, square) for length, linear, square in table}


class TurboCode(FixedLength):
    """Two encoders side by side, the second on the interleaved message.

    Each step sends the message bit, the first encoder's parity bits, and the second's. Then come
    the first's tail steps, whole, and the second's.

    Args:
        constituent: recursive, with its feedback as the first generator, and not punctured.
        interleaver: an `Interleaver` or a permutation of the k message bits.
        puncture: a row of 0 and 1 for each bit of a step. The tails are always sent.

    Examples:
        >>> import unfolded_vfem as vfem
        >>> vfem.TurboCode.lte(40).coded_bits
        132
    """

    sent: Tensor
    order: Tensor

    def __init__(
        self,
        constituent: ConvCode,
        interleaver: Interleaver | Numbers,
        *,
        puncture: Numbers | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(constituent, ConvCode):
            raise TypeError(f"the constituent must be a ConvCode, got {type(constituent).__name__}")
        self.outputs = len(constituent.generators)
        if constituent.feedback != constituent.generators[0] or self.outputs < 2:
            raise ValueError(
                "the constituent must be recursive and systematic, as is "
                "ConvCode.from_octal(['13', '15'], feedback='13')"
            )
        if constituent.puncture or constituent.inverted or constituent.termination == "stream":
            raise ValueError(
                "the constituent cannot be punctured, inverted or a stream; puncture the turbo code"
            )
        self.constituent = constituent
        given = interleaver.permutation if isinstance(interleaver, Interleaver) else interleaver
        order = Interleaver(given).permutation
        if order.dim() != 1:
            raise ValueError(f"a turbo code has one permutation, got the shape {list(order.shape)}")
        self.register_buffer("order", order, persistent=False)
        self.info_bits = len(order)
        width = 2 * self.outputs - 1
        self.tail_bits = constituent.coded_length(self.info_bits) - self.outputs * self.info_bits
        self.puncture = None if puncture is None else puncture_pattern(puncture, width)
        kept = np.resize(np.transpose(self.puncture or [[1]] * width), self.info_bits * width)
        sent = np.flatnonzero(np.concatenate([kept, np.ones(2 * self.tail_bits)]))
        self.register_buffer("sent", torch.tensor(sent), persistent=False)
        self.coded_bits = len(sent)
        self.is_lte = False

    @classmethod
    def lte(cls, info_bits: int, *, puncture: Numbers | None = None) -> "TurboCode":
        """The code of 3GPP TS 36.212, 5.1.3.2, with its three streams interlaced: 3 k + 12 bits.

        `puncture` takes the place of the standard's rate matching.
        """
        if info_bits not in _lte_polynomials():
            nearest = min(_lte_polynomials(), key=lambda length: abs(length - info_bits))
            raise ValueError(
                f"LTE has no turbo code of {info_bits} bits; the nearest has {nearest}"
            )
        linear, square = _lte_polynomials()[info_bits]
        index = torch.arange(info_bits)
        order = (linear * index + square * index * index) % info_bits
        code = cls(ConvCode.from_octal(["13", "15"], feedback="13"), order, puncture=puncture)
        code.is_lte = True
        return code

    def interleave(self, values: Tensor, *, inverse: bool = False, backend: str = "auto") -> Tensor:
        return permute(values, self.order.to(values.device), inverse, backend)

    def joined(self, message: Tensor, first: Tensor, second: Tensor) -> Tensor:
        """The sent bits [C, n], from the message [C, k] and each encoder's [C, steps, outputs]."""
        bodies = [message.unsqueeze(-1), *(x[:, : self.info_bits, 1:] for x in (first, second))]
        tails = [x[:, self.info_bits :].flatten(1) for x in (first, second)]
        whole = torch.cat([torch.cat(bodies, -1).flatten(1), *tails], 1)
        return whole if self.puncture is None else whole.index_select(1, self.sent.to(whole.device))

    def split(self, llr: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The reverse, with zeros for what is not sent and for the encoders' own message bits."""
        count = self.info_bits
        width = 2 * self.outputs - 1
        if self.puncture is not None:
            whole = llr.new_zeros(llr.shape[0], count * width + 2 * self.tail_bits)
            llr = whole.index_add(1, self.sent.to(llr.device), llr)
        body = llr[:, : count * width].unflatten(1, (count, width))
        tails = llr[:, count * width :].unflatten(
            1, (2, self.tail_bits // self.outputs, self.outputs)
        )
        parts = zip(body[..., 1:].chunk(2, -1), tails.unbind(1), strict=True)
        first, second = (torch.cat([pad(parity, (1, 0)), tail], 1) for parity, tail in parts)
        return body[..., 0], first, second

    def encode(self, bits: Tensor) -> Tensor:
        """Bits [..., k] of 0 and 1 to the codeword [..., n], in the same dtype."""
        check_bits(bits)
        length = self.coded_length(bits.shape[-1])
        message = bits.reshape(-1, self.info_bits).bool()
        both = (self.constituent.encode(x) for x in (message, self.interleave(message)))
        coded = self.joined(message, *(x.unflatten(1, (-1, self.outputs)) for x in both))
        return coded.to(bits.dtype).view(*bits.shape[:-1], length)


CHECK_SCALE = factor("check_scale", "decoder")
CARRY = Learnable("carry", 0, 1, start=1, group="decoder")


def _plus(base: Tensor, scale: Tensor | float, values: Tensor) -> Tensor:
    return base + scale * values if isinstance(scale, Tensor) else base.add(values, alpha=scale)


class TurboDecoder(Decoder):
    """Each iteration runs both encoders' BCJR, which trade `scale` times their extrinsics.

    `info` [..., k] is the posterior, and `extrinsic` [..., n] covers every coded bit, so the code
    can be a receiver's outer one. There it takes over `carry` of the last pass's extrinsics.

    Args:
        algorithm: "exact", or "max-log", which does best with a `scale` near 0.75.
        scale: one number, or one for the input of each of the 2 * `iterations` BCJR runs.

    Examples:
        >>> import torch, unfolded_vfem as vfem
        >>> decoder = vfem.TurboDecoder(vfem.TurboCode.lte(40), 6, "max-log", scale=0.75)
        >>> bits = torch.randint(2, (3, 40))
        >>> torch.equal(decoder(4 * vfem.modulate(decoder.code.encode(bits))).info < 0, bits.bool())
        True
    """

    memory_kind = "the second encoder's extrinsics"

    def __init__(
        self,
        code: TurboCode,
        iterations: int = 6,
        algorithm: str = "exact",
        *,
        scale: float | Sequence[float] = 1.0,
        carry: float = 1.0,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        if not isinstance(code, TurboCode):
            raise TypeError(f"TurboDecoder decodes a TurboCode, got {type(code).__name__}")
        self.code = code
        self.iterations = count_within("iterations", iterations, 1, MAX_ITERATIONS)
        self.scales = list(scale) if isinstance(scale, Sequence) else [scale] * (2 * iterations)
        if not (all(0 < each < torch.inf for each in self.scales) and 0 <= carry <= 1):
            raise ValueError("scale must be positive, and carry in [0, 1]")
        if len(self.scales) != 2 * iterations:
            raise ValueError(
                f"scale must be one number or {2 * iterations}, got {len(self.scales)}"
            )
        self.algorithm = algorithm
        self.scale = scale
        self.carry = carry
        self.backend = backend
        self.bcjr = BCJR(code.constituent, algorithm, backend)
        self._other_backend = "tensor" if backend == "tensor" else "auto"  # all but the BCJR's

    def empty_memory(self, llr: Tensor) -> Tensor:
        """What `forward` takes as `memory` before the first pass."""
        return llr.new_zeros(*llr.shape[:-1], self.code.info_bits)

    def revisions(self, use: Use) -> list[str]:
        return [] if use.has_true_llrs else ["retries_stuck_words"]

    def learnables(self, iteration: int) -> list[Learnable]:
        return [CHECK_SCALE, CARRY] if iteration > 0 and self.carry > 0 else [CHECK_SCALE]

    def _half(self, steps: Tensor, message: Tensor, wanted: int) -> Tensor:
        """Extrinsics [C, steps, wanted]. What is known of the message goes in as its coded bit."""
        if runs_untaped(self._other_backend, steps, message):  # in place, at a third of the time
            frames = steps
            frames[:, : message.shape[1], 0] = message
        else:
            known = steps[..., 0] + pad(message, (0, steps.shape[1] - message.shape[1]))
            frames = torch.stack([known, *steps[..., 1:].unbind(-1)], -1)
        return self.bcjr.decode_steps(frames, message[:, :0], message.shape[1], wanted)[1]

    def forward(
        self,
        llr: Tensor,
        prior: Tensor | None = None,
        *,
        memory: Tensor | None = None,
        check_scale: Tensor | float = 1.0,
        carry: Tensor | float = 1.0,
    ) -> DecoderOutput | tuple[DecoderOutput, Tensor]:
        """As `BeliefPropagation.forward`. `check_scale` multiplies the `scale`."""
        llr = checked_llr("llr", llr)
        code = self.code
        warn_of_hard_bits("llr", llr)
        count = code.info_length(llr.shape[-1])
        limit = llr_limit(llr.dtype)
        prior = prior_rows(prior, llr, count).clamp(-100 * limit, 100 * limit)
        given = llr.reshape(-1, llr.shape[-1])
        earlier = given.new_zeros(given.shape[0], count)
        if memory is not None:
            earlier = memory.reshape(-1, count) * (self.carry * carry)
        decode = partial(self._decode, check_scale=check_scale)
        found = with_second_try(decode, given, prior, earlier, saturation=limit)
        shape = (*llr.shape[:-1], count)
        output = DecoderOutput(found.info.view(shape), found.extrinsic.view(llr.shape))
        return output if memory is None else (output, found.memory.view(shape))

    def _decode(
        self, given: Tensor, prior: Tensor, from_second: Tensor, *, check_scale: Tensor | float
    ) -> Words:
        code = self.code
        count = code.info_bits
        limit = llr_limit(given.dtype)
        certain = certain_input(given.dtype)
        channel, first, second = code.split(given.clamp(-certain, certain))
        known = channel + prior if prior.shape[1] else channel.contiguous()
        interleave = partial(code.interleave, backend=self._other_backend)
        scales = (x * check_scale for x in self.scales)
        for iteration in range(1, self.iterations + 1):
            wanted = code.outputs if iteration == self.iterations else 1
            of_first = self._half(first, _plus(known, next(scales), from_second), wanted)
            informed = _plus(known, next(scales), of_first[:, :count, 0])
            of_second = self._half(second, interleave(informed), wanted)
            from_second = interleave(of_second[:, :count, 0], inverse=True)
        posterior = informed + from_second
        extrinsic = code.joined(posterior - channel, of_first, of_second)
        return Words(posterior.clamp(-limit, limit), extrinsic.clamp(-limit, limit), from_second)

    def working_values(self, size: FrameSize) -> float:
        return 12 * self.code.outputs * size.users * size.info_bits + self.bcjr.working_values(size)

    def extra_repr(self) -> str:
        return f"{self.iterations}, {self.algorithm!r}"
