import pytest
from reference import FIXTURES

from unfolded_vfem.formats.tables import read_table
from unfolded_vfem.io.results_file import read_results, write_results
from unfolded_vfem.settings.experiment_file import read_experiment

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"]
EXPERIMENT = "octal: ['23', '35']\ncorrelation: 0.001\ndetector: ddf-aided\nebn0_db: [2.5, 3]\nmax_bits: 1000000\n"


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8", name="file.yaml"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return save


@pytest.mark.parametrize(
    "text",
    [
        "octal: [023, 035]\ncorrelation: 1e-3\ndetector: DDF_Aided\nebn0: 2.5:0.5:3\nmax_bits: 1e6\n",
        "# title\r\n\r\nGenerators: 10011 11101\r\nCORRELATION: 0,001\r\nDetector: ddf-aided\r\nEbN0: 2,5; 3\r\nmax-bits: 1_000_000\r\n",
        "format: 1\ncorrelation: .001\nmax_bits: 1.0E+6\nsweep:\n\tebn0_db: [2.5,3]\ncurves:\n- detector: ddf-aided\n",
    ],
)
@pytest.mark.parametrize("encoding", ENCODINGS)
def test_experiment_spellings_agree(saved, text, encoding):
    assert read_experiment(saved(text, encoding), {}) == read_experiment(saved(EXPERIMENT), {})


def test_unquoted_binary_keeps_its_leading_zero_and_flags_win(saved):
    path = saved(
        "generators: [0101, 1111]\nusers: 3\ncurves: [{users: 2}]\nebn0: [1, 2]\nframes: 5"
    )
    assert read_experiment(path, {}).points[0].settings.generators == ("0101", "1111")
    (point,) = read_experiment(
        path, {"users": "6", "ebn0_db": ["7"], "octal": ["7", "5"], "frame_errors": "9"}
    ).points
    assert (point.settings.users, point.x, point.settings.generators, point.stop.frames) == (
        6,
        7,
        ("111", "101"),
        None,
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("iteratons: 3", "nearest is 'iterations'"),
        ("curves: [{shedule: hybrid}]", "nearest is 'schedule'"),
        ("users: 3\nusers: 4", "line 2: 'users' stands twice"),
        ("ebn0: [2,5, 3]", "one number or two"),
        ("frames: 1,000", "decimal comma or a thousands comma"),
        ("users: [", "not valid YAML"),
        ("users: " + "[" * 5000, "nested deeper"),
        ("users: &a [*a]", "expands to more than"),
        (
            "a0: &a0 [1, 1]\n"
            + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i}, ' * 9}]\n" for i in range(9)),
            "expands to more than",
        ),
        ("users: !!python/object/apply:os.getpid []", "expected one value"),
        ("sweep: {seed: '1:9000', users: '1:9'}", "limit of 10000 points"),
        ("interleaver: [1, 2, 2]", "3 is missing"),
        ("format: 2", "later format"),
    ],
)
def test_bad_experiments_name_the_cause(saved, text, message):
    with pytest.raises(ValueError, match=message):
        read_experiment(saved(text), {})


@pytest.mark.parametrize(
    "text",
    [
        "0.5,-1\n1.25,2\n",
        "Signatures of 2024\r\n\r\nuser 1;user 2\r\n0,5;-1\r\n;\r\n1,25;2\r\n\r\n",
        'sep=,\n"0,5","-1"\n"1,25","2"',
        "# numpy\n5.0e-01 -1.0e+00\n1.25e+00 2.0e+00\n",
        "0,5\t\N{MINUS SIGN}1\r1,25\t2\r",
        "   0,5  -1\n   1,25   2",
        "[0.5, -1;\n 1.25, 2]",
        ",0.5,-1,\n,1.25,2,\n",
    ],
)
@pytest.mark.parametrize("encoding", ENCODINGS)
def test_table_spellings_agree(saved, text, encoding):
    assert read_table(saved(text, encoding)) == [[0.5, -1], [1.25, 2]]


def test_vectors_may_be_columns_complex_or_counted_from_one(saved):
    def settings(key, text):
        saved(text, name="t.csv")
        return getattr(read_experiment(saved(f"{key}: t.csv"), {}).points[0].settings, key)

    assert (
        settings("taps", "tap\n0,407\n0,815\n") == settings("taps", "0.407,0.815") == (0.407, 0.815)
    )
    assert (
        settings("taps", "1+2i\n-0.5 - 1i\n")
        == settings("taps", " (1+2j) (-0.5-1j)")
        == (1 + 2j, -0.5 - 1j)
    )
    assert settings("interleaver", "3\n1\n2\n") == settings("interleaver", "2,0,1") == ((2, 0, 1),)
    assert settings("interleaver", "3,1\n1,2\n2,3") == ((2, 0, 1), (0, 1, 2))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,50\n1,25", "decimal comma, or two"),
        ("1 2\n3", "line 2: expected 2 numbers"),
        ("1 nan\n1 2", "line 1.*finite"),
        ("a b", "no row"),
        ("a,b\nn/a,1.5\n2.5,3", "line 2.*'n/a'"),
        ("a,b\nabout 2,1.5\n2.5,3", "line 2.*'about 2'"),
        ("tap\n#DIV/0!\n0.5", "line 2"),
        ("0.5,(0.25)\n1.5,2", "line 1"),
        ("0,1,2\n0.5,1,-1", "column numbers"),
    ],
)
def test_bad_tables_name_the_cause(saved, text, message):
    with pytest.raises(ValueError, match=message):
        read_table(saved(text))


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_results_saved_again_by_a_spreadsheet(saved, encoding):
    rows = read_results(FIXTURES / "run-1")

    def cell(value):
        return (
            f"{value:,}".replace(",", ".")
            if isinstance(value, int)
            else f"{value:.2E}".replace(".", ",").replace("NAN", "")
            if isinstance(value, float)
            else value
        )

    lines = [
        "My results;;",
        ";".join(rows[0]._fields).upper(),
        *[";".join(map(cell, row)) for row in rows],
        ";;;",
    ]
    again = read_results(saved("\r\n".join(lines), encoding))
    assert [row[:8] for row in again] == [row[:8] for row in rows]
    assert [row.ber_high for row in again] == pytest.approx(
        [row.ber_high for row in rows], rel=0.01
    )


def test_labels_never_become_formulas(tmp_path):
    labels = ["=1+1", "-3 dB", "+a", "@b", "'=c", "'d", 'x,"y"\nz']
    write_results(
        tmp_path / "r.csv",
        [read_results(FIXTURES / "run-1")[0]._replace(curve=label) for label in labels],
    )
    assert not any(line[0] in "=+-@" for line in (tmp_path / "r.csv").read_text().splitlines())
    assert [row.curve for row in read_results(tmp_path / "r.csv")] == labels
