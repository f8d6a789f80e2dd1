"""How much the detector's LLRs tell of the coded bits, after each layer."""

import copy
import math
import threading
from contextlib import nullcontext
from dataclasses import replace

import torch
from torch import Tensor, nn

from ..kernels.limits import CERTAIN
from ..link.frames import Frames
from ..receiver.cross_entropy import bit_entropies
from ..receiver.driver import Transmission
from ..receiver.state import ReceiverState
from ..settings.describe import driver_of
from .outcome import Scope

_OVERHEARING = threading.Lock()


class InformationMeter:
    """It runs the receiver a second time, since results do not hold the detector's LLRs."""

    def __init__(self, model: nn.Module, scope: Scope) -> None:
        # A user's model is overheard by hooks, which must not hear other threads' calls.
        self.has_hooks = not driver_of(model).runs_by_layers()
        self.driver = driver_of(copy.deepcopy(model) if self.has_hooks else model)
        transmitter = scope.link.transmitter
        senders = torch.tensor(transmitter.precoder.layer_owners) // transmitter.streams
        counted = torch.arange(len(transmitter.payloads))[scope.users]
        self.is_counted = torch.isin(senders, counted)

    def measure(self, sent: Transmission, frames: Frames) -> list[Tensor]:
        """For each layer, 1 - E log2(1 + exp(-sign LLR)) over each frame's bits, [B]."""
        with _OVERHEARING if self.has_hooks else nullcontext():
            return [self._of(state, frames.coded) for _, state in self.driver.states(sent)]

    def _of(self, state: ReceiverState, coded: Tensor) -> Tensor:
        is_counted = self.is_counted.to(coded.device).expand(len(coded), -1)
        finite = state.message.clamp(-CERTAIN, CERTAIN)  # a user's detector may decide hard
        entropies, counted = bit_entropies(replace(state, message=finite), coded, is_counted)
        nats = entropies.double().sum((1, 2)) / counted.sum((1, 2))
        return 1 - nats / math.log(2)
