"""Learns a receiver's values and networks by gradient steps.

A parameter learns from the LLRs of the detector that follows it, if no decoding lies between them.
Through a decoder that loss would reward feeding the detector its own LLRs, which loses blocks. So
all other parameters learn from the decoder's LLRs.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import torch
from torch import Tensor, nn

from ...kernels.checks import NotFinite
from ...receiver.cross_entropy import detector_entropy, root_entropies
from ...receiver.layer import our_layers
from ...receiver.running import Wanted, run_layers
from ...receiver.state import ReceiverState
from ..recorded import Recorded, shuffled_batches
from ..slot import slot_of
from ..slot_code import labels_of, padded_payloads
from .decoded import Decoded, PassesOf, with_known_blocks

_BATCH = 8  # slots
_VALUES_RATE = 10  # times the usual, for values before a detector: they are logarithms and logits
_GRADIENT_LAYERS = 2  # through more, the gradient of a codeword that fails means nothing
_LARGEST_GRADIENT = 1.0


class PartsLearner:
    """By Adam, for so many `steps`, at a `rate` that falls to zero along a cosine."""

    measure = "loss"
    needs_proof = True

    def __init__(self, layers: nn.Module, passes_of: PassesOf, steps: int, rate: float) -> None:
        self.layers = layers
        self.passes_of = passes_of
        self.steps = steps
        self.rate = rate
        self.losses: dict[Callable[[Decoded], Tensor], list[Tensor]] = {}  # with what each trains
        self.parameters: list[Tensor] = [each for each in layers.parameters() if each.requires_grad]

    def learn(self, parts: Sequence[Decoded]) -> None:
        batches = _batches(with_known_blocks(parts))
        direct = self._reached_by(_mean(self._detectors_loss, next(batches)))
        indirect = [each for each in self.parameters if each not in set(direct)]
        by_loss = {self._detectors_loss: direct, self._decoders_loss: indirect}
        self.losses = {loss: parameters for loss, parameters in by_loss.items() if parameters}
        optimizer = torch.optim.Adam(self._groups(direct))
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.steps)
        self.layers.train()
        for batch in itertools.islice(batches, self.steps):
            optimizer.zero_grad()
            for loss, parameters in self.losses.items():
                _find_gradients(partial(_mean, loss, batch), parameters)
            optimizer.step()
            schedule.step()
        optimizer.zero_grad()
        self.layers.eval()

    def judge(self, parts: Sequence[Decoded]) -> Callable[[], float]:
        return torch.no_grad()(lambda: sum(_mean(loss, parts).item() for loss in self.losses))

    def _reached_by(self, loss: Tensor) -> list[Tensor]:
        if not loss.requires_grad:
            return []
        gradients = torch.autograd.grad(loss, self.parameters, allow_unused=True)
        return [x for x, found in zip(self.parameters, gradients, strict=True) if found is not None]

    def _groups(self, direct: Sequence[Tensor]) -> list[dict[str, object]]:
        values = {x for layer in our_layers(self.layers.modules()) for x in layer.raw.values()}
        quick = values.intersection(direct)
        return [
            {"params": [x for x in self.parameters if x in quick], "lr": _VALUES_RATE * self.rate},
            {"params": [x for x in self.parameters if x not in quick], "lr": self.rate},
        ]

    def _states(self, recorded: Recorded, gradient_layers: int) -> Iterator[ReceiverState]:
        passes = self.passes_of(recorded)
        start = passes.start(recorded.observation, free_energy=False)
        cuts = range(gradient_layers - 1, len(passes.layers), gradient_layers)
        return run_layers(passes.layers, start, Wanted(last_estimates=False, gradient_cuts=cuts))

    def _detectors_loss(self, part: Decoded) -> Tensor:
        recorded = part.recorded
        coded = labels_of(recorded.users, part.bits, recorded.versions)
        is_known = part.is_known[:, slot_of(recorded.users).owners]
        states = self._states(recorded, gradient_layers=1)
        return torch.stack([detector_entropy(state, coded, is_known) for state in states]).mean()

    def _decoders_loss(self, part: Decoded) -> Tensor:
        """It falls as the blocks pass sooner."""
        states = self._states(part.recorded, _GRADIENT_LAYERS)
        roots = [root_entropies(state, padded_payloads(part.bits)) for state in states]
        return torch.stack(roots).mean(0)[part.is_known].mean()


def _mean(loss: Callable[[Decoded], Tensor], parts: Sequence[Decoded]) -> Tensor:
    """Over the known blocks."""
    counts = torch.stack([part.is_known.sum() for part in parts])
    return (torch.stack([loss(part) for part in parts]) * counts).sum() / counts.sum()


def _find_gradients(loss: Callable[[], Tensor], parameters: Sequence[Tensor]) -> None:
    """Clipped. They stay unset if they are not finite, so that the step leaves them out."""
    try:
        value = loss()
    except NotFinite:
        return
    if value.requires_grad:
        value.log().backward(inputs=parameters)
    if not nn.utils.clip_grad_norm_(parameters, _LARGEST_GRADIENT).isfinite():
        for each in parameters:
            each.grad = None


def _batches(parts: Sequence[Decoded]) -> Iterator[list[Decoded]]:
    """Without end, each slot once in an epoch. The order is the same in each call."""
    random = torch.Generator().manual_seed(0)
    count = max(1, sum(part.slots for part in parts) // _BATCH)
    while True:
        yield from shuffled_batches(parts, count, random)
