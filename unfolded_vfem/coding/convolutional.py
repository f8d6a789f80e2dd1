"""Rate 1/n convolutional codes."""

import warnings
from collections.abc import Iterable, Sequence
from functools import reduce

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..channel.arguments import Numbers
from ..kernels.checks import check_bits
from ..kernels.trellis.table import shift_register_table
from ..support.limits import MAX_OUTPUTS, MAX_STATES
from ..support.messages import one_of
from ..support.registry import NAMED_CODES, TERMINATIONS
from ..support.spellings import by_generator, octal_to_binary
from . import gf2

_SPELLINGS = (
    "write binary strings, ConvCode(['10011', '11101']), or octal strings, "
    "ConvCode.from_octal(['23', '35'])"
)


def _numbers(generators: Sequence[str], feedback: str | None, digits: str) -> list[str]:
    """The generators and then any feedback, checked to be strings of `digits`."""
    if isinstance(generators, str) or not isinstance(generators, Sequence):
        raise ValueError(f"generators must be a list, got {generators!r}: {_SPELLINGS}")
    if not 1 <= len(generators) <= MAX_OUTPUTS:
        raise ValueError(f"a code has 1 to {MAX_OUTPUTS} generators, got {len(generators)}")
    texts = [*generators, *([] if feedback is None else [feedback])]
    for text in texts:
        if not isinstance(text, str) or not text or set(text) - set(digits):
            raise ValueError(f"cannot read the generator {text!r}: {_SPELLINGS}")
        if not text.strip("0"):
            raise ValueError(f"the generator {text!r} has no taps")
    return texts


def puncture_pattern(puncture: object, outputs: int) -> tuple[tuple[int, ...], ...]:
    given = puncture.tolist() if hasattr(puncture, "tolist") else puncture
    rows = by_generator(list(given), outputs) if isinstance(given, Iterable) else ()
    are_bits = all(kept in (0, 1) for row in rows for kept in row)
    pattern = tuple(tuple(map(int, row)) for row in rows) if are_bits else ()
    if len(pattern) != outputs or len({len(row) for row in pattern}) != 1 or not pattern[0]:
        raise ValueError(f"puncture must be {outputs} equally long rows of 0 and 1, got {given!r}")
    if not all(any(column) for column in zip(*pattern, strict=True)):
        raise ValueError("puncture must keep a bit in every column, or lengths become ambiguous")
    return pattern


def _inversions(inverted: object, outputs: int) -> tuple[int, ...] | None:
    marks = tuple(inverted) if isinstance(inverted, Sequence) else ()
    if len(marks) != outputs or any(mark not in (0, 1) for mark in marks):
        raise ValueError(
            f"inverted must have a 0 or 1 for each of {outputs} generators, got {inverted!r}"
        )
    return tuple(map(int, marks)) if any(marks) else None


