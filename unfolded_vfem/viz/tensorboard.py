"""TensorBoard summaries of a receiver.

Each receiver is a run of its own with the same tags, so TensorBoard draws them in one chart. The
step axis is the iteration, the inner sweep, or an amplifier's input.
"""

import re
from pathlib import Path

import torch
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

from ..nr.receiver import PUSCHReceiver
from ..nr.sender import Sender, own_stages
from ..nr.slot import slot_of
from ..receiver.turbo import TurboReceiver
from ..simulation.diagnostics import Trace

_LLR_RANGE = 60.0
_ENVELOPES = range(10, 301, 5)  # in per cent of the root mean square
# TensorBoard sorts its sections by name and opens the first two.
_SECTIONS = {
    "free energy": "1 free energy by iteration",
    "sweeps": "2 free energy by sweep",
    "errors": "3 errors by iteration",
    "information": "4 mutual information by iteration",
    "estimation error": "5 estimation error by iteration",
    "offsets": "8 offsets by iteration",
}


def run_name(label: str) -> str:
    """A user's label as one folder name."""
    return re.sub(r"[^\w+=,. -]", "_", label).strip(". ")[:120] or "_"


def clear_run(folder: Path) -> None:
    """Two runs' events in one folder would zigzag."""
    for stale in folder.glob("events.out.tfevents.*"):
        stale.unlink()


def write_trace(folder: Path, receiver: TurboReceiver, trace: Trace) -> None:
    clear_run(folder)
    series = {f"{_SECTIONS['sweeps']}/{name}": values for name, values in trace.by_sweep.items()}
    for tag, values in trace.by_iteration.items():
        group, name = tag.split("/")
        series[f"{_SECTIONS[group]}/{name}"] = values
    with SummaryWriter(str(folder), purge_step=1) as writer:
        for tag, values in series.items():
            for step, value in enumerate(values, 1):
                writer.add_scalar(tag, value, step)
        for name, by_iteration in trace.llrs.items():
            for step, llrs in enumerate(by_iteration, 1):
                shown = llrs.flatten().clamp(-_LLR_RANGE, _LLR_RANGE).cpu()
                writer.add_histogram(f"7 signed LLRs by iteration/{name}", shown, step, bins=60)  # type: ignore[arg-type]
        _write_schedules(writer, [layer.values() for layer in receiver.layers])
        if isinstance(receiver, PUSCHReceiver):
            _write_amplifiers(writer, receiver)


def _write_schedules(writer: SummaryWriter, by_layer: list[dict[str, Tensor]]) -> None:
    """Each layer gets as many steps as the longest vector of that name has."""
    for index, values in enumerate(by_layer):
        for name, value in values.items():
            width = max(other[name].numel() for other in by_layer if name in other)
            axis = "sweep" if value.dim() else "iteration"
            numbers = value.detach().reshape(-1).tolist()
            for step, number in enumerate(numbers, index * width + 1):
                writer.add_scalar(f"6 learned schedule by {axis}/{name}", number, step)


@torch.no_grad()
def _write_amplifiers(writer: SummaryWriter, receiver: PUSCHReceiver) -> None:
    stages = own_stages(receiver.users, receiver.amplifiers)
    for number, (user, stage) in enumerate(zip(receiver.users, stages, strict=True)):
        if stage is None:
            continue
        like = next(stage.parameters(), torch.zeros(()))
        pilots = slot_of(user).grid.pilots.to(like.device, like.dtype.to_complex())
        outputs = Sender(user, stage, pilots).curve(torch.tensor(_ENVELOPES) / 100)
        curves = {"output envelope": outputs.abs(), "phase in degrees": outputs.angle().rad2deg()}
        for name, values in curves.items():
            for step, value in zip(_ENVELOPES, values.tolist(), strict=True):
                writer.add_scalar(
                    f"9 amplifier by input envelope/user {number}, {name}", value, step
                )
