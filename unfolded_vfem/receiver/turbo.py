"""The turbo receiver."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import cast

from torch import Tensor, nn

from ..channel.observation import Observation
from ..channel.size import FrameSize
from ..coding.interleaver import Interleaver
from ..kernels.compiling import outside_graphs
from .layer import Layer, estimates_of, our_layers
from .output import ReceiverOutput, merged, stacked, summary_of
from .parameters import add_parameters
from .running import running_results
from .stack import Estimates, Modules, build_layers, own_modulations
from .start import blank_state, with_first_decoding, with_first_estimates, with_priors
from .state import ReceiverState


class TurboReceiver(nn.Module):
    """An unrolled turbo receiver, with one of `layers` for each iteration.

    The detector, the decoder and the M step are each one module that all layers share, or a list
    with a module for each layer.

    In lists, all detectors need one constellation and all decoders one code. An LDPC or turbo
    decoder goes on from the last layer's messages if both have the same class and schedule. The
    first M step makes the estimates for the first detection, so a later `ChannelEM` needs a
    `ChannelEM` or a `PilotLMMSE` of the same prior there.

    Args:
        detector: one of ours, or any module `(observation, prior)` that returns extrinsic LLRs.
        decoder: a module from a codeword's LLRs to a `DecoderOutput`, such as `BCJR`.
        iterations: the number of layers: by default the length of a list, or else 5.
        schedule: "flooding", "sequential" or "hybrid".
        interleaver: between each user's code and the channel; none by default.
        coded_bits: the codeword's length, if padding fills the last symbol and no interleaver says.
        estimate: what variational EM estimates: "none", "noise", "amplitude", "positive-amplitude",
            "channel", or "noise+" one of the last three; "gain" or "gain+phase" for a recording of
            unknown scale. The amplitudes need the observation's `amplitude_error`, and the channel
            its `channel_error`. Or an M step: `ChannelEM`, or any module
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

    Examples:
        >>> import torch, unfolded_vfem as vfem
        >>> decoder = vfem.BCJR(vfem.ConvCode(["111", "101"]))
        >>> seen = vfem.Observation(torch.randn(8, 4, 20), torch.randn(4, 2), noise_var=0.5)
        >>> receiver = vfem.TurboReceiver([vfem.MMSE(), vfem.EP(), vfem.EP()], decoder, learn="all")
        >>> receiver(seen).info.shape
        torch.Size([3, 8, 2, 8])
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
        self.modulations = own_modulations(modulations, layers)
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
        start = partial(
            self.start,
            observation,
            interleaver,
            free_energy=free_energy,
            info_prior=info_prior,
            coded_prior=coded_prior,
        )
        uses_pilots = isinstance(observation, Observation) and not observation.knows_channel
        return self._run_uncompiled(start) if uses_pilots else self._run(start)

    def _run(self, start: Callable[[], ReceiverState]) -> ReceiverOutput:
        return stacked(self.results(start()), len(self.layers))

    _run_uncompiled = outside_graphs(_run)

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
        state = blank_state(
            self.layers,
            observation,
            interleaver=self.interleaver if interleaver is None else interleaver,
            coded_bits=self.coded_bits,
            modulations=self.modulations,
            free_energy=free_energy,
        )
        if info_prior is not None or coded_prior is not None:
            state = with_priors(self.layers, state, info_prior, coded_prior)
            state = with_first_decoding(self.layers, state)
        return with_first_estimates(self.layers, state)

    def results(self, state: ReceiverState, *, coded: bool = True) -> Iterator[ReceiverOutput]:
        """Run the layers from `state`, and yield each one's results, without the axis J."""
        summarise = partial(summary_of, estimates=estimates_of(self.layers), coded=coded)
        return running_results(self.layers, state, summarise, merged, early_exit=self.early_exit)

    def working_values(self, size: FrameSize) -> float:
        """An upper estimate of the numbers that receiving one frame holds at once."""
        return max(layer.working_values(size) for layer in our_layers(self.layers))
