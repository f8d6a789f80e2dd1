"""Receives a log's new data ahead of its HARQ buffers: several slots a batch, and on every core."""

from collections import deque
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing
from typing import NamedTuple

import torch

from ..io.grants.log import LoggedSlot
from ..nr.receiver import PUSCHReceiver
from ..receiver.watching import is_watched
from ..simulation.crew import Crew
from .grant_amplifiers import LearnedAmplifiers
from .grant_results import Result, Share, results_of
from .grant_slot import GrantDecoder, ReadSlot

_MOST_SLOTS = 8  # of one task
_MOST_BYTES = 1 << 24  # of its grids, beyond which it takes no further slot


class Stream(NamedTuple):
    """The arguments of `GrantDecoder.finish`."""

    slot: ReadSlot
    early: dict[int, Result]


Streams = dict[int | None, Stream]
Ahead = tuple[LoggedSlot, Streams]


class _NewData(NamedTuple):
    shares: Sequence[Share]

    @torch.inference_mode()
    def carry_out(self, parcel: PUSCHReceiver) -> list[list[Result]]:
        return results_of(parcel, self.shares)


def read_ahead(
    decoder: GrantDecoder, slots: Iterable[LoggedSlot], count: int
) -> Generator[Ahead, None, None]:
    """Each of `count` slots, with the early results of its streams."""
    read = (_read(decoder, slot) for slot in slots)
    if isinstance(decoder.amplifiers, LearnedAmplifiers):  # each slot teaches the next
        yield from read
        return
    unfinished: deque[tuple[list[Ahead], list[tuple[Stream, tuple[int, ...]]]]] = deque()

    def tasks() -> Iterator[_NewData]:
        for chunk in _chunks(read):
            streams = [stream for _, own in chunk for stream in own.values()]
            found = [(x, *pair) for x in streams for pair in _new_data(decoder, x.slot).items()]
            unfinished.append((chunk, [(stream, numbers) for stream, numbers, _ in found]))
            yield _NewData([share for *_, share in found])

    # A user's module may keep something, or be unknown to a new process.
    stays_here = decoder.device != "cpu" or is_watched(decoder.receiver)
    crew = Crew(decoder.receiver, 1 if stays_here else torch.get_num_threads())
    with closing(crew.results(tasks(), count // _MOST_SLOTS)) as results:
        for by_share in results:
            chunk, owners = unfinished.popleft()
            for (stream, numbers), own in zip(owners, by_share, strict=True):
                stream.early.update(zip(numbers, own, strict=True))
            yield from chunk


def _read(decoder: GrantDecoder, slot: LoggedSlot) -> Ahead:
    streams = decoder.streams_of(slot)
    return slot, {stream: Stream(decoder.read(own), {}) for stream, own in streams.items()}


def _new_data(decoder: GrantDecoder, slot: ReadSlot) -> dict[tuple[int, ...], Share]:
    return decoder.shares(slot, {x: slot.foreseen[x] for x in slot.free_of_history()})


def _chunks(slots: Iterable[Ahead]) -> Iterator[list[Ahead]]:
    """They do not depend on the number of cores, so neither do the batches."""
    chunk = []
    size = 0
    for slot, streams in slots:
        chunk.append((slot, streams))
        size += sum(grid.batch.received.nbytes for x in streams.values() for grid in x.slot.grids)
        if len(chunk) == _MOST_SLOTS or size > _MOST_BYTES:
            yield chunk
            chunk = []
            size = 0
    if chunk:
        yield chunk
