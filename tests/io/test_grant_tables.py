"""CSV files of grants, as people and spreadsheets write them."""

import dataclasses

import pytest
from hypothesis import given
from hypothesis import strategies as st

import unfolded_vfem as vfem
from unfolded_vfem.formats.spreadsheet import whole_numbers
from unfolded_vfem.io.grants.cells import READERS
from unfolded_vfem.io.grants.log import GrantLog
from unfolded_vfem.io.grants.table import read_table
from unfolded_vfem.nr.grant import Grant

CLEAN = (
    "frame,slot,rnti,harq_process,rv,new_data,prbs,mcs,mapping,dmrs_ports,transform_precoding\n"
    "1023,19,17921,3,0,1,5,4,A,0,true\n"
    "0,2,61,15,2,0,1 4,9,B,2,\n"
)
HEADER, FIRST, SECOND = CLEAN.splitlines()


def grants_in(tmp_path, text, encoding="utf-8", **common):
    path = tmp_path / "grants.csv"
    path.write_bytes(text.encode(encoding))
    return [grant._replace(row=0) for grant in read_table(path, common)]


def test_a_row_is_a_user_with_its_time_and_its_process(tmp_path):
    first, second = grants_in(tmp_path, CLEAN, dmrs_hopping="group", mcs=7, cell_id=9)
    precoded = {"transform_precoding": True, "dmrs_hopping": "group"}
    assert first.user() == vfem.PUSCH(
        5, 4, slot=19, rnti=17921, dmrs_ports=[0], cell_id=9, **precoded
    )
    assert second.user() == vfem.PUSCH(
        [1, 4], 9, slot=2, rnti=61, mapping="B", dmrs_ports=[2], cell_id=9
    )
    assert (second.frame, second.process, second.rv, second.is_new) == (0, 15, 2, False)


def test_every_field_of_a_user_is_a_column():
    assert {field.name for field in dataclasses.fields(vfem.PUSCH)} <= READERS.keys()


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN.replace("\n", "\r\n"), "utf-8-sig"),
        (CLEAN.replace(",", "\t"), "utf-16"),
        (
            "sep=;\n" + CLEAN.replace(",", ";").replace(";5;", ";5,0;").replace("17921", "17.921"),
            "utf-8",
        ),
        (
            f"Messung für Zelle 1,,,\n,,,\n{HEADER},,\n\n{FIRST},,\n# again\n{HEADER},,\n{SECOND}\n,,\n",
            "cp1252",
        ),
        (
            f"{HEADER.upper().replace('_', ' ').replace('FRAME', 'SFN')}\n{FIRST.upper()}\n{SECOND.lower()}",
            "utf-8",
        ),
        (
            CLEAN.replace("17921", '"17,921"')
            .replace("1 4", '"[1, 4]"')
            .replace(",19,", ", 19.0 ,"),
            "utf-8",
        ),
        (
            CLEAN.replace("17921", "0x4601").replace(",61,", ",'61,").replace("2,\n", "2,N/A\n"),
            "utf-8",
        ),
        (f",{HEADER}\n0,{FIRST}\n1,{SECOND}\n", "utf-8"),
    ],
)
def test_what_spreadsheets_save_reads_as_the_clean_table(tmp_path, text, encoding):
    assert grants_in(tmp_path, text, encoding) == grants_in(tmp_path, CLEAN)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (",9,B", ",nine,B", "row 3, column mcs: expected a whole number from 0 to 31, got 'nine'"),
        (",9,B", ",9.5,B", "row 3, column mcs"),
        (",61,", ",,", "row 3, column rnti: it has no value"),
        (",61,", ",61.000,", "row 3, column rnti: '61.000' may be 61 or 61000"),
        ("1023,19", "#REF!,19", "row 2, column frame"),
        ("1023,19", "1023,20", "row 2, column slot: a frame has the slots 0 to 19"),
        (",true", ",maybe", "row 2, column transform_precoding"),
        (",true", ",true,7", "row 2, column 12"),
        (",B,2,\n", "", "row 3, column mapping: the file ends"),
        (",A,", ',"A,', "row 2: a quote"),
        (",mcs,", ",msc,", "has no column mcs; the nearest is 'msc'"),
        (",rv,", ",harq,", "the column harq_process twice"),
        (HEADER, "", "no header"),
    ],
)
def test_damage_is_named_by_its_row_and_its_column(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=message):
        grants_in(tmp_path, CLEAN.replace(old, new))


def test_a_column_that_is_not_used_is_named(tmp_path):
    with pytest.warns(UserWarning, match="maping is not used; the nearest is 'mapping'"):
        grants_in(tmp_path, CLEAN.replace("mapping", "maping"))


@given(st.integers(0, 10**7), st.sampled_from(",. '"))
def test_a_number_is_among_the_meanings_of_its_spellings(number, separator):
    for text in f"{number:,}".replace(",", separator), f"{number}.00", f"{number:.7E}", hex(number):
        assert number in whole_numbers(text)


@given(st.integers(0, 1023), st.lists(st.integers(1, 400 * 20), min_size=1, max_size=30))
def test_a_log_keeps_its_order_across_the_last_frame_number(first, steps):
    times = [divmod(20 * first + sum(steps[:n]), 20) for n in range(len(steps))]
    log = GrantLog(Grant(row, frame % 1024, slot, 1, {}) for row, (frame, slot) in enumerate(times))
    assert [(slot.frame, slot.number) for slot in log] == times


def test_a_log_that_is_sorted_by_user_is_sorted_by_time():
    rows = [(5, 1, 70), (6, 0, 70), (5, 1, 80), (5, 9, 80)]
    log = GrantLog(Grant(row, *values, {}) for row, values in enumerate(rows))
    assert [[grant.row for grant in slot.grants] for slot in log] == [[0, 2], [3], [1]]
