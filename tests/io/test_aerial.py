"""Parquet files with the columns of NVIDIA Aerial's Data Lake, made from simulated slots."""

import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
import torch
from pyarrow import parquet
from uplink import flat_gains, heard, noisy, payloads

import unfolded_vfem as vfem
from unfolded_vfem.io.grants.fapi import read_fapi

START = 1_721_385_766_272_000_000
COMMAND = "decode fh.parquet --grants fapi.parquet --out blocks.csv"
ROW = {
    **{"SFN": 391, "Slot": 4, "CellId": 51, "rnti": 62290, "pduBitmap": 1, "BWPStart": -1},
    **{"SubcarrierSpacing": 1, "mcsIndex": 9, "mcsTable": 1, "TransformPrecoding": 0},
    **{"dataScramblingId": 7, "ulDmrsScramblingId": 8, "puschIdentity": 9, "nrOfLayers": 1},
    **{"ulDmrsSymbPos": 0b10000100001, "dmrsPorts": 0b100, "numDmrsCdmGrpsNoData": 2},
    **{"rbStart": 20, "rbSize": 5, "StartSymbolIndex": 0, "NrOfSymbols": 13, "TBSize": 185},
    **{"FrequencyHopping": -1, "rvIndex": 0, "harqProcessID": 10, "newDataIndicator": 1},
}
FIELDS = {
    **{"prbs": 5, "mcs": 9, "mcs_table": 2, "first_prb": 20, "carrier_prbs": 273, "slot": 4},
    **{"rnti": 62290, "scrambling_id": 7, "dmrs_id": 8, "dmrs_ports": [2], "fixed_payload": 1480},
    **{"mapping": "B", "symbols": 13, "dmrs_additional": 2},
}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, rows, **options):
    table = pa.Table.from_pylist(rows)
    times = pa.array([START + 500_000 * row["Slot"] for row in rows], pa.timestamp("ns"))
    parquet.write_table(table.append_column("TsTaiNs", times), name, **options)


def fh_row(cell, slot, users, antennas=2):
    """And the users' payloads. The antennas that are not the cell's hold NaN."""
    bits = payloads(users, 1)
    grid = torch.full((4, 14, 3276), torch.nan, dtype=torch.complex64)
    grid[:antennas] = noisy(torch.zeros_like(grid[:antennas]), 1e-3)
    for user, own in zip(users, bits):
        grid[:antennas] += heard(user, own, flat_gains(user, 1, antennas))[0]
    words = torch.view_as_real(grid).numpy().astype(np.float16).view(np.int16).ravel()
    row = {"CellId": cell, "SFN": 391, "Slot": slot, "nRxAnt": antennas, "fhData": words}
    return row, [np.packbits(own.numpy()).tobytes() for own in bits]


def user_of(**cells):
    write("fapi.parquet", [ROW | cells])
    [grant] = read_fapi(Path("fapi.parquet"), {"carrier_prbs": 273})
    return grant.user()


@pytest.mark.parametrize(
    ("cells", "fields"),
    [
        ({}, {}),
        ({"ulDmrsSymbPos": 580, "NrOfSymbols": 10}, {"mapping": "A", "symbols": 10}),
        (
            {"nrOfLayers": 2, "dmrsPorts": 3, "BWPStart": 4},
            {"layers": 2, "dmrs_ports": [0, 1], "first_prb": 24},
        ),
        ({"mcsTable": 4}, {"mcs_table": 3, "transform_precoding": True, "dmrs_id": 9}),
        (
            {"ulDmrsSymbPos": 0b11 << 4, "StartSymbolIndex": 4, "NrOfSymbols": 7},
            {"first_symbol": 4, "symbols": 7, "dmrs_length": 2, "dmrs_additional": 0},
        ),
    ],
)
def test_fapis_fields_are_a_users(cells, fields):
    assert user_of(**cells) == vfem.PUSCH(**FIELDS | fields)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ({"pduBitmap": 3}, "UCI"),
        ({"pduBitmap": 5}, "PT-RS"),
        ({"FrequencyHopping": 1}, "frequency hopping"),
        ({"ulDmrsSymbPos": 0b1010}, r"no DMRS on the symbols \[1, 3\]"),
        ({"rbStart": -1}, "has not filled rbStart"),
        ({"mcsIndex": 77}, "row 1, column mcsIndex"),
        ({"rnti": None}, "row 1, column rnti"),
    ],
)
def test_a_row_that_is_of_no_use_says_why(cells, message):
    with pytest.raises(ValueError, match=message):
        user_of(**cells)


def test_two_cells_in_any_order_with_a_silent_grant_and_an_unmarked_waveform():
    later = vfem.PUSCH(**FIELDS | {"slot": 5, "transform_precoding": True, "dmrs_id": 9})
    first, [early] = fh_row(51, 4, [vfem.PUSCH(**FIELDS)], antennas=4)
    second, [late] = fh_row(51, 5, [later])
    write("fh.parquet", [second, fh_row(41, 4, [])[0], first], row_group_size=2)
    write("fapi.parquet", [ROW | {"Slot": 5}, ROW | {"CellId": 41}, ROW, ROW | {"Slot": 6}])
    with pytest.warns(UserWarning, match="no row for this slot of cell 51"):
        blocks = vfem.decode_capture("fh.parquet", grants="fapi.parquet", iterations=1)["blocks"]
    found = [(block["slot"], block["cell"], block["payload"]) for block in blocks]
    assert found == [(4, 41, b""), (4, 51, early), (5, 51, late), (6, 51, b"")]
    assert blocks[0]["sinr_db"] < -5 and blocks[1]["sinr_db"] == pytest.approx(30, abs=1)


def test_damaged_files_are_named(vfem_command):
    write("fapi.parquet", [ROW])
    write("fh.parquet", [{"CellId": 51, "SFN": 391, "Slot": 4, "nRxAnt": 4, "fhData": [1, 2]}])
    assert "row 1, column fhData" in vfem_command(COMMAND)
    swapped = "decode fapi.parquet --grants fh.parquet --out x.csv"
    assert "such as fapi.parquet" in vfem_command(swapped, 1)
    assert "--grants" in vfem_command("decode fh.parquet --out x.npz", 1)
    Path("fapi.parquet").write_bytes(Path("fapi.parquet").read_bytes()[:-40])
    assert "no whole Parquet file" in vfem_command(f"{COMMAND} --overwrite", 1)


def test_without_pyarrow_the_message_says_what_to_install(vfem_command, monkeypatch):
    write("fapi.parquet", [ROW])
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    assert "pip install pyarrow" in vfem_command(COMMAND, 1)


def test_training_gets_the_payloads_that_the_base_station_has_decoded():
    whole = list(range(185))
    cells = [(whole, 0), (whole, 1), ([], 0), (whole[:5], 0), (None, 0)]
    write("fapi.parquet", [ROW | {"pduData": data, "tbCrcFail": fails} for data, fails in cells])
    grants = read_fapi(Path("fapi.parquet"), {}, payloads=True)
    assert [grant.payload for grant in grants] == [bytes(whole), None, None, None, None]
