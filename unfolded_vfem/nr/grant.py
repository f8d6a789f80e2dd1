"""What a base station's scheduler has told one user to send."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from .pusch import PUSCH
from .validation import OF_TRANSFORM_PRECODING


class Grant(NamedTuple):
    row: int  # in its table
    frame: int
    slot: int
    rnti: int
    fields: Mapping[str, Any]  # the others of `PUSCH`
    cell: int | None = None
    process: int = 0
    rv: int = 0
    is_new: bool | None = None
    toggle: int | None = None  # the DCI's indicator of new data, which changes for each block
    stamp: int | None = None  # nanoseconds, if the table has a clock
    other_waveform: Mapping[str, Any] | None = None  # fields to try if the DMRS is not there
    refusal: str | None = None  # why the row names no user
    payload: bytes | None = None  # what was sent, if the table says it and that was asked for

    def user(self, **changes: Any) -> PUSCH:
        """Raises a ValueError that says why the grant cannot be received."""
        if self.refusal is not None:
            raise ValueError(self.refusal)
        fields = {**self.fields, "slot": self.slot, "rnti": self.rnti, **changes}
        if not fields.get("transform_precoding"):  # a cell's settings for it then do not apply
            fields = {k: v for k, v in fields.items() if k not in OF_TRANSFORM_PRECODING}
        return PUSCH(**fields)

    def outline(self) -> PUSCH | None:
        """A user with its allocation and its DMRS, whatever it carries. None if it has none."""
        with suppress(ValueError), warnings.catch_warnings(action="ignore"):
            return self.user(mcs=0, fixed_payload=None, base_graph=None)
        return None
