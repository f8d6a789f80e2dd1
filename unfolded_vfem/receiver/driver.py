"""How the simulator and the trainer run a receiver, or a user's model that holds one."""

import inspect
from collections.abc import Container, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..channel.observation import Observation
from ..coding.interleaver import Interleaver
from .layer import Layer
from .output import ReceiverOutput
from .running import Wanted, run_layers
from .state import ReceiverState
from .turbo import TurboReceiver
from .watching import runs_only


@dataclass(frozen=True)
class Transmission:
    """What a source of frames hands over."""

    observation: Observation
    interleaver: Interleaver | None = None
    version: int = 0  # of redundancy
    harq: tuple | None = None  # of the same frames' last `Reception`


class Reception(NamedTuple):
    results: Iterable[ReceiverOutput]  # of each iteration, without the axis J
    crc_ok: Tensor | None = None  # [B, U], if the blocks have CRCs. `results` is then a list
    harq: tuple | None = None


class Labelled(NamedTuple):
    """Recorded frames, with their bits in the shapes of a link's if they are known."""

    sent: Transmission
    bits: Tensor | None
    coded: Tensor | None


class Checked(NamedTuple):
    """What the CRCs of recorded frames say."""

    crc_ok: Tensor  # [B, U]
    coded: Tensor  # the decoded blocks, encoded again
    is_known: Tensor  # the streams whose blocks pass, [B, K]


class Driver:
    """A bare receiver runs layer by layer. Any other `model` runs by its own `forward`."""

    def __init__(self, model: nn.Module, receiver: TurboReceiver) -> None:
        self.model = model
        self.receiver = receiver

    def is_bare(self) -> bool:
        return runs_only(self.model, TurboReceiver.forward)

    def start(self, sent: Transmission, *, free_energy: bool) -> ReceiverState:
        if sent.version:
            raise ValueError("redundancy_versions other than 0 need a PUSCHReceiver")
        return self.receiver.start(sent.observation, sent.interleaver, free_energy=free_energy)

    def layers_for(self, sent: Transmission) -> Sequence[Layer]:
        return self.receiver.layers

    def recorded_in(self, batch: object) -> list[Labelled] | None:
        """None unless the batch has a form that only this kind of receiver takes."""
        return None

    def checked(self, sent: Transmission, last: ReceiverState) -> Checked | None:
        """After the `last` layer, for what `recorded_in` has given."""
        return None

    def receive(self, sent: Transmission, *, free_energy: bool, coded: bool) -> Reception:
        """The flags say which results are read."""
        if not self.is_bare():
            return self.call(sent)
        start = self.start(sent, free_energy=free_energy)
        return Reception(self.receiver.results(start, coded=coded))

    def call(self, sent: Transmission) -> Reception:
        """By the model's `forward`."""
        return Reception(self.results_in(self.model(sent.observation, sent.interleaver), sent))

    def results_in(self, output: object, sent: Transmission) -> list[ReceiverOutput]:
        if isinstance(output, ReceiverOutput):
            columns = [[None] * len(output.info) if x is None else x for x in output]
            return list(map(ReceiverOutput._make, zip(*columns, strict=True)))
        info = getattr(output, "info", output)
        if not isinstance(info, Tensor) or info.dim() not in (3, 4):
            raise ValueError(
                f"{type(self.model).__name__} must return its receiver's result, or the "
                "information bits' LLRs, [B, K, k] or [J, B, K, k], bare or as `.info`"
            )
        unknown = sent.observation.amplitudes * torch.nan
        rest = unknown[:, 0], unknown, None, None
        return [ReceiverOutput(x, x[..., :0], *rest) for x in info.reshape(-1, *info.shape[-3:])]

    def states(
        self, sent: Transmission, *, sweeps: bool = False, gradient_cuts: Container[int] = ()
    ) -> Iterator[tuple[Layer, ReceiverState]]:
        """Each layer, and its state for all frames. The last has the model's own `info`.

        Args:
            sweeps: with the free energy after each of the detector's sweeps.
        """
        if not self.runs_by_layers():
            return iter(self._overheard(sent, sweeps, gradient_cuts))
        start = self.start(sent, free_energy=sweeps).replace(wants_sweeps=sweeps)
        layers = self.layers_for(sent)
        states = run_layers(layers, start, Wanted(gradient_cuts=gradient_cuts))
        return zip(layers, states, strict=True)

    def runs_by_layers(self) -> bool:
        """Also for a subclass whose `forward` takes something that no source of frames has."""
        is_other = self.model is self.receiver and not takes_observation(self.model)
        return is_other or self.is_bare()

    def _overheard(
        self, sent: Transmission, sweeps: bool, cuts: Container[int]
    ) -> list[tuple[Layer, ReceiverState]]:
        """Hooks are the only way into a user's `forward`."""
        heard: dict[nn.Module, ReceiverState] = {}
        layers = list(self.receiver.layers)

        def before(_: nn.Module, arguments: tuple[ReceiverState]) -> ReceiverState | None:
            return arguments[0].replace(wants_energy=True, wants_sweeps=True) if sweeps else None

        def after(layer: Layer, _: object, state: ReceiverState) -> ReceiverState:
            heard[layer] = state
            state = replace(state, passed=None)  # so that no frame leaves the batch
            is_cut = layers.index(layer) in cuts and layer is not layers[-1]
            return state.detach() if is_cut else state

        with ExitStack() as undo:
            undo.callback(setattr, self.receiver, "early_exit", self.receiver.early_exit)
            self.receiver.early_exit = False
            for layer in layers:
                undo.enter_context(layer.register_forward_pre_hook(before))
                undo.enter_context(layer.register_forward_hook(after))
            *_, last = self.call(sent).results
        if layers[-1] not in heard:
            raise ValueError(f"{type(self.model).__name__} does not run its receiver's last layer")
        heard[layers[-1]] = replace(heard[layers[-1]], info=last.info)
        return [(layer, heard[layer]) for layer in layers if layer in heard]


def takes_observation(model: nn.Module) -> bool:
    """Whether its `forward` has the arguments of `TurboReceiver`, to judge by their names."""
    names = list(inspect.signature(model.forward).parameters)
    return names[:1] == ["observation"] or "interleaver" in names
