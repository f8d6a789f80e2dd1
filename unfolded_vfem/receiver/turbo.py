"""The turbo receiver."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from ..channel.observation import Observation
from ..channel.size import FrameSize
from ..coding.base import broadcast_llr
from ..coding.codewords import streams_of
from ..coding.interleaver import Interleaver
from ..detectors.base import Detector
from ..detectors.foreign import ForeignDetector
from ..estimation.base import estimates_of
from ..estimation.chain import named_m_step
from ..kernels.checks import check_tensor
from ..support.limits import MAX_ITERATIONS
from ..support.messages import count_within, one_of
from ..support.registry import M_STEP_TIMES, SCHEDULES
from .ambiguity import with_best_start
from .decoder_step import decode
from .early_exit import with_early_exit
from .iteration import CERTAIN, checked_estimate
from .layer import Layer
from .output import ReceiverOutput, stacked
from .parameters import OF_START, chosen_knobs
from .state import Framing, ReceiverState


class TurboReceiver(nn.Module):
    """An unrolled turbo receiver, with one of `layers` for each iteration.

    Args:
        detector: one of ours, or any module `(observation, prior)` that returns extrinsic LLRs.
        decoder: a module from a codeword's LLRs to a `DecoderOutput`, such as `BCJR`.
        schedule: "flooding", "sequential" or "hybrid".
        interleaver: between each user's code and the channel; none by default.
        coded_bits: the codeword's length, if padding fills the last symbol and no interleaver says.
        estimate: what variational EM estimates: "none", "noise", "amplitude", "positive-amplitude",
            "channel", or "noise+" one of the last three; "gain" or "gain+phase" for a recording of
            unknown scale. Or an M step: `ChannelEM`, or any module
            `(given, current, symbols)` that returns an `Observation` with new estimates.
        m_step: run it after each "iteration", or after each "user" (not with flooding).
        learn: "all", or some of "temperature", "damping", "scale", "feedback", "gates",
            "decoder", "channel" and "prior". They start at values that change nothing.
        share: let all layers use the same learned values.
        early_exit: stop working on a frame once an iteration changes none of its decisions. Its
            results are repeated from there on. This waits for the device once an iteration.
    """

    def __init__(
        self,
        detector: nn.Module,
        decoder: nn.Module,
        iterations: int = 5,
        schedule: str = "flooding",
        *,
        interleaver: Interleaver | None = None,
        coded_bits: int | None = None,
        estimate: str | nn.Module = "none",
        m_step: str = "iteration",
        learn: str | Iterable[str] = (),
        share: bool = False,
        early_exit: bool = False,
    ) -> None:
        super().__init__()
        for name, module in ("detector", detector), ("decoder", decoder):
            if not isinstance(module, nn.Module):
                raise TypeError(f"the {name} must be an nn.Module instance, got {module!r}")
        one_of("schedule", schedule, SCHEDULES)
        if schedule == "sequential" and streams_of(decoder) > 1:
            raise ValueError(
                "a codeword over several streams needs the flooding or hybrid schedule"
            )
        wrapped = detector if isinstance(detector, Detector) else ForeignDetector(detector)
        estimator = (
            estimate if isinstance(estimate, nn.Module) else named_m_step(estimate, wrapped.scheme)
        )
        is_per_user = one_of("m_step", m_step, M_STEP_TIMES) == "user"
        if is_per_user and (schedule == "flooding" or estimator is None):
            raise ValueError(
                "m_step='user' needs the sequential or hybrid schedule, and an estimate"
            )
        self.interleaver = interleaver
        self.coded_bits = coded_bits
        self.early_exit = early_exit
        self.learn = (learn,) if isinstance(learn, str) else tuple(learn)
        self.share = share
        self.trained_on: Any = None  # the link of its checkpoint or training, kept for saving
        layers = [
            Layer(wrapped, decoder, estimator, index=index, schedule=schedule, m_step=m_step)
            for index in range(count_within("iterations", iterations, 1, MAX_ITERATIONS))
        ]
        chosen = chosen_knobs(self.learn)
        shared = dict[str, nn.Parameter]()
        for layer in layers:
            for name, shape in layer.useful_knobs(is_last=layer is layers[-1]).items():
                if name in chosen:
                    fresh = nn.Parameter(torch.zeros(shape))
                    is_shared = share or name in OF_START
                    layer.raw[name] = shared.setdefault(name, fresh) if is_shared else fresh
        self.layers: Any = nn.ModuleList(layers)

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
                `evidence` of an earlier transmission. Both may leave out leading axes. They are
                decoded once here, so that the first detection gains from them too.
        """
        if not isinstance(observation, Observation):
            raise TypeError(f"expected an Observation, got {type(observation).__name__}")
        first: Layer = self.layers[0]
        frames, users = observation.amplitudes.shape
        sent = observation.times * first.detector.scheme.bits
        zeros = observation.amplitudes.new_zeros(frames, users, sent)
        framing = self._framing(observation, interleaver)
        current = observation
        begin = getattr(first.estimator, "start", None)
        if begin is not None and first.estimator is not None:
            own = {name: x.to(zeros) for name, x in first.values().items() if name in OF_START}
            current = checked_estimate(first.estimator, begin(observation, **own))
        state = ReceiverState(
            current, observation, zeros, zeros, zeros, framing, wants_energy=free_energy
        )
        if info_prior is not None or coded_prior is not None:
            state = self._with_priors(state, info_prior, coded_prior)
        return with_best_start(first, state) if hasattr(first.estimator, "alternatives") else state

    def _framing(self, observation: Observation, interleaver: Interleaver | None) -> Framing:
        interleaver = self.interleaver if interleaver is None else interleaver
        if interleaver is not None and not isinstance(interleaver, Interleaver):
            raise TypeError(f"expected an Interleaver, got {type(interleaver).__name__}")
        per_symbol = self.layers[0].detector.scheme.bits
        times = observation.times
        sent = times * per_symbol
        coded_bits = self.coded_bits
        code = getattr(self.layers[0].decoder, "code", None)
        if observation.layout is not None and not coded_bits and interleaver is None:
            coded_bits = getattr(code, "coded_bits", None)
        if not coded_bits:
            coded_bits = sent if interleaver is None else interleaver.permutation.shape[-1]
        if not 0 <= sent - coded_bits < per_symbol:
            needed = -(-coded_bits // per_symbol)
            if observation.layout is not None:
                raise ValueError(
                    f"the codeword of {coded_bits} bits does not fit {observation.layout}, which "
                    f"holds {times} symbols or {sent} bits of each user. Choose that length, or "
                    "send several codewords with `Codewords`"
                )
            cut = observation.has_memory and needed == observation.received.shape[-1]
            hint = "; if the tail of the taps is cut off, say tail=False (--no-tail)" * cut
            raise ValueError(f"{coded_bits} coded bits fill {needed} symbols, got {times}{hint}")
        if interleaver is None:
            return Framing(None, coded_bits)
        shape = (*observation.amplitudes.shape, coded_bits)
        return Framing(interleaver.order_for(shape, observation.received.device), coded_bits)

    def _with_priors(
        self, state: ReceiverState, info_prior: Tensor | None, coded_prior: Tensor | None
    ) -> ReceiverState:
        leading = tuple(state.prior.shape[:2])
        dtype = state.prior.dtype
        if info_prior is not None:
            check_tensor("info_prior", info_prior)
            users = leading[1] // streams_of(self.layers[0].decoder)
            shape = (leading[0], users, *info_prior.shape[-1:])  # the decoder checks the length
            info_prior = broadcast_llr("info_prior", info_prior, shape, dtype)
        if coded_prior is not None:
            shape = (*leading, state.framing.coded_bits)
            coded_prior = broadcast_llr("coded_prior", coded_prior, shape, dtype)
            coded_prior = coded_prior.clamp(-CERTAIN, CERTAIN)
        state = replace(state, info_prior=info_prior, coded_prior=coded_prior)
        known = decode(self.layers[0].decoder, state, state.message, slice(None)).extrinsic
        return replace(state, prior=known.clamp(-CERTAIN, CERTAIN), decoded=known)

    def results(self, state: ReceiverState, *, coded: bool = True) -> Iterator[ReceiverOutput]:
        """Run the layers from `state`, and yield each one's results, without the axis J."""

        def summarise(state: ReceiverState) -> ReceiverOutput:
            seen = state.observation
            unused = state.prior[..., :0]
            has_channel = "channel" in estimates_of(self.layers[0].estimator)
            assert state.info is not None
            return ReceiverOutput(
                info=state.info,
                coded=state.posterior[..., : state.framing.coded_bits] if coded else unused,
                noise_var=seen.known_noise(),
                amplitudes=seen.amplitudes,
                channel=(seen.taps if seen.has_memory else seen.signatures)
                if has_channel
                else None,
                free_energy=state.free_energy,
            )

        if self.early_exit:
            yield from with_early_exit(self.layers, state, summarise)
            return
        for layer in self.layers:
            state = layer(state)
            yield summarise(state)

    def working_values(self, size: FrameSize) -> float:
        """An upper estimate of the numbers that receiving one frame holds at once."""
        layer: Layer = self.layers[0]
        total = layer.detector.working_values(size)
        if layer.schedule == "sequential" and size.taps == 1 and size.device.type == "cpu":
            total += size.dims**2 * size.symbols
        # A user's decoder that does not say is taken to need what belief propagation does.
        guesses = (layer.decoder, 100 * size.users * size.bits * size.symbols), (layer.estimator, 0)
        for part, guess in guesses:
            ask = getattr(part, "working_values", None)
            total += guess if ask is None else ask(size)
        return total
