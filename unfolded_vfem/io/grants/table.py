"""A CSV file with a row for each grant. docs/reference/file-formats.md lists its columns."""

import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from ...formats.spreadsheet import Row, read_sheet
from ...nr.fields import Fields
from ...nr.grant import Grant
from ...nr.validation import SPACINGS
from ...support.messages import hint, naming
from .cells import OTHER_NAMES, READERS

_REQUIRED = ("slot", "prbs", "mcs")
_NEVER_EMPTY = (*_REQUIRED, "frame", "rnti")
_NO_VALUE = ("", "na", "n/a", "nan", "null", "none", "-")
_PAYLOAD = "payload"
_PRESET = {"rnti": 1, "harq_process": 0, "rv": 0}


def read_table(
    path: Path, common: Mapping[str, object], *, payloads: bool = False
) -> Iterator[Grant]:
    """`common` has the fields for which a row has no value."""
    sheet = read_sheet(path, lambda names: sum(_usual(name) in READERS for name in names) > 1)
    if sheet is None:
        raise ValueError(
            f"{path} has no header that names the columns of grants, such as "
            "frame,slot,rnti,harq_process,rv,first_prb,prbs,mcs"
        )
    columns = [_usual(name) for name in sheet.header]
    common = {name: value for name, value in common.items() if name != "slot"}
    used = [name for name in columns if not (payloads and name == _PAYLOAD)]
    _check_columns(path, used, common)
    frame = 0
    slot = 0
    for row in sheet.rows:
        try:
            values: dict[str, Any] = {**_PRESET, **common, **_values_in(row, columns, common)}
            _check_slot(values)
            payload = _payload_in(row, columns) if payloads else None
        except ValueError as error:
            raise ValueError(f"{path}, row {row.number}, {error}") from None
        frame = values.pop("frame", frame + (values["slot"] < slot))
        slot = values.pop("slot")
        yield Grant(
            row=row.number,
            frame=frame,
            slot=slot,
            rnti=values.pop("rnti"),
            cell=values.get("cell_id"),
            process=values.pop("harq_process"),
            rv=values.pop("rv"),
            is_new=values.pop("new_data", None),
            toggle=values.pop("ndi", None),
            fields=values,
            payload=payload,
        )


def _usual(name: str) -> str:
    return OTHER_NAMES.get(name, name)


def _check_columns(path: Path, columns: list[str], common: Mapping[str, object]) -> None:
    absent = [name for name in READERS if name not in columns]
    unknown = [name for name in columns if name and name not in READERS]
    for name in columns:
        if name in READERS and columns.count(name) > 1:
            raise ValueError(f"{path} has the column {name} twice")
    for name in _REQUIRED:
        if name in absent and name not in common:
            raise ValueError(f"{path} has no column {name}{hint(name, unknown)}")
    for name in unknown:
        warnings.warn(f"{path}: the column {name} is not used{hint(name, absent)}", stacklevel=1)


def _check_slot(values: Mapping[str, Any]) -> None:
    spacing = values.get("subcarrier_spacing", Fields.subcarrier_spacing)
    if spacing in SPACINGS:
        last = Fields(1, 0, subcarrier_spacing=spacing).frame_slots - 1
        if values["slot"] > last:
            raise ValueError(
                f"column slot: a frame has the slots 0 to {last} at a subcarrier_spacing of "
                f"{spacing:g} Hz, got {values['slot']}"
            )


def _values_in(row: Row, columns: list[str], common: Mapping[str, object]) -> dict[str, object]:
    """A ValueError starts with the column."""
    extra = [index for index, cell in enumerate(row.cells) if cell and index >= len(columns)]
    if extra:
        raise ValueError(f"column {extra[0] + 1}: the header names only {len(columns)} columns")
    left_out = [name for name in columns[len(row.cells) :] if name]
    if left_out and row.is_cut_off:
        raise ValueError(f"column {left_out[0]}: the file ends before it, so it may be cut short")
    cells = dict.fromkeys(left_out, "") | dict(zip(columns, row.cells, strict=False))
    values = {}
    for name in filter(READERS.__contains__, cells):
        is_empty = cells[name].lower() in _NO_VALUE
        if is_empty and name in _NEVER_EMPTY and name not in common:
            raise ValueError(f"column {name}: it has no value")
        if not is_empty:
            with naming(f"column {name}"):
                values[name] = READERS[name](cells[name])
    return values


def _payload_in(row: Row, columns: list[str]) -> bytes | None:
    cell = dict(zip(columns, row.cells, strict=False)).get(_PAYLOAD, "").lower()
    try:
        return None if cell in _NO_VALUE else bytes.fromhex(cell.removeprefix("0x"))
    except ValueError:
        raise ValueError(
            f"column {_PAYLOAD}: expected two hexadecimal digits for each byte, got {cell[:20]!r}"
        ) from None
