"""The `fapi` table of NVIDIA Aerial's Data Lake, whose columns are the fields of SCF's FAPI."""

from collections.abc import Iterator, Mapping
from functools import lru_cache
from itertools import product, repeat
from pathlib import Path
from typing import Any

from ...formats.parquet import Parquet
from ...nr import dmrs
from ...nr.fields import Fields
from ...nr.grant import Grant

_16_BITS = (1 << 16) - 1
# Each column's largest value.
_REQUIRED = {
    "SFN": 1023,
    "Slot": 639,
    "CellId": _16_BITS,
    "rnti": _16_BITS,
    "mcsIndex": 31,
    "mcsTable": 4,
    "rbStart": 274,
    "rbSize": 275,
    "StartSymbolIndex": 13,
    "NrOfSymbols": 14,
    "ulDmrsSymbPos": (1 << 14) - 1,
    "ulDmrsScramblingId": _16_BITS,
    "dataScramblingId": 1023,
}
_OPTIONAL = {
    "TsTaiNs": (1 << 63) - 1,
    "pduBitmap": _16_BITS,
    "BWPStart": 274,
    "SubcarrierSpacing": 6,
    "CyclicPrefix": 1,
    "qamModOrder": 8,
    "TransformPrecoding": 1,
    "nrOfLayers": 4,
    "dmrsConfigType": 1,
    "puschIdentity": _16_BITS,
    "SCID": 1,
    "numDmrsCdmGrpsNoData": 3,
    "dmrsPorts": (1 << 12) - 1,
    "VRBtoPRBMapping": 1,
    "FrequencyHopping": 1,
    "rvIndex": 3,
    "harqProcessID": 31,
    "newDataIndicator": 1,
    "TBSize": 1 << 20,
}
_LARGEST = _REQUIRED | _OPTIONAL
_KEYS = ("SFN", "Slot", "CellId", "rnti")
_UCI, _PTRS, _DFT = 2, 4, 8  # bits of pduBitmap
_MCS_TABLES = (1, 2, 3, 1, 3)  # the last two are those of transform precoding

Cells = Mapping[str, int]  # those that the base station has filled


def read_fapi(
    path: Path, common: Mapping[str, object], *, payloads: bool = False
) -> Iterator[Grant]:
    """`common` has the fields that the table lacks."""
    table = Parquet(path)
    table.require(list(_REQUIRED), "table of Aerial's grants, such as fapi.parquet")
    columns = [name for name in _LARGEST if table.has(name)]
    sent = _payloads(table) if payloads and table.has("pduData") else repeat(None)
    for row, (raw, payload) in enumerate(zip(table.numbers(columns), sent, strict=False), 1):
        try:
            cells = _filled(raw)
        except ValueError as error:
            raise ValueError(f"{path}, row {row}, {error}") from None
        is_whole = payload and len(payload) == cells.get("TBSize", len(payload))
        yield _grant(row, cells, common)._replace(payload=payload if is_whole else None)


def _payloads(table: Parquet) -> Iterator[bytes | None]:
    """Those of the blocks that the base station has decoded."""
    flags = table.numbers(["tbCrcFail"]) if table.has("tbCrcFail") else repeat({})
    for values, own in zip(table.arrays("pduData", 0), flags, strict=False):
        yield None if values is None or own.get("tbCrcFail") else values.astype("uint8").tobytes()


def _filled(raw: Mapping[str, object]) -> Cells:
    """A ValueError starts with the column."""
    cells = {}
    for name, value in raw.items():
        is_unfilled = value == -1 or (value is None and name in _OPTIONAL)
        if is_unfilled and name not in _KEYS:
            continue
        most = _LARGEST[name]
        if not (isinstance(value, int | float) and 0 <= value <= most and value == int(value)):
            raise ValueError(f"column {name}: expected a number from 0 to {most}, got {value!r}")
        cells[name] = int(value)
    return cells


