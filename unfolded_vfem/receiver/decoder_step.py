"""How a layer runs its decoder: in the code's order, with any priors, and below saturation."""

from torch import Tensor
from torch.linalg import vector_norm

from ..coding.base import Decoder, DecoderPass, DecoderRequest, Shares
from ..kernels.library import has_values
from ..kernels.limits import llr_limit
from .framing import ALL_USERS
from .state import ReceiverState


def _shrinkage(llr: Tensor) -> Tensor | None:
    """What to divide a stream's LLRs by, if they average over half of where outputs saturate.

    A saturated prior could no longer outweigh the channel, and mean-field detectors would fail at
    high SNR. For LLRs this large, decoding commutes with scaling to within a per cent.
    """
    room = llr_limit(llr.dtype) / 2
    llr = llr.detach()
    may_look = llr.is_cpu and has_values(llr)
    # The root mean square is no less than the average, and quicker to find.
    if may_look and vector_norm(llr, dim=-1).max().item() <= room * llr.shape[-1] ** 0.5:
        return None
    scale = (llr.abs().sum(-1, keepdim=True) / (room * llr.shape[-1])).clamp(1, 1e6)
    return None if may_look and scale.max() == 1 else scale


class _DecoderCall:
    """A decoder with its inputs, which are in the code's order."""

    def __init__(
        self,
        decoder: Decoder,
        state: ReceiverState,
        llr: Tensor,
        users: slice,
        request: DecoderRequest,
    ) -> None:
        self.decoder = decoder
        self.llr = llr
        self.request = request
        self.prior = None if state.info_prior is None else state.info_prior[:, users]
        memory = state.memory_for(decoder.memory_kind)
        self.memory = memory[:, users] if isinstance(memory, Tensor) else memory

    def _run(self, llr: Tensor, prior: Tensor | None) -> DecoderPass:
        found = self.decoder.run_in_layer(llr, prior, self.memory, self.request)
        if found.extrinsic.shape != llr.shape:
            shapes = f"{list(llr.shape)}, got {list(found.extrinsic.shape)}"
            raise ValueError(f"the decoder's extrinsic must be {shapes}")
        return found._replace(
            info=found.info.to(llr.dtype), extrinsic=found.extrinsic.to(llr.dtype)
        )

    def run(self) -> DecoderPass:
        return self._run(self.llr, self.prior)

    def run_shrunk(self, shrinkage: Tensor) -> DecoderPass:
        """On smaller LLRs. All streams of a codeword must be divided by the same number."""
        shares = self.decoder.largest_by_user(shrinkage)
        found = self._run_divided(shares)
        if found.info.shape[1] != shares.by_user.shape[1] > 1:  # it spans more streams than it says
            shares = Shares.largest(shrinkage, self.llr.shape[1])
            found = self._run_divided(shares)
        return found._replace(
            info=found.info * shares.by_user, extrinsic=found.extrinsic * shares.by_stream
        )

    def _run_divided(self, shares: Shares) -> DecoderPass:
        prior = None if self.prior is None else self.prior / shares.by_user
        return self._run(self.llr / shares.by_stream, prior)


def decode(
    decoder: Decoder,
    state: ReceiverState,
    message: Tensor,
    request: DecoderRequest,
    users: slice = ALL_USERS,
) -> DecoderPass:
    """Decode these users from the detector's `message` about them, [B, users, T*m].

    The result's extrinsic is in the channel's order too, and includes any coded prior.
    """
    framing = state.framing
    length = message.shape[-1]
    is_padded = length > framing.coded_bits
    message = framing.own_bits(message, users)
    shrinkage = _shrinkage(message)
    has_priors = state.coded_prior is not None or state.info_prior is not None
    order = framing.order_of(users)
    is_simple = shrinkage is None and not (has_priors or is_padded)
    if request.is_direct and order is not None and is_simple:
        shortcut = decoder.run_interleaved(message, order)
        if shortcut is not None:
            return shortcut
    llr = framing.deinterleaved(message, users)
    known = None if state.coded_prior is None else state.coded_prior[:, users]
    call = _DecoderCall(decoder, state, llr if known is None else llr + known, users, request)
    found = call.run() if shrinkage is None else call.run_shrunk(shrinkage)
    extrinsic = found.extrinsic if known is None else found.extrinsic + known
    return found._replace(extrinsic=framing.to_channel(extrinsic, length, users))
