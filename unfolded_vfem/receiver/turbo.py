"""The turbo receiver."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar, cast

from torch import Tensor, nn

from ..channel.observation import Observation
from ..channel.size import FrameSize
from ..coding.base import broadcast_llr
from ..coding.interleaver import Interleaver
from ..kernels.checks import check_tensor
from ..kernels.library import has_values
from ..kernels.limits import CERTAIN
from .ambiguity import with_best_rivals, with_best_start
from .decoder_step import decode
from .early_exit import running_results
from .framing import framing_of
from .iteration import checked_estimate
from .layer import Layer, estimates_of, our_layers, starting_layer
from .misfit import MisfitWatch
from .output import ReceiverOutput, merged, stacked
from .parameters import add_parameters
from .stack import Estimates, Modules, build_layers, schemes_of
from .state import ReceiverState

T = TypeVar("T")


class TurboReceiver(nn.Module):
    """An unrolled turbo receiver, with one of `layers` for each iteration.

    The detector, the decoder and the M step are each one module that all layers share, or a list
    with a module for each layer.

    Args:
        detector: one of ours, or any module `(observation, prior)` that returns extrinsic LLRs.
        decoder: a module from a codeword's LLRs to a `DecoderOutput`, such as `BCJR`.
        iterations: the number of layers: by default the length of a list, or else 5.
        schedule: "flooding", "sequential" or "hybrid".
        interleaver: between each user's code and the channel; none by default.
        coded_bits: the codeword's length, if padding fills the last symbol and no interleaver says.
        estimate: what variational EM estimates: "none", "noise", "amplitude", "positive-amplitude",
            "channel", or "noise+" one of the last three; "gain" or "gain+phase" for a recording of
            unknown scale. Or an M step: `ChannelEM`, or any module
            `(given, current, symbols)` that returns an `Observation` with new estimates.
        m_step: run it after each "iteration", or after each "user" (not with flooding).
        learn: "all", or some of "temperature", "damping", "scale", "feedback", "gates",
            "decoder", "channel" and "prior". They start at values that change nothing. Single
            values, and those that your own parts declare with `Learnable`, may be named too.
        share: let all layers use the same learned values.
        early_exit: stop working on a frame once an iteration changes none of its decisions. Its
            results are repeated from there on. This waits for the device once an iteration.
        modulations: each of the K users' own, from "qpsk" to "256qam". The detector then has the
            largest of them, and the decoder is a `PerUser`.
    """

    def __init__(
        self,
        detector: Modules,
        decoder: Modules,
        iterations: int | None = None,
        schedule: str = "flooding",
        *,
        interleaver: Interleaver | None = None,
        coded_bits: int | None = None,
        estimate: Estimates = "none",
        m_step: str = "iteration",
        learn: str | Iterable[str] = (),
        share: bool = False,
        early_exit: bool = False,
        modulations: Sequence[str] | None = None,
    ) -> None:
        super().__init__()
        self.interleaver = interleaver
        self.coded_bits = coded_bits
        self.early_exit = early_exit
        self.learn = (learn,) if isinstance(learn, str) else tuple(learn)
        self.share = share
        self.trained_on: Mapping[str, object] = {}  # the link of its training, kept for saving
        layers = build_layers(
            detector, decoder, estimate, iterations=iterations, schedule=schedule, m_step=m_step
        )
        self._schemes = schemes_of(modulations, layers)
        self.modulations = None if self._schemes is None else [x.name for x in self._schemes]
        add_parameters(layers, self.learn, share=share)
        self.layers = cast(Sequence[Layer], nn.ModuleList(layers))

    def forward(
        self,
        observation: Observation,
        interleaver: Interleaver | None = None,
        *,
        free_energy: bool = True,
        info_prior: Tensor | None = None,
        coded_prior: Tensor | None = None,
    ) -> ReceiverOutput:
        """Run all iterations. The arguments are those of `start`."""
        state = self.start(
            observation,
            interleaver,
            free_energy=free_energy,
            info_prior=info_prior,
            coded_prior=coded_prior,
        )
        return stacked(self.results(state), len(self.layers))

    def start(
        self,
        observation: Observation,
        interleaver: Interleaver | None = None,
        *,
        free_energy: bool = True,
        info_prior: Tensor | None = None,
        coded_prior: Tensor | None = None,
    ) -> ReceiverState:
        """The state that the first of `layers` takes.

        Args:
            interleaver: replaces the receiver's own.
            free_energy: False saves the time of computing it.
            info_prior: LLRs [B, K, k] of the information bits; infinite for known bits.
            coded_prior: LLRs [B, K, n] of the coded bits, in the code's order, such as the
                `evidence` of the same codeword sent before. Both may leave out leading axes.
                They are decoded once here, so that the first detection gains from them too.
        """
        state = self._blank_state(observation, interleaver, free_energy=free_energy)
        if info_prior is not None or coded_prior is not None:
            state = self._with_priors(state, info_prior, coded_prior)
        return self._with_first_estimates(state)

    def _blank_state(
        self, observation: Observation, interleaver: Interleaver | None, *, free_energy: bool
    ) -> ReceiverState:
        if not isinstance(observation, Observation):
            raise TypeError(f"expected an Observation, got {type(observation).__name__}")
        parts = self.layers[0].parts
        interleaver = self.interleaver if interleaver is None else interleaver
        frames, users = observation.amplitudes.shape
        sent = observation.times * parts.detector.scheme.bits
        zeros = observation.amplitudes.new_zeros(frames, users, sent)
        framing = framing_of(observation, parts, interleaver, self.coded_bits, self._schemes)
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

    def _with_first_estimates(self, state: ReceiverState) -> ReceiverState:
        layer = starting_layer(self.layers)
        step = None if layer is None else layer.parts.m_step
        if layer is None or step is None:
            return state
        learned = layer.learned(state.prior).of("M step", "start")
        first = checked_estimate(step, step.start(state.given, **learned))
        parts = self.layers[0].parts
        state = with_best_start(step.alternatives(first), parts, replace(state, observation=first))
        return with_best_rivals(step, parts, state)

    def _with_priors(
        self, state: ReceiverState, info_prior: Tensor | None, coded_prior: Tensor | None
    ) -> ReceiverState:
        decoder = self.layers[0].parts.decoder
        leading = tuple(state.prior.shape[:2])
        dtype = state.prior.dtype
        if info_prior is not None:
            check_tensor("info_prior", info_prior)
            users = decoder.users_in(leading[1])
            shape = (leading[0], users, *info_prior.shape[-1:])  # the decoder checks the length
            info_prior = broadcast_llr("info_prior", info_prior, shape, dtype)
        if coded_prior is not None:
            shape = (*leading, state.framing.coded_bits)
            coded_prior = broadcast_llr("coded_prior", coded_prior, shape, dtype)
            coded_prior = coded_prior.clamp(-CERTAIN, CERTAIN)
        return self._with_first_decoding(
            replace(state, info_prior=info_prior, coded_prior=coded_prior)
        )

    def _with_first_decoding(self, state: ReceiverState) -> ReceiverState:
        """Of what is known before any detection, so that the first one gains from it too."""
        known = decode(self.layers[0].parts.decoder, state, state.message).extrinsic
        return replace(state, prior=known.clamp(-CERTAIN, CERTAIN), decoded=known)

    def results(self, state: ReceiverState, *, coded: bool = True) -> Iterator[ReceiverOutput]:
        """Run the layers from `state`, and yield each one's results, without the axis J."""
        return self._run(state, partial(self._summary, coded=coded), merged)

    def _summary(self, state: ReceiverState, *, coded: bool) -> ReceiverOutput:
        seen = state.observation
        channel = seen.taps if seen.has_memory else seen.signatures
        assert state.info is not None
        return ReceiverOutput(
            info=state.info,
            coded=state.framing.own_bits(state.posterior) if coded else state.prior[..., :0],
            noise_var=seen.known_noise(),
            amplitudes=seen.amplitudes,
            channel=channel if "channel" in estimates_of(self.layers) else None,
            free_energy=state.free_energy,
        )

    def _run(
        self,
        state: ReceiverState,
        summarise: Callable[[ReceiverState], T],
        merge: Callable[[T, T, Tensor], T],
    ) -> Iterator[T]:
        """`running_results`, with a warning at the end if a channel does not fit its prior."""
        state = replace(state, frames=None)
        watch = self._misfit_watch(state)

        def watched(state: ReceiverState) -> T:
            if watch is not None:
                watch.see(state)
            return summarise(state)

        yield from running_results(self.layers, state, watched, merge, early_exit=self.early_exit)
        if watch is not None:
            watch.warn()

    def _misfit_watch(self, start: ReceiverState) -> MisfitWatch | None:
        """None unless a channel is estimated from pilots, on samples that have values."""
        layer = starting_layer(self.layers)
        if layer is None or start.given.knows_channel or not has_values(start.prior):
            return None
        return MisfitWatch(layer.parts, start)

    def working_values(self, size: FrameSize) -> float:
        """An upper estimate of the numbers that receiving one frame holds at once."""
        return max(layer.working_values(size) for layer in our_layers(self.layers))
