"""Learns a receiver's values and networks, by gradient steps on its detector's LLRs."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

import torch
from torch import Tensor, nn

from ...kernels.checks import NotFinite
from ...receiver.cross_entropy import detector_entropy
from ...receiver.layer import our_layers
from ...receiver.running import Wanted, run_layers
from ..slot import slot_of
from ..slot_code import labels_of
from .decoded import Decoded, PassesOf, with_known_blocks

_BATCH = 8  # slots
_VALUES_RATE = 10  # times that of weights: the values are logarithms and logits, and few
_GRADIENT_LAYERS = 2  # through more, the gradient of a codeword that fails means nothing
_LARGEST_GRADIENT = 1.0


class PartsLearner:
    """By Adam, for so many `steps`, at a `rate` that falls to zero along a cosine."""

    measure = "detector's cross-entropy in bits"
    needs_proof = True

    def __init__(self, layers: nn.Module, passes_of: PassesOf, steps: int, rate: float) -> None:
        self.layers = layers
        self.passes_of = passes_of
        self.steps = steps
        self.rate = rate
        self.parameters = [each for each in layers.parameters() if each.requires_grad]

    def learn(self, parts: Sequence[Decoded]) -> None:
        optimizer = torch.optim.Adam(self._groups())
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.steps)
        self.layers.train()
        for batch in itertools.islice(_batches(with_known_blocks(parts)), self.steps):
            optimizer.zero_grad()
            with suppress(NotFinite):
                self._find_gradients(batch)
            if not nn.utils.clip_grad_norm_(self.parameters, _LARGEST_GRADIENT).isfinite():
                optimizer.zero_grad()
            optimizer.step()
            schedule.step()
        optimizer.zero_grad()
        self.layers.eval()

    def judge(self, parts: Sequence[Decoded]) -> Callable[[], float]:
        return torch.no_grad()(lambda: self._loss(parts).item() / math.log(2))

    def _groups(self) -> list[dict[str, object]]:
        values = {x for layer in our_layers(self.layers.modules()) for x in layer.raw.values()}
        return [
            {"params": [x for x in self.parameters if x in values], "lr": _VALUES_RATE * self.rate},
            {"params": [x for x in self.parameters if x not in values], "lr": self.rate},
        ]

    def _find_gradients(self, batch: Sequence[Decoded]) -> None:
        loss = self._loss(batch)
        if loss.requires_grad:
            loss.log().backward(inputs=self.parameters)

    def _loss(self, parts: Sequence[Decoded]) -> Tensor:
        """The mean over the known blocks and over the passes."""
        counts = [part.is_known.sum() for part in parts]
        losses = [self._entropy(part) * count for part, count in zip(parts, counts, strict=True)]
        return torch.stack(losses).sum() / torch.stack(counts).sum()

    def _entropy(self, part: Decoded) -> Tensor:
        recorded = part.recorded
        coded = labels_of(recorded.users, part.bits, recorded.versions)
        is_known = part.is_known[:, slot_of(recorded.users).owners]
        passes = self.passes_of(recorded)
        start = passes.start(recorded.observation, free_energy=False)
        cuts = range(_GRADIENT_LAYERS - 1, len(passes.layers), _GRADIENT_LAYERS)
        states = run_layers(passes.layers, start, Wanted(last_estimates=False, gradient_cuts=cuts))
        return torch.stack([detector_entropy(state, coded, is_known) for state in states]).mean()


def _batches(parts: Sequence[Decoded]) -> Iterator[list[Decoded]]:
    """Without end, each slot once in an epoch. The order is the same in each call."""
    random = torch.Generator().manual_seed(0)
    slots = [(index, x) for index, part in enumerate(parts) for x in range(part.recorded.slots)]
    while True:
        order = torch.randperm(len(slots), generator=random)
        for batch in order.tensor_split(max(1, len(slots) // _BATCH)):
            chosen = sorted(slots[each] for each in batch.tolist())
            by_part = itertools.groupby(chosen, key=lambda slot: slot[0])
            yield [parts[index].select(torch.tensor([x for _, x in own])) for index, own in by_part]