def _grant(row: int, cells: Cells, common: Mapping[str, object]) -> Grant:
    grant = Grant(
        row=row,
        frame=cells["SFN"],
        slot=cells["Slot"],
        rnti=cells["rnti"],
        fields=common,
        cell=cells["CellId"],
        process=cells.get("harqProcessID", 0),
        rv=cells.get("rvIndex", 0),
        is_new=bool(cells["newDataIndicator"]) if "newDataIndicator" in cells else None,
        stamp=cells.get("TsTaiNs"),
    )
    if unfilled := [name for name in _REQUIRED if name not in cells]:
        return grant._replace(refusal=f"the base station has not filled {unfilled[0]}")
    # Aerial writes 1 for transform precoding, and FAPI says 0. So the DMRS has the last word.
    is_certain = bool(cells.get("pduBitmap", 0) & _DFT) or cells["mcsTable"] > 2
    is_precoded = is_certain or cells.get("TransformPrecoding") == 1
    fields = {**common, **_fields(cells), **_waveform(cells, is_precoded=is_precoded)}
    pattern = _dmrs_pattern(
        cells["ulDmrsSymbPos"], fields["first_symbol"], fields["symbols"], fields["cyclic_prefix"]
    )
    return grant._replace(
        fields=fields | (pattern or {}),
        other_waveform=None if is_certain else _waveform(cells, is_precoded=not is_precoded),
        refusal=_refusal(cells, has_pattern=pattern is not None),
    )


def _fields(cells: Cells) -> dict[str, Any]:
    contents = cells.get("pduBitmap", 0)
    layers = cells.get("nrOfLayers") or 1
    return {
        "prbs": cells["rbSize"],
        "first_prb": cells.get("BWPStart", 0) + cells["rbStart"],
        "first_symbol": cells["StartSymbolIndex"],
        "symbols": cells["NrOfSymbols"],
        "mcs": cells["mcsIndex"],
        "mcs_table": _MCS_TABLES[cells["mcsTable"]],
        "layers": layers,
        "scrambling_id": cells["dataScramblingId"],
        "dmrs_ports": _set_bits(cells.get("dmrsPorts", 0)) or None,
        "dmrs_type": 1 + cells.get("dmrsConfigType", 0),
        "cdm_groups": cells.get("numDmrsCdmGrpsNoData") or 2,
        "n_scid": cells.get("SCID", 0),
        "subcarrier_spacing": 15e3 * 2 ** cells.get("SubcarrierSpacing", 1),
        "cyclic_prefix": "extended" if cells.get("CyclicPrefix") else "normal",
        "fixed_payload": 8 * cells.get("TBSize", 0) or None,
        "uci": bool(contents & _UCI),
        "ptrs": bool(contents & _PTRS),
        "frequency_hopping": bool(cells.get("FrequencyHopping")),
    }


def _waveform(cells: Cells, *, is_precoded: bool) -> dict[str, Any]:
    identity = cells["ulDmrsScramblingId"]
    return {
        "transform_precoding": is_precoded,
        "pi2_bpsk": cells.get("qamModOrder") == 1,
        "dmrs_id": (cells.get("puschIdentity") or identity) if is_precoded else identity,
    }


def _refusal(cells: Cells, *, has_pattern: bool) -> str | None:
    if not cells["rbSize"]:
        return "rbSize is 0, and an allocation by rbBitmap is not supported"
    if cells.get("VRBtoPRBMapping"):
        return "VRBtoPRBMapping: an interleaved allocation is not supported"
    if not has_pattern:
        symbols = list(_set_bits(cells["ulDmrsSymbPos"]))
        return (
            f"ulDmrsSymbPos: the standard has no DMRS on the symbols {symbols} of this allocation"
        )
    return None


def _set_bits(mask: int) -> tuple[int, ...]:
    return tuple(bit for bit in range(mask.bit_length()) if mask >> bit & 1)


@lru_cache(maxsize=256)
def _dmrs_pattern(mask: int, first: int, count: int, prefix: str) -> dict[str, Any] | None:
    """The fields that put the DMRS on the symbols of this mask."""
    names = "mapping", "dmrs_position", "dmrs_length", "dmrs_additional"
    for values in product("B" if first else "AB", (2, 3), (1, 2), range(4)):
        pattern: dict[str, Any] = dict(zip(names, values, strict=True))
        user = Fields(1, 0, first_symbol=first, symbols=count, cyclic_prefix=prefix, **pattern)
        if tuple(dmrs.pilot_symbols(user)) == _set_bits(mask):
            return pattern
    return None
