"""The turbo receiver."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..channel.observation import Observation
from ..coding.interleaver import Interleaver
from ..detectors.base import Detector
from ..detectors.foreign import ForeignDetector
from ..estimation.estimator import Estimator
from ..limits import MAX_ITERATIONS
from ..messages import count_within, one_of
from ..names import M_STEPS, SCHEDULES
from .early_exit import EarlyExit
from .layer import FreeEnergy, Layer
from .parameters import chosen_knobs
from .schedules import State


class ReceiverOutput(NamedTuple):
    """Results after each of the J iterations, which lead every shape."""

    info: Tensor
    """Posterior LLRs of the information bits, [J, B, K, k]."""
    coded: Tensor
    """Posterior LLRs of the coded bits, in the channel's order, [J, B, K, n]."""
    noise_var: Tensor
    """[J, B]."""
    amplitudes: Tensor
    """[J, B, K]."""
    channel: Tensor | None
    """The signatures or taps, [J, B, N, K, ...], if they are estimated."""
    free_energy: Tensor | None
    """[J, B], in nats: the detector's, at the priors and estimates the iteration starts from."""


class TurboReceiver(nn.Module):
    """An unrolled turbo receiver, with one of `layers` for each iteration.

    Args:
        detector: one of ours, or any module `(observation, prior)` that returns extrinsic LLRs.
        decoder: a module from a codeword's LLRs to a `DecoderOutput`, such as `BCJR`.
        schedule: "flooding", "sequential" or "hybrid".
        interleaver: between each user's code and the channel; none by default.
        coded_bits: the codeword's length, if padding fills the last symbol and no interleaver says.
        estimate: what variational EM estimates: "none", "noise", "amplitude", "positive-amplitude",
            "channel", or "noise+" one of the last three.
        m_step: run it after each "iteration", or after each "user" (not with flooding).
        learn: "all", or some of "temperature", "damping", "scale", "feedback" and "gates". They
            start at values that change nothing.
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
        estimate: str = "none",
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
        if one_of("m_step", m_step, M_STEPS) == "user" and (
            schedule == "flooding" or estimate == "none"
        ):
            raise ValueError(
                "m_step='user' needs the sequential or hybrid schedule, and an estimate"
            )
        wrapped = detector if isinstance(detector, Detector) else ForeignDetector(detector)
        self.interleaver, self.coded_bits, self.early_exit = interleaver, coded_bits, early_exit
        self._estimator = Estimator(estimate, wrapped.scheme)
        count = count_within("iterations", iterations, 1, MAX_ITERATIONS)
        layers = [
            Layer(wrapped, decoder, self._estimator, i, schedule, m_step) for i in range(count)
        ]
        chosen, shared = chosen_knobs(learn), dict[str, nn.Parameter]()
        for layer in layers:
            for name, shape in layer.useful_knobs(layer is layers[-1]).items():
                if name in chosen:
                    fresh = nn.Parameter(torch.zeros(shape))
                    layer.raw[name] = shared.setdefault(name, fresh) if share else fresh
        self.layers: Any = nn.ModuleList(layers)

    def forward(
        self,
        observation: Observation,
        interleaver: Interleaver | None = None,
        *,
        free_energy: bool = True,
    ) -> ReceiverOutput:
        """Run all iterations. An `interleaver` given here replaces the receiver's own."""
        results = list(self._iterate(observation, interleaver, free_energy, self._summarise))
        columns = zip(*results, strict=True)
        return ReceiverOutput(*[None if c[0] is None else torch.stack(c) for c in columns])  # type: ignore[arg-type]

    def _summarise(self, state: State, terms: FreeEnergy | None) -> tuple[Any, ...]:
        seen = state.current
        channel = seen.taps if seen.has_memory else seen.signatures
        return (
            state.info,
            (state.message + state.decoded)[..., : state.coded_bits],  # type: ignore[operator]
            seen.noise_var,
            seen.amplitudes,
            channel if self._estimator.channel else None,
            None if terms is None else terms.total()[-1],
        )

    def _start(self, observation: Observation, interleaver: Interleaver | None) -> State:
        if not isinstance(observation, Observation):
            raise TypeError(f"expected an Observation, got {type(observation).__name__}")
        interleaver = self.interleaver if interleaver is None else interleaver
        if interleaver is not None and not isinstance(interleaver, Interleaver):
            raise TypeError(f"expected an Interleaver, got {type(interleaver).__name__}")
        (frames, users), per_symbol = observation.amplitudes.shape, self._estimator.scheme.bits
        sent = observation._symbols * per_symbol
        coded_bits = self.coded_bits or (
            sent if interleaver is None else interleaver.permutation.shape[-1]
        )
        if not 0 <= sent - coded_bits < per_symbol:
            needed = -(-coded_bits // per_symbol)
            raise ValueError(
                f"{coded_bits} coded bits fill {needed} symbols, got {observation._symbols}"
            )
        zeros = observation.amplitudes.new_zeros(frames, users, sent)
        order = (
            None
            if interleaver is None
            else interleaver._order_for((frames, users, coded_bits), zeros.device)
        )
        return State(
            observation, self._estimator.start(observation), order, coded_bits, zeros, zeros
        )

    def _iterate(
        self,
        observation: Observation,
        interleaver: Interleaver | None,
        energy: bool,
        summarise: Any,
        trace: bool = False,
    ) -> Iterator[Any]:
        """Yield `summarise(state, terms)`, a tuple of per-frame tensors, after each iteration."""
        state = self._start(observation, interleaver)
        exits = EarlyExit() if self.early_exit and not trace else None
        for layer in self.layers:
            if exits is not None and exits.all_done:
                yield exits.results
                continue
            state, terms = layer(state, energy, trace)
            results = summarise(state, terms)
            if exits is not None:
                state, results = exits.advance(state, results)
            yield results
