"""The amplifier that each grant of a log is received with: the receiver's, or its RNTI's own."""

import copy
from collections import OrderedDict, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import nn

from ..link.stages.amplifier import LearnableAmplifier
from ..nr.grant import Grant
from ..nr.learning.adaptation import adapted
from ..nr.learning.amplifiers import AmplifierLearner
from ..nr.passes import Passes
from ..nr.receiver import PUSCHReceiver
from ..nr.recorded import Recorded
from ..nr.sender import own_stages

EntryOf = Callable[[Grant], int | None]  # among a receiver's amplifiers
_MOST_SENDERS = 256  # beyond, those that have been quiet for longest are forgotten
_LESSON = 8  # the last slots that passed
# In grants that pass. The wait doubles after each lesson, so a long log spends little on them.
_FIRST_WAIT = 2
_LONGEST_WAIT = 64
_WAIT_AFTER_FAILURE = 16


def by_rnti(receiver: PUSCHReceiver) -> EntryOf:
    """The amplifier of a receiver's only user serves all grants."""
    if len(receiver.users) == 1:
        return lambda _: 0
    numbers = {user.rnti: number for number, user in enumerate(receiver.users)}
    return lambda grant: numbers.get(grant.rnti)


class KnownAmplifiers:
    """Those of the receiver. They stay as they are."""

    def __init__(self, receiver: PUSCHReceiver, entry_of: EntryOf) -> None:
        self.receiver = receiver
        self.entry_of = entry_of
        self.stages = own_stages(receiver.users, receiver.amplifiers)

    def of(self, grant: Grant) -> nn.Module | None:
        entry = self.entry_of(grant)
        return None if entry is None else self.stages[entry]


class Heard(NamedTuple):
    """One allocation of a slot."""

    recorded: Recorded  # its `numbers` mean nothing outside the slot
    grants: Sequence[Grant]  # of its users
    payloads: Sequence[bytes]  # empty for those that have failed


@dataclass
class _Sender:
    amplifier: LearnableAmplifier
    is_in_use: bool
    slots: deque[Heard] = field(default_factory=lambda: deque(maxlen=_LESSON))
    wait: int = _FIRST_WAIT
    waited: int = 0


class LearnedAmplifiers(KnownAmplifiers):
    """One for each cell and RNTI. Until it has proved itself, that RNTI gets the receiver's."""

    def __init__(self, receiver: PUSCHReceiver, entry_of: EntryOf) -> None:
        super().__init__(receiver, entry_of)
        self.senders: OrderedDict[tuple[int | None, int, int | None], _Sender] = OrderedDict()

    def of(self, grant: Grant) -> nn.Module | None:
        sender = self.senders.get(self._key_of(grant))
        return sender.amplifier if sender and sender.is_in_use else super().of(grant)

    def learned(self) -> list[dict[str, object]]:
        return [
            {"cell": cell, "rnti": rnti, "amplifier": sender.amplifier}
            for (cell, rnti, _), sender in self.senders.items()
            if sender.is_in_use
        ]

    def hear(self, heard: Heard) -> None:
        for grant, payload in zip(heard.grants, heard.payloads, strict=True):
            sender = self._sender_of(grant)
            if not payload:
                sender.wait = min(sender.wait, _WAIT_AFTER_FAILURE)
                continue
            sender.slots.append(heard)
            sender.waited += 1
            if sender.waited >= sender.wait:
                self._teach(sender)

    def _key_of(self, grant: Grant) -> tuple[int | None, int, int | None]:
        return grant.cell, grant.rnti, self.entry_of(grant)

    def _sender_of(self, grant: Grant) -> _Sender:
        key = self._key_of(grant)
        if key not in self.senders:
            self.senders[key] = self._new_sender(super().of(grant))
        self.senders.move_to_end(key)
        if len(self.senders) > _MOST_SENDERS:
            self.senders.popitem(last=False)
        return self.senders[key]

    @torch.inference_mode(False)  # or the caller could not train it later
    def _new_sender(self, known: nn.Module | None) -> _Sender:
        if type(known) is LearnableAmplifier:
            return _Sender(copy.deepcopy(known).requires_grad_(), is_in_use=True)
        return _Sender(LearnableAmplifier(), is_in_use=False)

    def _teach(self, sender: _Sender) -> None:
        grants = [grant for heard in sender.slots for grant in heard.grants]
        stages = [
            sender.amplifier if self.senders.get(self._key_of(grant)) is sender else self.of(grant)
            for grant in grants
        ]
        places = iter(range(len(grants)))
        slots = [x.recorded.numbered([next(places) for _ in x.grants]) for x in sender.slots]

        def passes_of(recorded: Recorded) -> Passes:
            return self.receiver.passes_for(recorded, stages)

        learner = AmplifierLearner([sender.amplifier], passes_of, steps=0)
        result = adapted(sender.amplifier, {"amplifiers": learner}, slots, passes_of)
        sender.is_in_use |= result.is_changed
        sender.slots.clear()
        sender.waited = 0
        sender.wait = min(2 * sender.wait, _LONGEST_WAIT)
