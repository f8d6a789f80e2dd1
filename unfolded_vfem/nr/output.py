"""What a `PUSCHReceiver` returns, from the outcomes of its allocations."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..channel.grid import PRB
from ..channel.records import Disturbances, Offsets, in_a_row, only_frames
from .details import Details
from .harq import SoftBuffer
from .outcome import Outcome
from .report import Report, report_of
from .slot import Slot

T = TypeVar("T")


class _Fields(NamedTuple):
    bits: tuple[Tensor, ...]
    """The payloads, [B, payload_bits] of bool."""
    crc_ok: Tensor
    """Whether all CRCs of each transport block hold, [B, U]."""
    llr: tuple[Tensor, ...]
    """The payloads' posterior LLRs, which carry the gradient."""
    harq: tuple[SoftBuffer, ...]
    """The soft buffers, to be handed back with a retransmission."""
    passes: Tensor
    """How many each slot took, [B]. Of several allocations, the most."""
    noise_var: Tensor
    """Its mean as last estimated, [B]. If it was given, no M step follows a slot's last pass."""
    offsets: Offsets | None
    """Each layer's `delay`, `carrier_offset` and `phase`, if the M step estimates them."""


class Received(NamedTuple):
    """One allocation."""

    numbers: Sequence[int]  # of its users among the receiver's
    slot: Slot
    outcome: Outcome


class PUSCHOutput(_Fields):
    """The results of B slots. The tuples have an entry for each of the U users.

    Its attributes are no fields, because programs unpack those.
    """

    disturbances: Disturbances | None = None
    """What the M step has found on the allocation; or of several, on the whole slot."""
    details: tuple[Details, ...] | None = None
    """Each user's channel, equalised symbols and detector's LLRs, after `details=True`."""
    _measure: Callable[[], Report]

    @cached_property
    def report(self) -> Report:
        """Each user's `sinr_db`, `delay`, `carrier_offset` and `is_silent`. First use measures."""
        return self._measure()

    def _replace(self, **changes: Any) -> "PUSCHOutput":  # type: ignore[override]
        """A model that changes a field keeps the attributes."""
        changed = super()._replace(**changes)
        vars(changed).update(vars(self))
        return changed


def output_of(parts: Sequence[Received], *, details: bool = False) -> PUSCHOutput:
    endings = [part.outcome.ending for part in parts]
    buffers = _in_order(parts, [ending.buffers for ending in endings])
    llr = tuple(buffer.payload() for buffer in buffers)
    is_one = len(parts) == 1
    output = PUSCHOutput(
        bits=tuple(each < 0 for each in llr),
        crc_ok=_joined(parts, [part.outcome.crc_ok for part in parts]),
        llr=llr,
        harq=buffers,
        passes=endings[0].passes if is_one else torch.stack([x.passes for x in endings]).amax(0),
        noise_var=endings[0].noise_var if is_one else _mean(parts, [x.noise_var for x in endings]),
        offsets=endings[0].offsets if is_one else _all_offsets(parts),
    )
    output.disturbances = endings[0].disturbances if is_one else _all_disturbances(parts)
    if details:
        output.details = _in_order(parts, [ending.details or () for ending in endings])
    output._measure = partial(_report_of_all, parts)
    return output


def _report_of_all(parts: Sequence[Received]) -> Report:
    reports = [report_of(part.slot, part.outcome) for part in parts]
    return Report._make(_joined(parts, field) for field in zip(*reports, strict=True))


def assembled(outputs: Sequence[PUSCHOutput], places: Tensor) -> PUSCHOutput:
    """Frame b is the frame `places[b]` of all the outputs' in a row."""
    whole = _at(outputs, places)
    whole.disturbances = _at([output.disturbances for output in outputs], places)
    whole.details = _at([output.details for output in outputs], places)
    whole._measure = partial(_assembled_report, outputs, places)
    return whole


def _assembled_report(outputs: Sequence[PUSCHOutput], places: Tensor) -> Report:
    return _at([output.report for output in outputs], places)


def _at(records: Sequence[T], places: Tensor) -> T:
    return only_frames(in_a_row(records), places)


def _in_order(parts: Sequence[Received], values: Iterable[Iterable[T]]) -> tuple[T, ...]:
    """One for each of the receiver's users, from one for each user of each part."""
    by_number: dict[int, T] = {}
    for part, own in zip(parts, values, strict=True):
        by_number.update(zip(part.numbers, own, strict=True))
    return tuple(by_number[number] for number in sorted(by_number))


def _joined(parts: Sequence[Received], values: Sequence[Tensor]) -> Tensor:
    """The same along the users' axis of [B, U]."""
    if len(parts) == 1:
        return values[0]
    return torch.stack(_in_order(parts, [own.unbind(1) for own in values]), 1)


def _mean(parts: Sequence[Received], values: Sequence[Tensor]) -> Tensor:
    """Over the allocations' elements."""
    sizes = values[0].new_tensor([part.slot.users[0].code.symbols for part in parts])
    return torch.stack(list(values), -1) @ (sizes / sizes.sum())


def _all_offsets(parts: Sequence[Received]) -> Offsets | None:
    """With phases for all symbols of the slot."""
    by_part = []
    for _, slot, outcome in parts:
        offsets = outcome.ending.offsets
        if offsets is None:
            return None
        (symbols, _), rows, _ = slot.window
        whole = offsets._replace(phase=pad(offsets.phase, (rows.start, symbols - rows.stop)))
        layers = [user.layers for user in slot.users]
        by_part.append([field.split(layers, 1) for field in whole])
    return Offsets._make(torch.cat(_in_order(parts, x), 1) for x in zip(*by_part, strict=True))


def _all_disturbances(parts: Sequence[Received]) -> Disturbances:
    """Where allocations overlap, the larger."""
    found = [part.outcome.ending.disturbances for part in parts]
    frames = len(found[0].interferers)
    symbols, subcarriers = parts[0].slot.window.shape
    interference = found[0].interference.new_zeros(frames, symbols, subcarriers // PRB)
    place_noise = found[0].place_noise.new_ones(frames, symbols, subcarriers)
    for part, own in zip(parts, found, strict=True):
        _, rows, columns = part.slot.window
        prbs = slice(columns.start // PRB, columns.stop // PRB)
        _raise_to(interference[:, rows, prbs], own.interference)
        _raise_to(place_noise[:, rows, columns], own.place_noise)
    return Disturbances(
        interferers=torch.stack([own.interferers for own in found]).amax(0),
        interference=interference,
        antenna_noise=_mean(parts, [own.antenna_noise for own in found]),
        place_noise=place_noise,
    )


def _raise_to(target: Tensor, values: Tensor) -> None:
    target.copy_(values.where(values >= target, target))
