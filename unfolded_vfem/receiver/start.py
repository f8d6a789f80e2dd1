"""The steps that make the state for a receiver's first layer."""

from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from ..channel.nesting import nested_schemes
from ..channel.observation import Observation
from ..coding.base import DecoderRequest, broadcast_llr
from ..coding.interleaver import Interleaver
from ..kernels.checks import check_tensor
from ..kernels.limits import CERTAIN
from .ambiguity import with_best_rivals, with_best_start
from .decoder_step import decode
from .framing import framing_of
from .iteration import checked_estimate
from .layer import Layer, starting_layer
from .state import ReceiverState


def blank_state(
    layers: Sequence[Layer],
    observation: Observation,
    *,
    interleaver: Interleaver | None = None,
    coded_bits: int | None = None,
    modulations: Sequence[str] | None = None,
    free_energy: bool,
) -> ReceiverState:
    """One that knows nothing of the data. The arguments are those of `TurboReceiver`."""
    if not isinstance(observation, Observation):
        raise TypeError(f"expected an Observation, got {type(observation).__name__}")
    parts = layers[0].parts
    frames, users = observation.amplitudes.shape
    sent = observation.times * parts.detector.scheme.bits
    zeros = observation.amplitudes.new_zeros(frames, users, sent)
    schemes = None if modulations is None else nested_schemes(modulations)
    framing = framing_of(observation, parts, interleaver, coded_bits, schemes)
    known = zeros if framing.nesting is None else framing.nesting.nested(zeros)
    return ReceiverState(
        observation=observation,
        given=observation,
        prior=known,
        message=zeros,
        decoded=known,
        framing=framing,
        wants_energy=free_energy,
    )


def with_priors(
    layers: Sequence[Layer],
    state: ReceiverState,
    info_prior: Tensor | None,
    coded_prior: Tensor | None,
) -> ReceiverState:
    leading = tuple(state.prior.shape[:2])
    dtype = state.prior.dtype
    if info_prior is not None:
        check_tensor("info_prior", info_prior)
        users = layers[0].parts.decoder.users_in(leading[1])
        shape = (leading[0], users, *info_prior.shape[-1:])  # the decoder checks the length
        info_prior = broadcast_llr("info_prior", info_prior, shape, dtype)
    if coded_prior is not None:
        shape = (*leading, state.framing.coded_bits)
        coded_prior = broadcast_llr("coded_prior", coded_prior, shape, dtype)
        coded_prior = coded_prior.clamp(-CERTAIN, CERTAIN)
    return replace(state, info_prior=info_prior, coded_prior=coded_prior)


def with_first_decoding(layers: Sequence[Layer], state: ReceiverState) -> ReceiverState:
    """Of what is known before any detection, so that the first one gains from it too."""
    known = decode(layers[0].parts.decoder, state, state.message, DecoderRequest({})).extrinsic
    return replace(state, prior=known.clamp(-CERTAIN, CERTAIN), decoded=known)


def with_first_estimates(layers: Sequence[Layer], state: ReceiverState) -> ReceiverState:
    layer = starting_layer(layers)
    step = None if layer is None else layer.parts.m_step
    if layer is None or step is None:
        return state
    learned = layer.learned(state.prior).of("M step", "start")
    first = checked_estimate(step, step.start(state.given, **learned))
    parts = layers[0].parts
    state = with_best_start(step.alternatives(first), parts, replace(state, observation=first))
    return with_best_rivals(step, parts, state)
