"""Where the blocks of a log go, one by one: into blocks.csv, a .pcap file, or memory."""

import csv
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from ..formats import pcap
from ..nr.blocks import Block
from ..support.files import written_whole

Write = Callable[[Block, int], None]  # with its time, in nanoseconds
_STYLES = {"sinr_db": ".2f", "delay": ".3g", "carrier_offset": ".1f"}


def _cell(name: str, value: object) -> str:
    if isinstance(value, bytes):
        return value.hex()
    return "" if value is None else format(value, _STYLES.get(name, ""))


@contextmanager
def _table(path: Path) -> Iterator[Write]:
    with open(path, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(Block._fields)
        yield lambda block, _: writer.writerow(map(_cell, Block._fields, block))


@contextmanager
def _packets(path: Path) -> Iterator[Write]:
    with open(path, "wb") as file:

        def write(block: Block, nanoseconds: int) -> None:
            if block.status == "ok":
                context = block.frame, block.slot, block.rnti, block.harq_process
                pcap.write_packet(file, pcap.Packet(nanoseconds, *context, block.payload))

        pcap.write_header(file)
        yield write


WRITERS = {".csv": _table, ".pcap": _packets}


@contextmanager
def block_file(path: Path, *, overwrite: bool) -> Iterator[Write]:
    """The file appears only if the block succeeds."""
    with written_whole(path, overwrite) as scratch, WRITERS[path.suffix.lower()](scratch) as write:
        yield write
