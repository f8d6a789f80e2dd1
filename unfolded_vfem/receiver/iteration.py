"""The three moves of an iteration, with a layer's learned values applied to each."""

from typing import NamedTuple

from torch import Tensor, nn

from ..channel.observation import Observation
from ..detectors.base import Detector
from ..detectors.protocol import Request
from ..estimation.base import estimates_of, soft_symbols
from .decoder_step import decode
from .detector_step import PreparedDetector
from .parameters import OF_LAYER, OF_START, values_for
from .state import ReceiverState

CERTAIN = 1e12  # stands in for infinite LLRs where they are scaled and subtracted


class Messages(NamedTuple):
    """What decoding some users gives. The names are those of `ReceiverState`."""

    message: Tensor
    info: Tensor
    decoded: Tensor
    prior: Tensor
    decoder_memory: Tensor | None

    @property
    def posterior(self) -> Tensor:
        return self.message + self.decoded


class Iteration(NamedTuple):
    """One iteration under way, which started from `state`."""

    detector: Detector
    decoder: nn.Module
    estimator: nn.Module | None
    state: ReceiverState
    request: Request

    def prepare_detector(self, observation: Observation) -> PreparedDetector:
        observation = observation.with_error_as_noise(self.request.knobs.get("error_weight"))
        return PreparedDetector(
            self.detector, observation, self.request.knobs.get("temperature"), self.state.model
        )

    def _tune(self, side: str, new: Tensor, old: Tensor) -> Tensor:
        knobs = self.request.knobs
        if f"{side}_scale" in knobs:
            new = new * knobs[f"{side}_scale"]
        if f"{side}_damping" in knobs:
            new = new + knobs[f"{side}_damping"] * (old - new)
        return new

    def decode(self, extrinsic: Tensor, users: slice = slice(None)) -> Messages:
        """Decode these users, from the detector's extrinsic LLRs about them."""
        state = self.state
        knobs = self.request.knobs
        message = self._tune("detector", extrinsic, state.message[:, users])
        own = values_for(self.decoder, self.request.iteration, knobs)
        decoding = decode(self.decoder, state, message, users, **own)
        prior = decoding.extrinsic
        if "decoder_scale" in knobs or "decoder_damping" in knobs:
            prior = prior.clamp(-CERTAIN, CERTAIN)  # a user's decoder may return infinities
        if "feedback" in knobs:
            prior = prior + knobs["feedback"] * message
        prior = self._tune("decoder", prior, state.prior[:, users])
        return Messages(message, decoding.info, decoding.extrinsic, prior, decoding.memory)

    def belief(self, messages: Messages) -> Tensor:
        """The bits' posterior LLRs, as the M step gets them."""
        knobs = self.request.knobs
        if not knobs.keys() & {"message_weight", "decoded_weight"}:
            return messages.posterior
        decoded = messages.decoded.clamp(-CERTAIN, CERTAIN) * knobs.get("decoded_weight", 1)
        return messages.message * knobs.get("message_weight", 1) + decoded

    def estimate(self, old: Observation, posterior: Tensor) -> Observation:
        """The M step from the estimates `old`, given the bits' `posterior` LLRs."""
        assert self.estimator is not None
        knobs = self.request.knobs
        symbols = soft_symbols(self.detector.scheme, posterior, old.received.dtype)
        own = values_for(self.estimator, self.request.iteration, knobs)
        own = {name: own[name] for name in own if name not in (*OF_START, *OF_LAYER)}
        new = self.estimator(self.state.given, old, symbols, **own)
        new = checked_estimate(self.estimator, new)
        if "noise_damping" in knobs:
            before = old.known_noise()
            after = new.known_noise()
            if before.dim() != after.dim():
                before = old.sample_noise()
                after = new.sample_noise()
            new = new.replace(noise_var=after * (before / after) ** knobs["noise_damping"])
        for estimate, name in ("channel", "response"), ("amplitudes", "amplitudes"):
            if "channel_damping" in knobs and estimate in estimates_of(self.estimator):
                fresh = getattr(new, name)
                change = knobs["channel_damping"] * (getattr(old, name) - fresh)
                new = new.replace(**{name: fresh + change})
        return new


def checked_estimate(estimator: nn.Module, result: object) -> Observation:
    if not isinstance(result, Observation):
        raise TypeError(
            f"the M step {type(estimator).__name__} must return an Observation, such as "
            f"current.replace(noise_var=...); got {type(result).__name__}"
        )
    return result
