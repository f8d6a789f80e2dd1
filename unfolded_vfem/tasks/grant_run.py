"""Decodes a log of grants slot by slot, into blocks.csv, a .pcap file and a picture."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import NamedTuple

import torch
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from ..io.block_files import WRITERS, Write, block_file
from ..io.grants.log import LoggedSlot
from ..nr.blocks import Block
from ..nr.fields import Fields
from ..support.files import refuse_existing
from ..support.messages import counted
from .advice import advice, each_warning_once
from .grant_ahead import Streams, read_ahead
from .grant_amplifiers import LearnedAmplifiers
from .grant_results import Result
from .grant_slot import GrantDecoder

PICTURES = (".png", ".pdf", ".svg")
SUFFIXES = (*WRITERS, *PICTURES)
_MOST_REASONS = 5


class Outputs(NamedTuple):
    paths: Sequence[Path]  # without any, the blocks are kept in memory
    overwrite: bool
    picture: tuple[int, int] | None  # its frame and slot; by default the first that is received
    progress: bool


def checked_outputs(
    paths: Sequence[Path], *, overwrite: bool, picture: tuple[int, int] | None, progress: bool
) -> Outputs:
    for path in paths:
        if path.suffix.lower() not in SUFFIXES:
            raise ValueError(f"blocks go to files that end in .csv, .pcap or .png, got {path.name}")
        if not overwrite:
            refuse_existing(path)
    if picture is None:
        return Outputs(paths, overwrite, None, progress)
    if not any(path.suffix.lower() in PICTURES for path in paths):
        raise ValueError("--picture chooses the slot that is drawn, so it needs --out slot.png")
    frame, slot = picture
    return Outputs(paths, overwrite, (frame, slot), progress)


class GrantRun:
    """The decoding of one log.

    Attributes:
        blocks: each grant's, unless they go to files.
        statuses: how many grants have each.
    """

    def __init__(self, decoder: GrantDecoder, outputs: Outputs) -> None:
        self.decoder = decoder
        self.outputs = outputs
        self.pictures = [path for path in outputs.paths if path.suffix.lower() in PICTURES]
        self.pictured: list[list[Result]] = []
        self.blocks: list[Block] = []
        self.statuses = Counter({"ok": 0, "failed": 0, "silent": 0})
        self.refusals: Counter[str] = Counter()

    @torch.inference_mode()
    def decode(self, slots: Iterable[LoggedSlot], count: int, grants: int) -> None:
        """There are `count` of the `slots`, which hold so many `grants` together."""
        with each_warning_once(blames_channel=False), ExitStack() as stack:
            writers = self._writers(stack)
            bar = stack.enter_context(_progress(is_shown=self.outputs.progress))
            task = bar.add_task("grants", total=grants)
            ahead = stack.enter_context(closing(read_ahead(self.decoder, slots, count)))
            for slot, streams in ahead:
                for result in self._results_of(slot, streams):
                    self._count(result)
                    for write in writers:
                        write(result.block, _nanoseconds(slot))
                bar.advance(task, len(slot.grants))
        if self.pictures:
            from .grant_picture import save_picture  # matplotlib is slow to import

            save_picture(self.pictured, self.pictures, overwrite=self.outputs.overwrite)

    def _writers(self, stack: ExitStack) -> list[Write]:
        paths, overwrite, *_ = self.outputs
        if not paths:
            return [lambda block, _: self.blocks.append(block)]
        files = [
            block_file(path, overwrite=overwrite) for path in paths if path not in self.pictures
        ]
        return [stack.enter_context(file) for file in files]

    def _results_of(self, slot: LoggedSlot, streams: Streams) -> Iterator[Result]:
        """In the order of its grants."""
        first = slot.grants[0]
        is_chosen = self.outputs.picture in (None, (first.frame, first.slot))
        is_pictured = bool(self.pictures) and is_chosen and not self.pictured
        by_stream = {
            stream: self.decoder.finish(*own, details=is_pictured)
            for stream, own in streams.items()
        }
        if is_pictured and any(x.attempt for results in by_stream.values() for x in results):
            self.pictured = list(by_stream.values())
        waiting = {stream: iter(results) for stream, results in by_stream.items()}
        return (next(waiting[stream]) for stream in map(self.decoder.finder.stream_of, slot.grants))

    def _count(self, result: Result) -> None:
        self.statuses[result.block.status] += 1
        if result.attempt is None:
            reason = result.block.reason
            is_listed = reason in self.refusals or len(self.refusals) < _MOST_REASONS
            self.refusals[reason if is_listed else "for other reasons"] += 1

    def doubts(self) -> list[str]:
        doubts = [
            f"{counted(count, 'grant')} could not be received: {reason}"
            for reason, count in self.refusals.items()
        ]
        failed = self.statuses["failed"] - self.refusals.total()
        silent = self.statuses["silent"]
        missing = self.decoder.finder.missing
        if (failed or silent) and not self.statuses["ok"]:
            hint = advice(is_silent=silent > failed, missing=missing)
            doubts.append(f"no block passes its CRC. {hint}")
        elif failed and missing:
            doubts.append(f"some blocks fail. {advice(is_silent=False, missing=missing)}")
        return doubts

    def summary(self) -> dict[str, object]:
        counts = ", ".join(f"{count} {status}" for status, count in self.statuses.items())
        grants = counted(self.statuses.total(), "grant")
        description = f"Read {self.decoder.finder.description()}\n{grants}: {counts}"
        kept = {} if self.outputs.paths else {"blocks": [x._asdict() for x in self.blocks]}
        if isinstance(self.decoder.amplifiers, LearnedAmplifiers):
            kept["amplifiers"] = self.decoder.amplifiers.learned()
            description += f"\nLearned the amplifiers of {counted(len(kept['amplifiers']), 'RNTI')}"
        return {**self.statuses, **kept, "description": description}


def _progress(*, is_shown: bool) -> Progress:
    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    return Progress(*columns, console=Console(stderr=True), disable=not is_shown)


def _nanoseconds(slot: LoggedSlot) -> int:
    """By the log's clock, or else from frame 0."""
    stamp = slot.grants[0].stamp
    if stamp is not None:
        return stamp
    spacing = slot.grants[0].fields.get("subcarrier_spacing", Fields.subcarrier_spacing)
    return max(0, 10**7 * slot.frame + round(15e9 * slot.number / spacing))
