"""The table of required SNRs: its numbers, and labels that stay text in each form."""

import csv
import io
import math

import pandas
import pytest
from hypothesis import given
from hypothesis import strategies as st
from latex import needs_latex, typeset
from markdown_it import MarkdownIt

import unfolded_vfem as vfem
from unfolded_vfem.io.results_file import write_results
from unfolded_vfem.simulation.rows import of_equal_length, row_of

LABELS = [
    "[1] 50% & #2",
    r"*a_b* $x^2$ \end{tabular}",
    "<b>x</b> | `y` ~z --fast",
    '=1+1, "q"',
    "Müller: \N{GREEK SMALL LETTER ALPHA} ≤ 2",
]


def curve(label, shift, *, places=range(6), **columns):
    """Its BER is 10^-(1 + x - shift), and its band a decade's tenth to either side."""
    rows = []
    for x in places:
        for iteration, ber in (1, 0.4), (2, min(0.4, 10 ** (shift - 1 - x))):
            row = {"curve": label, "ebn0_db": x, "x": x, "iteration": iteration, "key": label}
            row |= {
                "frames": 10**6,
                "frame_errors": 9,
                "bits": 10**12,
                "bit_errors": int(ber * 1e12),
            }
            row |= {"ber": ber, "ber_low": ber / 10**0.1, "ber_high": ber * 10**0.1}
            row |= {"weights": 7, "frame_ms": 10.0 - x} if iteration == 2 else {}
            rows.append(row_of(row | columns))
    return rows


@given(shift=st.floats(0, 2), decades=st.floats(2, 3.5))
def test_the_numbers_are_those_of_straight_lines(shift, decades):
    rows = curve("new", shift) + curve("old", 1)
    new, old = vfem.required_snr(
        pandas.DataFrame(of_equal_length(rows[::-1])), ber=10**-decades, baseline="old"
    )[::-1]
    needed = decades - 1 + shift
    gap, margin = shift - 1, 0.1 * 2**0.5
    assert new[1:7] == pytest.approx(
        (needed, needed - 0.1, needed + 0.1, gap, gap - margin, gap + margin), abs=1e-9
    )
    assert (new.baseline, new.weights, new.frame_ms) == ("old", 7, pytest.approx(10 - needed))
    assert old[4:7] == (0, 0, 0)


def test_each_panel_has_its_own_baseline_unless_one_is_named_in_full():
    rows = curve("a", 0, panel="I") + curve("a", 0.5, panel="II")
    rows += curve("b", 1, panel="I") + curve("b", 0.75, panel="II")
    for baseline, gaps in (
        (None, [0, 1, 0, 0.25]),
        ("b", [-1, 0, -0.25, 0]),
        ("II: a", [-0.5, 0.5, 0, 0.25]),
    ):
        table = vfem.required_snr(rows, baseline=baseline)
        assert [line.gap_db for line in table] == pytest.approx(gaps)
    assert [line.curve for line in table] == ["I: a", "I: b", "II: a", "II: b"]


def test_curves_over_another_setting_are_left_out():
    with pytest.warns(UserWarning, match="over users are left out"):
        (line,) = vfem.required_snr(curve("load", 0, swept="users") + curve("noise", 0))
    assert line.curve == "noise"


def test_a_curve_that_misses_the_target_has_no_number():
    with pytest.warns(UserWarning, match="'late' has no two points.*from 0 to 5 dB"):
        table = vfem.required_snr(curve("good", 0) + curve("late", 4))
    assert math.isnan(table[1].required_db) and math.isnan(table[1].gap_db)
    assert str(table).splitlines()[-1].split() == "| late | n/a | n/a | 7 | 5.00 |".split()


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ([], {}, "no results"),
        (curve("a", 0, swept="users"), {}, "these are over users"),
        (curve("a", 0) + curve("b", 0, swept="snr_db"), {}, "over ebn0_db and snr_db"),
        (curve("a", 0) + curve("a", 1, key="other"), {}, "both labelled 'a'"),
        (curve("EP", 0), {"baseline": "ep"}, "unknown baseline 'ep'.*choose from EP"),
        (curve("a", 0), {"bler": 0.1}, "no block error rate"),
        (curve("a", 0), {"ber": 0.1, "fer": 0.1}, "only one of"),
        (curve("a", 0), {"ber": 10}, "between 0 and 1"),
    ],
)
def test_what_has_no_table_is_refused(rows, options, message):
    with pytest.raises(ValueError, match=message):
        vfem.required_snr(rows, **options)


@given(st.sampled_from(LABELS) | st.text("ab1 \\`*_[]()<>|~&$#!=+-@\",;:'\n", min_size=1))
def test_a_label_stays_text_in_markdown_and_csv(label):
    table = vfem.required_snr(curve(label, 0))
    tokens = MarkdownIt().enable(["table", "strikethrough"]).parse(table.to_markdown())
    cells = [token.children for token in tokens if token.type == "inline"]
    assert len(cells) == 10 and all(part.type == "text" for part in cells[5])
    assert "".join(part.content for part in cells[5]) == " ".join(label.split())
    (line,) = csv.DictReader(io.StringIO(table.to_csv()))
    assert line["curve"] in (label, "'" + label) and line["curve"][0] not in "=+-@"
    assert float(line["required_db"]) == pytest.approx(2)


@needs_latex
def test_the_latex_compiles_and_shows_each_label(tmp_path):
    rows = [row for label in LABELS for row in curve(label, 0.05, places=[2, 3])]
    vfem.required_snr(rows).save(tmp_path / "table.tex")
    text = typeset(tmp_path, "table")
    for shown in "[1] 50% & #2", r"\end{tabular}", "*a", "--fast", '=1+1, "q"', "≤ 2", "<b>", "∞":
        assert shown.replace(" ", "") in text.replace(" ", "")


def test_the_command_writes_all_three_forms_and_keeps_existing_files(vfem_command, tmp_path):
    write_results(tmp_path / "a.csv", curve("EP", 0) + curve("bound", -1))
    write_results(tmp_path / "b.csv", curve("mine", 0.5))
    line = "table a.csv b.csv --curves mine EP --baseline EP --target-ber 1e-4 --out t.tex"
    printed = vfem_command(f"{line} --out t.md --out t.csv")
    assert printed == (tmp_path / "t.md").read_text() and "+0.50 [+0.36, +0.64]" in printed
    assert pandas.read_csv("t.csv").required_db.tolist() == pytest.approx([3.5, 3])
    assert r"mine & $3.50\ [3.40, 3.60]$" in (tmp_path / "t.tex").read_text()
    assert "t.tex exists" in vfem_command(line, status=1)
    assert ".csv, .md or .tex" in vfem_command("table a.csv --out t.pdf", status=1)
