"""Runs a `PUSCHReceiver`, or a user's model around one, on a source's frames."""

import inspect
from collections.abc import Sequence
from contextlib import suppress

import torch
from torch import Tensor

from ..channel.grid import OFDMGrid
from ..coding.per_user import joined_info
from ..receiver.driver import Checked, Driver, Labelled, Reception, Transmission, takes_observation
from ..receiver.layer import Layer
from ..receiver.state import ReceiverState
from ..receiver.watching import runs_only
from .passes import Passes
from .receiver import PUSCHReceiver
from .recorded import Recorded
from .slot import slot_of
from .slot_batches import slot_arguments
from .slot_code import labels_of, padded_payloads

_KEYWORDS = ("rv", "harq", "channel", "slot")


class SlotDriver(Driver):
    """The model is called as the receiver is, with only those keywords that a slot needs."""

    receiver: PUSCHReceiver

    def is_bare(self) -> bool:
        return runs_only(self.model, PUSCHReceiver.forward)

    def runs_by_layers(self) -> bool:
        return self.is_bare()

    def start(self, sent: Transmission, *, free_energy: bool) -> ReceiverState:
        return self._passes(sent).start(sent.observation, free_energy=free_energy)

    def _passes(self, sent: Transmission) -> Passes:
        if isinstance(sent, Recorded):
            return self.receiver.passes_for(sent)
        return self.receiver.passes_over(sent.version, None)

    def layers_for(self, sent: Transmission) -> Sequence[Layer]:
        return self._passes(sent).layers

    def recorded_in(self, batch: object) -> list[Labelled] | None:
        if isinstance(batch, list) and batch and all(isinstance(x, Recorded) for x in batch):
            return list(map(_labelled, batch))
        arguments = slot_arguments(batch, self.receiver.users)
        return (
            None if arguments is None else list(map(_labelled, self.receiver.recorded(**arguments)))
        )

    def checked(self, sent: Transmission, last: ReceiverState) -> Checked | None:
        if not isinstance(sent, Recorded):
            return None
        verdicts = [buffer.verified() for buffer in self._passes(sent).buffers_after(last)]
        crc_ok = torch.stack([each.crc_ok for each in verdicts], 1)
        bits = [each.buffer.payload() < 0 for each in verdicts]
        coded = labels_of(sent.users, bits, sent.versions)
        return Checked(crc_ok, coded, crc_ok[:, slot_of(sent.users).owners])

    def receive(self, sent: Transmission, *, free_energy: bool, coded: bool) -> Reception:
        if not self.is_bare():
            return self.call(sent)
        seen = sent.observation
        results, output = self.receiver.each_pass(seen, rv=sent.version, free_energy=free_energy)
        return Reception(results, output.crc_ok, output.harq)

    def call(self, sent: Transmission) -> Reception:
        keywords: dict[str, object] = {"rv": sent.version} if sent.version else {}
        if isinstance(sent, Recorded):
            keywords = self._keywords_for(sent)
        if sent.harq is not None:
            keywords["harq"] = sent.harq
        output: object
        if self.is_bare():
            output = self.receiver.receive(sent.observation, rv=sent.version, harq=sent.harq)
        elif takes_observation(self.model):
            output = self._called(sent.observation, None, keywords)
        else:
            output = self._called_with_slots(sent, keywords)
        llr = getattr(output, "llr", output)
        if isinstance(llr, list | tuple) and all(isinstance(each, Tensor) for each in llr):
            llr = joined_info([each.unsqueeze(1) for each in llr])
        results = self.results_in(llr, sent)
        return Reception(results, getattr(output, "crc_ok", None), getattr(output, "harq", None))

    def _keywords_for(self, recorded: Recorded) -> dict[str, object]:
        number = recorded.users[0].slot
        if recorded.users != tuple(user.in_slot(number) for user in self.receiver.users):
            raise ValueError(
                f"{type(self.model).__name__} is called with its receiver's users, who must share "
                "one allocation. Only a bare PUSCHReceiver trains on grants or several allocations"
            )
        keywords: dict[str, object] = {"rv": recorded.versions} if any(recorded.versions) else {}
        is_usual = number == self.receiver.users[0].slot or takes_observation(self.model)
        return keywords if is_usual else keywords | {"slot": number}

    def _called_with_slots(self, sent: Transmission, keywords: dict[str, object]) -> object:
        seen = sent.observation
        grid = seen.layout
        has_plain_noise = seen.noise_var is None or seen.noise_var.dim() == 1
        if not (isinstance(grid, OFDMGrid) and has_plain_noise and seen.noise_correlation is None):
            raise ValueError(
                f"{type(self.model).__name__} takes whole slots, so each observation must come "
                "from a grid, with one noise_var for each slot or none"
            )
        window = slot_of(self.receiver.users).window
        if seen.knows_channel:
            keywords = keywords | {"channel": window.padded(grid.spread(seen.response))}
        return self._called(window.padded(grid.samples_of(seen)), seen.noise_var, keywords)

    def _called(self, first: object, second: object, keywords: dict[str, object]) -> object:
        """With `second`, such as the noise variance, if the model's `forward` has room for it."""
        signature = inspect.signature(self.model.forward)
        has_room = not any(name in _KEYWORDS for name in list(signature.parameters)[:2])
        forms: list[tuple[tuple[object, ...], dict[str, object]]] = [
            *([((first, second), keywords)] if has_room else []),
            ((first,), keywords | {"noise_var": second}),
            ((first,), keywords),
        ]
        for arguments, named in forms:
            with suppress(TypeError):
                signature.bind(*arguments, **named)
                break
        else:
            raise ValueError(
                f"{type(self.model).__name__}.forward must take the arguments of PUSCHReceiver "
                f"that this link needs: {', '.join(['received', *keywords])}"
            )
        return self.model(*arguments, **named)


def _labelled(recorded: Recorded) -> Labelled:
    if recorded.bits is None:
        return Labelled(recorded, None, None)
    coded = labels_of(recorded.users, recorded.bits, recorded.versions)
    return Labelled(recorded, padded_payloads(recorded.bits), coded)
