"""The three steps of an iteration, and the learnable values that act between them."""

from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from ..channel.observation import Observation
from ..coding.base import DecoderRequest, Memory
from ..detectors.protocol import Request
from ..estimation.base import MStep, SoftSymbols
from ..kernels.limits import CERTAIN
from ..parts.learnable import Learnable, factor, fraction
from .decoder_step import decode
from .detector_step import PreparedDetector
from .framing import ALL_USERS
from .parts import LayerParts, LearnedValues
from .state import ReceiverState

TEMPERATURE = factor("temperature", "temperature")
DETECTOR_SCALE = factor("detector_scale", "scale")
DETECTOR_DAMPING = fraction("detector_damping", "damping")
DECODER_SCALE = factor("decoder_scale", "scale")
FEEDBACK = fraction("feedback", "feedback")
DECODER_DAMPING = fraction("decoder_damping", "damping")
NOISE_DAMPING = fraction("noise_damping", "damping")
CHANNEL_DAMPING = fraction("channel_damping", "damping")
LAYER_LEARNABLES = (
    TEMPERATURE,
    DETECTOR_SCALE,
    DETECTOR_DAMPING,
    DECODER_SCALE,
    FEEDBACK,
    DECODER_DAMPING,
    NOISE_DAMPING,
    CHANNEL_DAMPING,
)


class Messages(NamedTuple):
    """What decoding some users gives. The names are those of `ReceiverState`."""

    message: Tensor
    info: Tensor
    decoded: Tensor
    prior: Tensor
    decoder_memory: Memory | None

    @property
    def posterior(self) -> Tensor:
        return self.message + self.decoded


class Iteration(NamedTuple):
    """One iteration under way, which started from `state`. A schedule calls its steps."""

    parts: LayerParts
    values: LearnedValues
    state: ReceiverState
    request: Request  # to the detector
    decoder_request: DecoderRequest
    is_detector_direct: bool

    def prepare_detector(self, observation: Observation) -> PreparedDetector:
        if self.parts.m_step is not None:
            learned = self.values.of("M step", "for_detection")
            observation = self.parts.m_step.for_detection(observation, **learned)
        return PreparedDetector(
            self.parts.detector,
            self.state.framing.for_detector(observation),
            is_direct=self.is_detector_direct,
            temperature=self.values.of_layer(TEMPERATURE),
            keywords=self.values.of("detector"),
            model=self.state.model,
        )

    def decode(self, extrinsic: Tensor, users: slice = ALL_USERS) -> Messages:
        """Decode these users, from the detector's extrinsic LLRs about them."""
        state = self.state
        if self.parts.m_step is not None and state.info is not None:
            last = state.message[:, users], state.decoded[:, users]
            extrinsic = self.parts.m_step.for_decoding(extrinsic, *last)
        message = self._tuned(extrinsic, state.message[:, users], DETECTOR_SCALE, DETECTOR_DAMPING)
        decoded = decode(self.parts.decoder, state, message, self.decoder_request, users)
        prior = decoded.extrinsic
        if any(self.values.of_layer(x) is not None for x in (DECODER_SCALE, DECODER_DAMPING)):
            prior = prior.clamp(-CERTAIN, CERTAIN)  # a user's decoder may return infinities
        feedback = self.values.of_layer(FEEDBACK)
        if feedback is not None:
            prior = prior + feedback * message
        prior = self._tuned(prior, state.prior[:, users], DECODER_SCALE, DECODER_DAMPING)
        return Messages(message, decoded.info, decoded.extrinsic, prior, decoded.memory)

    def _tuned(self, new: Tensor, old: Tensor, scale: Learnable, damping: Learnable) -> Tensor:
        gain = self.values.of_layer(scale)
        if gain is not None:
            new = new * gain
        kept = self.values.of_layer(damping)
        if kept is not None:
            new = new + kept * (old - new)
        return new

    def estimated(self, decoded: ReceiverState) -> ReceiverState:
        """After the M step, for some or all frames of the state that its decoding left."""
        if self.parts.m_step is not None:
            learned = self.values.of("M step", "bit_beliefs")
            beliefs = self.parts.m_step.bit_beliefs(decoded.message, decoded.decoded, **learned)
        elif decoded.observation.distortion is not None:
            beliefs = decoded.posterior
        else:
            return decoded
        estimates = self._replace(state=decoded).estimate_from(decoded.observation, beliefs)
        return replace(decoded, observation=estimates)

    def estimate_from(self, old: Observation, posterior: Tensor) -> Observation:
        """Any distortion and any M step, from the estimates `old` and the bits' `posterior`."""
        framing = self.state.framing
        scheme = self.parts.detector.scheme
        old = framing.expecting_distortion(scheme, posterior, old)
        step = self.parts.m_step
        if step is None:
            return old
        symbols = framing.soft_symbols(scheme, posterior, old)
        if old.distortion is None:
            return self._stepped(step, old, symbols)
        undistorted = old.replace(distortion=None)  # or it would count twice: the symbols have it
        return self._stepped(step, undistorted, symbols).replace(distortion=old.distortion)

    def _stepped(self, step: MStep, old: Observation, symbols: SoftSymbols) -> Observation:
        new = step(self.state.given, old, symbols, **self.values.of("M step"))
        new = checked_estimate(step, new)
        return self._with_damped_channel(old, self._with_damped_noise(old, new))

    def _with_damped_noise(self, old: Observation, new: Observation) -> Observation:
        kept = self.values.of_layer(NOISE_DAMPING)
        if kept is None:
            return new
        before = old.known_noise()
        after = new.known_noise()
        if before.dim() != after.dim():
            before = old.sample_noise()
            after = new.sample_noise()
        return new.replace(noise_var=after * (before / after) ** kept)

    def _with_damped_channel(self, old: Observation, new: Observation) -> Observation:
        kept = self.values.of_layer(CHANNEL_DAMPING)
        if kept is None:
            return new
        if "channel" in self.parts.estimates:
            new = new.replace(response=new.response + kept * (old.response - new.response))
        if "amplitudes" in self.parts.estimates:
            new = new.replace(amplitudes=new.amplitudes + kept * (old.amplitudes - new.amplitudes))
        return new


def checked_estimate(step: MStep, result: object) -> Observation:
    if not isinstance(result, Observation):
        raise TypeError(
            f"the M step {type(step.as_given()).__name__} must return an Observation, such as "
            f"current.replace(noise_var=...); got {type(result).__name__}"
        )
    return result
