"""The orders in which one iteration passes messages between the detector and the decoders."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..channel.model import LinearModel
from ..channel.observation import Observation
from ..coding.protocol import DecoderOutput
from ..detectors.base import Detector, Request, UserPass, with_user
from ..estimation.estimator import Estimator
from ..kernels.elementwise.op import permute, soft_bits
from ..kernels.library import has_values
from ..kernels.limits import llr_limit


class State(NamedTuple):
    """What passes from layer to layer. LLRs are [B, K, T*m], in the channel's order."""

    given: Observation
    current: Observation  # with the estimates so far
    order: Tensor | None  # the interleaver: [n], [K, n] or [B, K, n]
    coded_bits: int  # the rest of a user's bits is padding
    prior: Tensor  # decoder to detector
    message: Tensor  # detector to decoder
    posterior: Tensor | None = None  # kept for the M step only
    means: Tensor | None = None  # the detector's belief
    info: Tensor | None = None  # [B, K, k]
    decoded: Tensor | None = None  # the decoder's extrinsic, before any learned change


def _decode_in_range(decoder: nn.Module, llr: Tensor) -> DecoderOutput:
    """Decode, at a smaller scale if a codeword's LLRs average over half of where outputs saturate.

    A saturated prior could no longer outweigh the channel, and mean-field detectors would fail at
    high SNR. For LLRs this large, decoding commutes with scaling to within a per cent.
    """
    room = llr_limit(llr.dtype) / 2 * llr.shape[-1]
    scale = (llr.detach().abs().sum(-1, keepdim=True) / room).clamp(1, 1e6)
    if llr.is_cpu and has_values(llr) and scale.max() == 1:
        return decoder(llr)
    output = decoder(llr / scale)
    return DecoderOutput(output.info * scale, output.extrinsic * scale)


class Exchange:
    """One iteration under way."""

    def __init__(
        self,
        detector: Detector,
        decoder: nn.Module,
        estimator: Estimator,
        state: State,
        request: Request,
    ) -> None:
        self.detector, self.decoder, self.estimator = detector, decoder, estimator
        self.state, self.request, self.knobs = state, request, request.knobs
        self.current = state.current

    def model(self) -> LinearModel:
        seen = self.current
        if "temperature" in self.knobs and seen.noise_var is not None:
            seen = seen._with(noise_var=seen.noise_var * self.knobs["temperature"])
        return self.detector.model_of(seen)

    def _tune(self, side: str, new: Tensor, old: Tensor) -> Tensor:
        if f"{side}_scale" in self.knobs:
            new = new * self.knobs[f"{side}_scale"]
        if f"{side}_damping" in self.knobs:
            new = new + self.knobs[f"{side}_damping"] * (old - new)
        return new

    def decode(self, extrinsic: Tensor, users: slice) -> list[Tensor]:
        """(message, info, decoded, prior) of these users, from the detector's extrinsic LLRs."""
        state = self.state
        message = self._tune("detector", extrinsic, state.message[:, users])
        order = (
            state.order
            if state.order is None or state.order.dim() == 1
            else state.order[..., users, :]
        )
        llr = message[..., : state.coded_bits]
        output = _decode_in_range(self.decoder, llr if order is None else permute(llr, order, True))
        decoded = output.extrinsic if order is None else permute(output.extrinsic, order, False)
        if decoded.shape != llr.shape:
            raise ValueError(
                f"the decoder's extrinsic must be {list(llr.shape)}, got {list(decoded.shape)}"
            )
        if state.coded_bits < message.shape[-1]:
            decoded = nn.functional.pad(decoded, (0, message.shape[-1] - state.coded_bits))
        prior = decoded
        if "decoder_scale" in self.knobs or "decoder_damping" in self.knobs:
            prior = prior.clamp(-1e12, 1e12)  # a user's decoder may return infinities
        if "feedback" in self.knobs:
            prior = prior + self.knobs["feedback"] * message
        return [message, output.info, decoded, self._tune("decoder", prior, state.prior[:, users])]

    def estimate(self, posterior: Tensor) -> None:
        old, new = self.current, self.estimator.update(self.state.given, self.current, posterior)
        if "noise_damping" in self.knobs:
            ratio = (old.noise_var / new.noise_var) ** self.knobs["noise_damping"]
            new = new._with(noise_var=new.noise_var * ratio)
        if "channel_damping" in self.knobs:
            name = "response" if self.estimator.channel else "amplitudes"
            fresh = getattr(new, name)
            new = new._with(
                **{name: fresh + self.knobs["channel_damping"] * (getattr(old, name) - fresh)}
            )
        self.current = new

    def finish(self, decoded: list[Tensor], means: Tensor | None, is_estimated: bool) -> State:
        message, info, extrinsic, prior = decoded
        posterior = message + extrinsic if self.estimator.is_active else None
        if posterior is not None:
            if not is_estimated:
                self.estimate(posterior)
            if means is not None:  # with EM the belief restarts from the decoder's (Table V)
                means = soft_bits(posterior)[0]
        kept = self.state.given, self.current, self.state.order, self.state.coded_bits
        return State(*kept, prior, message, posterior, means, info, extrinsic)

    def one_by_one(self, decode_each: bool, estimate_each: bool) -> State:
        """The sequential schedule if `decode_each`, and else the hybrid one."""
        state = self.state
        if decode_each and not estimate_each:
            users = self.detector.user_by_user(self.model(), state.prior, self.request)
        else:
            users = UserPass(self.detector, self.model(), state.prior, self.request)
        posterior = state.prior if state.posterior is None else state.posterior
        rows = []
        for user in range(state.prior.shape[1]):
            own, extrinsic = slice(user, user + 1), users.detect(user)
            rows.append(self.decode(extrinsic, own) if decode_each else [extrinsic])
            if decode_each:
                users.update(user, rows[-1][3])
            if estimate_each:
                latest = rows[-1][0] + (rows[-1][2] if decode_each else state.prior[:, own])
                posterior = with_user(posterior, user, latest)
                self.estimate(posterior)
                users.model = self.model()
        joined = [torch.cat(column, 1) for column in zip(*rows, strict=True)]
        decoded = joined if decode_each else self.decode(joined[0], slice(None))
        return self.finish(decoded, users.means, estimate_each and decode_each)