class ConvCode:
    """A rate 1/n convolutional code, c_j(D) = u(D) g_j(D) / f(D), with interlaced outputs.

    Args:
        generators: binary strings of one length. As in MATLAB, the leftmost digit taps the current
            input.
        termination: "zero" appends the tail that ends in state zero, "none" just stops, and
            "tail-biting" starts in the state it ends in. "stream" is a piece of a running encoder's
            output, of which neither end state is known; `encode` starts it in state zero.
        feedback: f(D) of a recursive code. A generator equal to it gives the systematic bit.
        puncture: [n, period] of 0 and 1. The bits marked 0 are not sent, in the tail too. MATLAB's
            flat pattern, which lists it column by column, works as well.
        inverted: a 0 or 1 for each generator. The outputs marked 1 are sent inverted.

    Examples:
        >>> import torch, unfolded_vfem as vfem
        >>> vfem.ConvCode.from_octal(["23", "35"]).encode(torch.tensor([1]))
        tensor([1, 1, 0, 1, 0, 1, 1, 0, 1, 1])
        >>> vfem.ConvCode(["101", "111"], "none", puncture=[[1, 0, 1], [1, 1, 0]]).rate(300)
        0.75
    """

    def __init__(
        self,
        generators: Sequence[str],
        termination: str = "zero",
        feedback: str | None = None,
        puncture: Numbers | None = None,
        *,
        inverted: Sequence[int] | None = None,
    ) -> None:
        texts = _numbers(generators, feedback, "01")
        if len({len(text) for text in texts}) > 1:
            raise ValueError(f"binary generators must be equally long, got {texts}; pad with zeros")
        self.memory = len(texts[0]) - 1
        if not 1 <= self.memory < MAX_STATES.bit_length():
            raise ValueError(f"a code has 2 to {MAX_STATES} states, this one has 2^{self.memory}")
        if feedback is not None and feedback[0] != "1":
            raise ValueError(
                f"feedback must tap the current input (start with 1), got {feedback!r}"
            )
        self.generators = tuple(generators)
        self.feedback = feedback
        self.termination = one_of("termination", termination, TERMINATIONS)
        self.puncture = None if puncture is None else puncture_pattern(puncture, len(generators))
        self.inverted = None if inverted is None else _inversions(inverted, len(generators))
        self._taps = [int(text[::-1], 2) for text in generators]
        self._feedback_taps = int((feedback or "1")[::-1], 2)
        self._feedback_periods = gf2.periods(self._feedback_taps)
        self._tail = self.memory if termination == "zero" else 0
        columns = list(zip(*(self.puncture or [(1,)] * len(generators)), strict=True))
        self.period = len(columns)
        self._kept = [i for i, kept in enumerate(sum(columns, ())) if kept]
        self._sent = [sum(map(sum, columns[:step])) for step in range(self.period)]
        common = reduce(gf2.gcd, self._taps)
        if gf2.remainder(self._feedback_taps, common // (common & -common)):
            message = f"the code {list(generators)} is catastrophic: its generators share a factor"
            warnings.warn(message, stacklevel=2)

    @classmethod
    def from_octal(
        cls,
        generators: Sequence[str],
        termination: str = "zero",
        feedback: str | None = None,
        puncture: Numbers | None = None,
        *,
        inverted: Sequence[int] | None = None,
    ) -> "ConvCode":
        """The code of octal strings, right-aligned to the longest as in MATLAB's poly2trellis."""
        _numbers(generators, feedback, "01234567")
        binary, binary_feedback = octal_to_binary(generators, feedback)
        return cls(binary, termination, binary_feedback, puncture, inverted=inverted)

    @classmethod
    def named(cls, name: str, termination: str | None = None) -> "ConvCode":
        """A standard's code.

        The names are "ccsds", also with "-2/3", "-3/4", "-5/6" or "-7/8" appended; "802.11-1/2",
        also at 2/3, 3/4 and 5/6; "lte" and "gsm". LTE's is tail-biting and the others end in state
        zero, unless `termination` says otherwise.
        """
        standard = NAMED_CODES[one_of("code", name, NAMED_CODES)]
        termination = termination or standard.termination or "zero"
        return cls.from_octal(
            standard.octal, termination, puncture=standard.puncture, inverted=standard.inverted
        )

    def __repr__(self) -> str:
        options = f"{self.termination!r}, feedback={self.feedback!r}, puncture={self.puncture}"
        options += f", inverted={self.inverted}" if self.inverted else ""
        return f"ConvCode({list(self.generators)}, {options})"

    def coded_length(self, info_bits: int) -> int:
        """The number of bits sent for `info_bits`, after termination and puncturing."""
        steps = info_bits + self._tail  # no divmod here or below: it fails on symbolic sizes
        return steps // self.period * len(self._kept) + self._sent[steps % self.period]

    def rate(self, info_bits: int) -> float:
        """The true rate, which counts the tail and the puncturing."""
        return info_bits / self.coded_length(info_bits)

    def trellis(self) -> Tensor:
        """Its table. That of a tail-biting code leaves both ends open."""
        table = shift_register_table(
            self.memory,
            self._feedback_taps,
            self._taps,
            starts_in_zero=self.termination in ("zero", "none"),
            ends_in_zero=self.termination == "zero",
        )
        table[[1, 3]] ^= sum(mark << bit for bit, mark in enumerate(self.inverted or (), 1))
        return table

    def encode(self, bits: Tensor) -> Tensor:
        """Bits [..., k] of 0 and 1 to the codeword [..., n], in the same dtype."""
        check_bits(bits)
        message = bits.to(torch.uint8)
        memory = self.memory
        if self.termination == "tail-biting":
            register = self._circular_register(message)
        else:
            register = pad(gf2.divide(message, self._feedback_taps), (memory, self._tail))
        streams = [gf2.multiply(register, taps) for taps in self._taps]
        if self.inverted:
            streams = [stream ^ mark for stream, mark in zip(streams, self.inverted, strict=True)]
        coded = torch.stack(streams, -1)[..., memory:, :].flatten(-2)
        return self.select_sent(coded).to(bits.dtype)

    def _circular_register(self, message: Tensor) -> Tensor:
        """The register's input, led by the start state, which equals the end state."""
        memory = self.memory
        if self.feedback is None:
            last = torch.arange(-memory, 0, device=message.device) % message.shape[-1]
            return torch.cat([message.index_select(-1, last), message], -1)
        self._check_tail_biting(message.shape[-1])
        driven = gf2.divide(pad(message, (memory, 0)), self._feedback_taps)
        # What each start state adds to the register; exactly one of them closes the circle.
        states = torch.arange(1 << memory, device=message.device)
        starts = (states[:, None] >> states[:memory] & 1).to(torch.uint8)
        kicks = pad(gf2.multiply(starts, self._feedback_taps), (0, message.shape[-1]))
        free = gf2.divide(kicks, self._feedback_taps)
        closes = (driven[..., None, -memory:] == starts ^ free[:, -memory:]).all(-1)
        start = closes.to(torch.uint8).argmax(-1)
        return driven ^ free.index_select(0, start.flatten()).view(driven.shape)

    def _check_tail_biting(self, info_bits: int) -> None:
        if any(info_bits % period == 0 for period in self._feedback_periods):
            raise ValueError(
                f"feedback {self.feedback} has no tail-biting codewords of {info_bits} information "
                "bits; choose a length that is no multiple of the period of one of its factors"
            )

    def info_length(self, coded_bits: int) -> int:
        """The information bits of a codeword of this length."""
        periods = coded_bits // len(self._kept)
        rest = coded_bits % len(self._kept)
        phase = len([sent for sent in self._sent if sent <= rest]) - 1
        info_bits = max(1, periods * self.period + phase - self._tail)
        if self.coded_length(info_bits) != coded_bits:
            near = f"{self.coded_length(info_bits)} or {self.coded_length(info_bits + 1)}"
            raise ValueError(f"no codeword of {self} has {coded_bits} bits; expected e.g. {near}")
        if self.termination == "tail-biting" and self.feedback is not None:
            self._check_tail_biting(info_bits)
        return info_bits

    def select_sent(self, coded: Tensor) -> Tensor:
        if self.puncture is None:
            return coded
        outputs = len(self._taps)
        span = outputs * self.period
        sent = self.coded_length(coded.shape[-1] // outputs - self._tail)
        places = pad(coded, (0, -coded.shape[-1] % span)).unflatten(-1, (-1, span)).unbind(-1)
        return torch.stack([places[i] for i in self._kept], -1).flatten(-2)[..., :sent]

    def by_step(self, llr: Tensor) -> Tensor:
        """LLRs [..., n] as [..., steps, outputs], with zeros in the punctured places."""
        steps = self.info_length(llr.shape[-1]) + self._tail
        outputs = len(self._taps)
        if self.puncture is not None:
            kept = len(self._kept)
            sent = pad(llr, (0, -llr.shape[-1] % kept)).unflatten(-1, (-1, kept)).unbind(-1)
            places = [torch.zeros_like(sent[0])] * (outputs * self.period)
            for place, values in zip(self._kept, sent, strict=True):
                places[place] = values
            llr = torch.stack(places, -1).flatten(-2)[..., : steps * outputs]
        return llr.unflatten(-1, (steps, outputs))
