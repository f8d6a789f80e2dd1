"""Learns the senders' stages from what came out of them, as the decoded slots show it."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeGuard

import torch
from torch import Tensor, nn

from ...channel.grid import at_places
from ...estimation.moments import power
from ...kernels.precision import full_precision
from ...kernels.whitening.op import whitened
from ...link.stages.amplifier import LearnableAmplifier
from ..linear_gain import LinearGain
from ..pusch import PUSCH
from ..sender import Sender, senders_of
from ..slot import slot_of
from .decoded import Decoded, PassesOf, decoded_again, with_known_blocks
from .snapshot import Snapshot

_CHUNK = 1 << 14  # elements whose terms are held at once
_MOST_SEARCHED = 1 << 16  # elements, for a stage without a closed form
_TINY = 1e-20


class Output(NamedTuple):
    """Of one user's stage in the slots whose blocks are known. The grids are [B, L, S, F]."""

    user: PUSCH
    stage: nn.Module
    pilots: Tensor
    sent: Tensor
    measured: Tensor  # as `Sender.output` would give it, plus noise
    weights: Tensor  # one over that noise's variance, and zero off the data's places

    def sender(self) -> Sender:
        return Sender(self.user, self.stage, self.pilots)

    def select(self, frames: slice | Tensor) -> "Output":
        return Output(*self[:3], self.sent[frames], self.measured[frames], self.weights[frames])

    def missed(self, sender: Sender) -> Tensor:
        """What the stage does not explain, apart from a linear gain, which the channel may have."""
        rest = self.measured - sender.output(self.sent)
        return rest - LinearGain.fit(self.sent, rest, self.weights).values() * self.sent


@torch.no_grad()
def outputs_in(part: Decoded, passes_of: PassesOf) -> Iterator[Output]:
    """All known blocks are subtracted, and a matched filter takes each user's share of the rest."""
    users = part.recorded.users
    slot = slot_of(users)
    received, channel, noise_var = part.estimates
    stages = passes_of(part.recorded).amplifiers
    senders = senders_of(users, stages, slot.grid.pilots.to(received))
    sent = [
        slot.window.cut(user.on_layers(bits.to(noise_var), version))
        for user, bits, version in zip(users, part.bits, part.recorded.versions, strict=True)
    ]
    expected = [x if own is None else own.output(x) for own, x in zip(senders, sent, strict=True)]
    on_data = at_places(torch.cat(expected, 1).flatten(-2), slot.grid.data_places)
    is_known = part.is_known[:, None, slot.owners, None]
    rest = received - (channel * is_known * on_data.unsqueeze(1)).sum(2)
    rest, channel, noise_var = whitened(rest, channel, channel * ~is_known, noise_var)
    gains = power(channel).sum(1).clamp(min=_TINY)
    errors = (channel.conj() * rest.unsqueeze(2)).sum(1) / gains
    weights = gains / noise_var
    # A slot counts only as much as it fits, since the estimated noise may be too low.
    weights = weights / (weights * power(errors)).mean(2, keepdim=True).clamp(min=1)
    layers = [user.layers for user in users]
    by_user = [slot.grid.spread(each).split(layers, 1) for each in (errors, weights)]
    for index, (sender, error, weight) in enumerate(zip(senders, *by_user, strict=True)):
        stage = stages[index]
        if sender is not None and stage is not None and part.is_known[:, index].any():
            measured = expected[index] + error
            output = Output(users[index], stage, sender.pilots, sent[index], measured, weight)
            yield output.select(part.is_known[:, index])


def relative_error(outputs: Sequence[Output]) -> Tensor:
    """The weighted power of what the stages miss, over that of the signal."""
    missed = [(each.weights * power(each.missed(each.sender()))).sum() for each in outputs]
    return torch.stack(missed).sum() / sum((x.weights * power(x.sent)).sum() for x in outputs)


def is_learnable(module: nn.Module | None) -> TypeGuard[nn.Module]:
    return module is not None and any(each.requires_grad for each in module.parameters())


class AmplifierLearner:
    """Ours have a closed form. The parameters of any other of the `stages` take L-BFGS `steps`."""

    measure = "error vector in dB"

    def __init__(self, stages: Iterable[nn.Module | None], passes_of: PassesOf, steps: int) -> None:
        self.passes_of = passes_of
        self.steps = steps
        learnable = [each for each in dict.fromkeys(stages) if is_learnable(each)]
        self.tables = [each for each in learnable if type(each) is LearnableAmplifier]
        others = nn.ModuleList(x for x in learnable if x not in self.tables)
        self.searched = [each for each in others.parameters() if each.requires_grad]
        self.needs_proof = bool(self.searched)

    def learn(self, parts: Sequence[Decoded]) -> None:
        """Twice from the same start: with the first result, more blocks pass on better channels."""
        start = Snapshot(nn.ModuleList(self.tables))
        self._fit(self._outputs(parts))
        outputs = self._outputs(decoded_again(parts, self.passes_of))
        start.restore()
        self._fit(outputs)

    def judge(self, parts: Sequence[Decoded]) -> Callable[[], float]:
        outputs = self._outputs(parts)
        if not outputs:
            return lambda: math.nan
        return torch.no_grad()(lambda: 10 * relative_error(outputs).log10().item())

    def _outputs(self, parts: Sequence[Decoded]) -> list[Output]:
        found = (x for part in with_known_blocks(parts) for x in outputs_in(part, self.passes_of))
        return [output for output in found if self._learns(output.stage)]

    def _learns(self, stage: nn.Module) -> bool:
        """A stage with `ports` is copied for its user, so only its parameters tell it."""
        return stage in self.tables or not set(stage.parameters()).isdisjoint(self.searched)

    def _fit(self, outputs: Sequence[Output]) -> None:
        for table in self.tables:
            _refit(table, [each for each in outputs if each.stage is table])
        if others := [each for each in outputs if each.stage not in self.tables]:
            self._search(_first_of(others, _MOST_SEARCHED))

    def _search(self, outputs: Sequence[Output]) -> None:
        """Unlike Adam, L-BFGS needs no rate: it suits a back-off in dB as well as a network."""
        optimizer = torch.optim.LBFGS(
            self.searched, max_iter=math.ceil(self.steps / 2), line_search_fn="strong_wolfe"
        )

        def loss() -> Tensor:
            optimizer.zero_grad()
            value = relative_error(outputs).log()
            value.backward(inputs=self.searched)
            return value

        optimizer.step(loss)
        optimizer.zero_grad()


@torch.no_grad()
def _refit(table: LearnableAmplifier, outputs: Sequence[Output]) -> None:
    """By weighted least squares, since its output is linear in its values."""
    grams = []
    matched = []
    for output in outputs:
        sender = output.sender()
        step = max(1, _CHUNK // output.sent[0].numel())
        for first in range(0, len(output.sent), step):
            chunk = output.select(slice(first, first + step))
            terms = sender.through(table.terms, chunk.sent).flatten(1)
            weighted = terms.conj() * chunk.weights.flatten()
            with full_precision(terms.device):
                grams.append((weighted @ terms.mT).to(torch.complex128))
                matched.append((weighted @ chunk.missed(sender).flatten()).to(torch.complex128))
    if grams:
        table.refit(torch.stack(grams).sum(0), torch.stack(matched).sum(0))


def _first_of(outputs: Sequence[Output], elements: int) -> list[Output]:
    """Their first slots, which have about so many elements together."""
    share = elements / sum(each.sent.numel() for each in outputs)
    return [each.select(slice(math.ceil(share * len(each.sent)))) for each in outputs]
