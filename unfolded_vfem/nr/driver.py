"""Runs a `PUSCHReceiver`, or a user's model around one, on a source's frames."""

import inspect
from contextlib import suppress

from torch import Tensor

from ..channel.grid import OFDMGrid
from ..coding.per_user import joined_info
from ..receiver.driver import Driver, Reception, Transmission, takes_observation
from ..receiver.state import ReceiverState
from ..receiver.watching import runs_only
from .receiver import PUSCHReceiver
from .slot import slot_of

_KEYWORDS = ("rv", "harq", "channel", "slot")


class SlotDriver(Driver):
    """The model is called as the receiver is, with only those keywords that a slot needs."""

    receiver: PUSCHReceiver

    def is_bare(self) -> bool:
        return runs_only(self.model, PUSCHReceiver.forward)

    def runs_by_layers(self) -> bool:
        return self.is_bare()

    def start(self, sent: Transmission, *, free_energy: bool) -> ReceiverState:
        passes = self.receiver.passes_over(sent.version, None)
        return passes.start(sent.observation, free_energy=free_energy)

    def receive(self, sent: Transmission, *, free_energy: bool, coded: bool) -> Reception:
        if not self.is_bare():
            return self.call(sent)
        seen = sent.observation
        results, output = self.receiver.each_pass(seen, rv=sent.version, free_energy=free_energy)
        return Reception(results, output.crc_ok, output.harq)

    def call(self, sent: Transmission) -> Reception:
        keywords: dict[str, object] = {"rv": sent.version} if sent.version else {}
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
