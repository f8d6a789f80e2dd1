"""What has become of a grant's transport block."""

from typing import Literal, NamedTuple

Status = Literal["ok", "failed", "silent"]


class Block(NamedTuple):
    """Its fields are the columns of blocks.csv, which docs/reference/file-formats.md explains."""

    frame: int
    slot: int
    cell: int | None
    rnti: int
    harq_process: int
    rv: int
    status: Status
    first_prb: int | None = None
    prbs: int | None = None
    mcs: int | None = None
    payload_bits: int | None = None
    transmissions: int | None = None
    sinr_db: float | None = None
    delay: float | None = None
    carrier_offset: float | None = None
    first_sample: int | None = None
    reason: str = ""
    payload: bytes = b""
