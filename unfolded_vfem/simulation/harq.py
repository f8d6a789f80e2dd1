"""Simulates 5G slots, whose failed transport blocks are sent again."""

from collections.abc import Iterable

import torch
from torch import Tensor

from ..link.frames import Frames
from ..nr.receiver import PUSCHOutput, PUSCHReceiver
from ..receiver.output import ReceiverOutput
from ..receiver.watching import runs_only
from .counts import Counts
from .simulator import Simulator


class SlotSimulator(Simulator):
    """Error rates are those of the first transmission, and the throughput is that of all.

    A slot is repeated until all its users' CRCs hold, or the redundancy versions are used up.
    """

    def _receiver(self) -> PUSCHReceiver:
        model = self.model
        if not (isinstance(model, PUSCHReceiver) and runs_only(model, PUSCHReceiver.forward)):
            raise ValueError(
                "5G slots need a PUSCHReceiver itself, without a hook or a forward of its own; "
                "your modules can be its detector and its M step"
            )
        return model

    def _first(self, frames: Frames, with_energy: bool) -> tuple[list[ReceiverOutput], PUSCHOutput]:
        rv = self.link.transmitter.versions[0]
        return self._receiver().each_pass(frames.observation, rv=rv, free_energy=with_energy)

    def _results(self, frames: Frames, with_energy: bool) -> Iterable[ReceiverOutput]:
        return self._first(frames, with_energy)[0]

    def run(self, first: int, count: int, with_energy: bool = False) -> Counts:
        with torch.inference_mode():
            frames = self.link.frames_at(first, count, self.device)
            results, output = self._first(frames, with_energy)
            counts = self._tally(results, frames)
            slots, is_delivered = self._with_retransmissions(frames, first, output)
        payloads = torch.tensor(self.link.transmitter.payloads)
        counts["slots"][:] = slots
        counts["lost_blocks"][:] = (~is_delivered[:, self.counted]).sum().item()
        counts["delivered_bits"][:] = (is_delivered * payloads)[:, self.counted].sum().item()
        return counts

    def _with_retransmissions(
        self, frames: Frames, first: int, output: PUSCHOutput
    ) -> tuple[int, Tensor]:
        """The slots that were used, and which blocks got through, [B, U]."""
        going = torch.arange(len(frames.bits), device=frames.bits.device)
        is_delivered = _delivered(output, frames.bits)
        slots = len(going)
        for transmission, rv in enumerate(self.link.transmitter.versions[1:], 1):
            fails = ~output.crc_ok.all(1)
            if not fails.any():
                break
            going = going[fails]
            seen = self.link.retransmission(frames, first, transmission).select(going)
            harq = [buffer.select(fails) for buffer in output.harq]
            output = self._receiver().receive(seen, rv=rv, harq=harq)
            is_delivered[going] |= _delivered(output, frames.bits[going])
            slots += len(going)
        return slots, is_delivered.cpu()


def _delivered(output: PUSCHOutput, sent: Tensor) -> Tensor:
    """The blocks that pass their CRCs and are right."""
    are_right = [(own == sent[:, u, : own.shape[1]]).all(1) for u, own in enumerate(output.bits)]
    return torch.stack(are_right, 1) & output.crc_ok
