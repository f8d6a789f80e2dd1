"""A code of its own for each user."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ..channel.size import FrameSize
from ..kernels.checks import checked_llr
from ..kernels.limits import llr_limit
from ..parts.base import declared_by
from ..parts.learnable import Learnable
from .base import Decoder, DecoderOutput, DecoderPass, DecoderRequest, Memory, Shares
from .plain import as_decoder


class PerUser(Decoder):
    """A decoder for users with different codes, from a list of their `decoders`.

    It takes LLRs [B, K, n], and gives extrinsics of that shape and the posterior `info` [B, U, k].
    A user has one of the K rows, or with `Codewords` several in a row. The lengths n and k are the
    longest. A shorter user's bits come first, and the rest of its `info` is decided as zeros.

    With the receiver's `modulations`, each user also has its own QAM. That needs the flooding or
    the hybrid schedule, and any interleaver belongs inside each decoder. Save such a receiver by
    its `state_dict`: only that of 5G also works with checkpoints and `simulate_ber`.

    Args:
        coded_bits: the bits in a row of each user. By default its code says, or it fills the row.

    Examples:
        >>> import torch, unfolded_vfem as vfem
        >>> codes = [vfem.LDPCCode.nr(50, 132), vfem.LDPCCode.nr(150, 264)]
        >>> decoder = vfem.PerUser([vfem.BeliefPropagation(code, 5) for code in codes])
        >>> own = ["qpsk", "16qam"]
        >>> receiver = vfem.TurboReceiver(vfem.EP("16qam"), decoder, 2, modulations=own)
        >>> received = torch.randn(8, 2, 66, dtype=torch.complex64)
        >>> receiver(vfem.Observation(received, torch.eye(2), noise_var=0.1)).info.shape
        torch.Size([2, 8, 2, 150])
    """

    def __init__(
        self, decoders: Sequence[nn.Module], coded_bits: Sequence[int] | None = None
    ) -> None:
        super().__init__()
        is_listed = isinstance(decoders, list | tuple | nn.ModuleList)
        if not (is_listed and decoders and all(isinstance(each, nn.Module) for each in decoders)):
            raise TypeError(f"decoders must list an nn.Module for each user, got {decoders!r}")
        if coded_bits is not None and len(coded_bits) != len(decoders):
            raise ValueError(f"coded_bits must list {len(decoders)} users, got {len(coded_bits)}")
        self.decoders = nn.ModuleList(decoders)
        self._adapted = [as_decoder(decoder) for decoder in decoders]
        self._streams = [part.spanned_streams for part in self._parts]
        of_codes = [part.codeword_length(range(0)) for part in self._parts]
        self._lengths = of_codes if coded_bits is None else list(coded_bits)
        self.spanned_streams = sum(self._streams)
        self.relays_state = any(part.relays_state for part in self._parts)
        self.memory_kind = f"for each user: {[part.memory_kind for part in self._parts]}"

    @property
    def _parts(self) -> list[Decoder]:
        for user, decoder in enumerate(self.decoders):
            if self._adapted[user].as_given() is not decoder:  # it was replaced
                self._adapted[user] = as_decoder(decoder)
        return self._adapted

    def stream_lengths(self) -> list[int | None]:
        pairs = zip(self._lengths, self._streams, strict=True)
        return [length for length, streams in pairs for _ in range(streams)]

    def codeword_length(self, fitting: range) -> int | None:
        lengths = [length for length in self._lengths if length is not None]
        return max(lengths) if len(lengths) == len(self._lengths) else None

    def users_in(self, streams: int) -> int:
        return len(self._parts)

    def largest_by_user(self, values: Tensor) -> Shares:
        largest = [own.amax(1, keepdim=True) for own in values.split(self._streams, 1)]
        repeated = [own.expand(-1, n, -1) for own, n in zip(largest, self._streams, strict=True)]
        return Shares(torch.cat(largest, 1), torch.cat(repeated, 1))

    def learnables(self, iteration: int) -> Sequence[Learnable]:
        """Users whose decoders declare the same value share it."""
        return list(dict.fromkeys(x for part in self._parts for x in declared_by(part, iteration)))

    def empty_memory(self, llr: Tensor) -> tuple[None, ...]:
        return (None,) * len(self._parts)

    def passed(self, memory: Memory) -> Tensor | None:
        by_user = [part.passed(own) for part, own in zip(self._parts, memory, strict=True)]
        reported = [flags for flags in by_user if flags is not None]
        return torch.cat(reported, 1) if len(reported) == len(by_user) else None

    def forward(
        self,
        llr: Tensor,
        prior: Tensor | None = None,
        *,
        memory: Memory | None = None,
        **learned: Tensor,
    ) -> DecoderOutput | tuple[DecoderOutput, Memory]:
        """A `prior` [B, U, k] needs codes that know their `info_bits`."""
        llr = checked_llr("llr", llr)
        longest = max(length or 0 for length in self._lengths)
        if llr.dim() != 3 or llr.shape[1] != self.spanned_streams or llr.shape[2] < longest:
            wanted = f"[B, {self.spanned_streams}, {longest or 'n'}]"
            raise ValueError(f"llr must have shape {wanted}, got {list(llr.shape)}")
        found = self._decode(llr, prior, memory, DecoderRequest(learned))
        output = DecoderOutput(found.info, found.extrinsic)
        return output if memory is None else (output, cast(Memory, found.memory))

    def run_in_layer(
        self, llr: Tensor, prior: Tensor | None, memory: Memory | None, request: DecoderRequest
    ) -> DecoderPass:
        run = super().run_in_layer if request.extrinsic else self._decode
        return run(llr, prior, memory, request)

    def _decode(
        self, llr: Tensor, prior: Tensor | None, memory: Memory | None, request: DecoderRequest
    ) -> DecoderPass:
        earlier = self.empty_memory(llr) if memory is None else memory
        passes = [
            self._decode_user(user, rows, prior, earlier[user], request)
            for user, rows in enumerate(llr.split(self._streams, 1))
        ]
        info = joined_info([each.info for each in passes])
        extrinsic = _joined([each.extrinsic for each in passes], filler=0.0)
        kept = tuple(each.memory for each in passes)
        return DecoderPass(info, _filled(extrinsic, llr.shape[2], 0.0), kept)

    def _decode_user(
        self,
        user: int,
        llr: Tensor,
        prior: Tensor | None,
        memory: Memory | None,
        request: DecoderRequest,
    ) -> DecoderPass:
        part = self._parts[user]
        if prior is not None:
            prior = prior[:, user : user + 1, : getattr(part.outer_code(), "info_bits", None)]
        declared = {each.name for each in declared_by(part, 1)} if request.learned else set()
        own = {name: value for name, value in request.learned.items() if name in declared}
        llr = llr[..., : self._lengths[user]]
        return part.run_in_layer(llr, prior, memory, request._replace(learned=own))

    def working_values(self, size: FrameSize) -> float:
        return sum(
            part.working_values(replace(size, users=streams))
            for part, streams in zip(self._parts, self._streams, strict=True)
        )


def joined_info(by_user: Sequence[Tensor]) -> Tensor:
    """[B, U, k] from each user's LLRs [B, 1, its own k]. The rest is decided as zeros."""
    return _joined(by_user, filler=llr_limit(by_user[0].dtype))


def _joined(rows: Sequence[Tensor], *, filler: float) -> Tensor:
    """Along the users' axis, filled up to the longest."""
    if len(rows) == 1:
        return rows[0]
    longest = max(each.shape[-1] for each in rows)
    return torch.cat([_filled(each, longest, filler) for each in rows], 1)


def _filled(rows: Tensor, length: int, filler: float) -> Tensor:
    missing = length - rows.shape[-1]
    return pad(rows, (0, missing), value=filler) if missing else rows
