"""Lets the code choose among starts that fit the samples equally well."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import softplus

from ..channel.observation import Observation
from ..coding.base import DecoderRequest
from ..detectors.protocol import Request
from ..estimation.base import MStep
from ..kernels.library import has_values
from .decoder_step import decode
from .detector_step import PreparedDetector
from .parts import LayerParts
from .state import ReceiverState

_DECISIVE = 1.0  # nats by which the best start must lead
_TIE = 0.05  # nats within which the earlier start wins


def _evidence(parts: LayerParts, state: ReceiverState) -> Tensor:
    """The log-probability [B] that the detector and the decoder's extrinsics agree on every bit."""
    direct = parts.unwatched()
    seen = state.framing.for_detector(state.observation)
    detector = PreparedDetector(parts.detector, seen, is_direct=direct.detector)
    message = detector.run(state.prior, Request({}, iteration=0)).extrinsic
    decoded = decode(parts.decoder, state, message, DecoderRequest({}, direct.decoder)).extrinsic
    message = message.double().clamp(-30, 30)
    decoded = decoded.double().clamp(-30, 30)
    return (softplus(message + decoded) - softplus(message) - softplus(decoded)).sum((1, 2))


def with_best_rivals(step: MStep, parts: LayerParts, state: ReceiverState) -> ReceiverState:
    """User by user, a frame takes the step's rival start if the `parts` clearly prefer that."""
    for user in range(state.prior.shape[1]):
        rival = step.rival(state.observation, user)
        if rival is None:
            continue
        with torch.no_grad():
            part = state.select(rival.frames)
            lead = _evidence(parts, replace(part, observation=rival.observation))
            wins = lead - _evidence(parts, part) > _DECISIVE
        if wins.any():
            seen = state.observation.with_frames(rival.observation.select(wins), rival.frames[wins])
            state = replace(state, observation=seen)
    return state


def with_best_start(
    starts: Sequence[Observation], parts: LayerParts, state: ReceiverState
) -> ReceiverState:
    """Each frame gets the response of the start in which these `parts` find the most evidence."""
    if len(starts) == 1:
        return state
    with torch.no_grad():
        scores = torch.stack([_evidence(parts, replace(state, observation=x)) for x in starts])
        is_close = scores > scores.amax(0) - _DECISIVE
        is_best = scores > scores.amax(0) - _TIE
    if scores.is_cpu and has_values(scores) and (is_close.sum(0) > 1).double().mean() > 0.5:
        warnings.warn(
            "the code cannot tell the constellation's rotations apart, so the smallest phase is "
            "taken. If that is wrong, the bits come out inverted or permuted. Known bits, such as "
            "a sync word or a zero tail, settle it",
            stacklevel=5,
        )
    response = starts[-1].response
    for start, is_chosen in reversed(list(zip(starts, is_best, strict=True))):
        response = start.response.where(is_chosen.view(-1, 1, 1, 1), response)
    return replace(state, observation=state.observation.replace(response=response))
