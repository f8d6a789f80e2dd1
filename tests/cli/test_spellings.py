"""What people type: understood, or answered with the right hint, and never silently dropped."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from reference import FIXTURES, settings_of

import unfolded_vfem as vfem
from unfolded_vfem.cli.summary import print_summary
from unfolded_vfem.formats.tables import read_table
from unfolded_vfem.plot import plot_results, read_results

SMALL = "--users 1 --info-bits 8 --iterations 1 --frames 2"


@pytest.mark.parametrize(
    ("flags", "points", "said"),
    [
        ("--ebn0 -6:2:-2", [-6, -4, -2], None),
        ("--ebn0 1,2,3", [1, 2, 3], None),
        ("--ebn0 10,15", [10.15], "for two values write 10 15"),
        ("--ebn0 0:6:2", [0], "start:step:stop; did you mean 0:2:6"),
    ],
)
def test_lists_of_ebn0(vfem_command, flags, points, said):
    printed = vfem_command(f"ber {SMALL} {flags}")
    assert sorted({row.ebn0_db for row in read_results("results")}) == points
    assert (said in printed) if said else "warning" not in printed


@pytest.mark.parametrize(
    "typed",
    [
        "[[1,1,0],[1,0,1]]",
        "1,1,0;1,0,1",
        "1 1 1 0 0 1",
        "110;101",
        "[1 1 0; 1 0 1]",
        [1, 1, 1, 0, 0, 1],
        list("111001"),
    ],
)
def test_puncturing_patterns(typed):
    pattern = ((1, 1, 0), (1, 0, 1))
    assert settings_of({"puncture": typed}).puncture == pattern
    assert vfem.ConvCode(["111", "101"], puncture=[1, 1, 1, 0, 0, 1]).puncture == pattern


def test_names_of_constellations():
    names = [
        settings_of({"modulation": typed}).modulation
        for typed in ("qam16", "4QAM", "PSK-8", "16-QAM")
    ]
    assert names == ["16qam", "qpsk", "8psk", "16qam"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("ber --detector viterbi", "algorithm=max-log"),
        ("ber --channel awgn", "--users 1"),
        ("ber --esn0 3", "--ebn0"),
        ("simulate --out c.npz --ebn0 -6 -5", "one value of ebn0_db"),
        (f"ber {SMALL} --out empty.csv", "empty.csv is a file"),
        ("ber --signatures empty.csv", "empty.csv is empty"),
        ("ber tabs.yaml", "line 3 is indented with a tab"),
        ("ber --code ccsds --octal 7 5", "has its own generators"),
    ],
)
def test_messages(vfem_command, line, message):
    Path("empty.csv").write_text("\n")
    Path("tabs.yaml").write_text("sweep:\n  users: [1]\n\tseed: [1]\n")
    assert message in vfem_command(line, 2 if "--esn0" in line else 1)


def test_a_second_run_keeps_the_first_and_a_sweep_has_a_true_label(vfem_command):
    vfem_command(f"ber {SMALL} --ebn0 3")
    first = Path("results/results.png").read_bytes()
    vfem_command(f"ber {SMALL} --sweep detector ep mmse")
    assert Path("results/results.1.png").read_bytes() == first
    rows = read_results("results")
    assert [(row.curve, row.x) for row in rows[:2]] == [("flooding", "ep"), ("flooding", "mmse")]
    with pytest.warns(UserWarning, match="only the results that sweep"):
        plot_results(rows + read_results("results/results.1.csv"))


def test_no_error_is_said_as_a_count(capsys):
    row = read_results(FIXTURES / "run-1")[0]._replace(bits=120_000, bit_errors=0, ber=0.0)
    print_summary(
        [row],
        type(
            "Options", (), dict.fromkeys(("target_ber", "target_fer", "target_bler", "target_ser"))
        ),
    )
    assert "0 in 120,000" in capsys.readouterr().out


def test_training_flags(vfem_command):
    tiny = "--trainer.max_steps 1 --model.batch 1 --model.validation_frames 1 --threads 1"
    vfem_command(f"train gaussian-I-3 --model.ebn0_db -6 -2 {tiny}")
    assert "[-6.0,-2.0]" in torch.load("runs/gaussian-I-3/last.ckpt")["vfem"]["stream"]
    shutil.rmtree("runs")
    assert "10 dB" in vfem_command(f"train gaussian-I-3 --model.settings.ebn0_db 10 {tiny}")
    help_text = vfem_command("train --help")
    assert help_text.index("Folder of the run") < help_text.index("Customize every aspect")


@pytest.mark.parametrize("header", [",user1,user2", '"","V1","V2"', ",0,1", "index,a,b"])
def test_row_numbers_are_no_user(header, tmp_path):
    (tmp_path / "s.csv").write_text(f"{header}\n0,1,0.5\n1,-1,2\n")
    assert read_table(tmp_path / "s.csv") == [[1, 0.5], [-1, 2]]


def test_tensors_with_a_second_reading():
    with pytest.warns(UserWarning, match=r"4 frames of 288 users.*signatures\[None\]"):
        vfem.Observation(torch.ones(4, 288), torch.ones(4, 4, 288))
    with pytest.warns(UserWarning, match=r"each antenna, pass noise_var\[None, :, None\]"):
        vfem.Observation(torch.ones(4, 288), torch.eye(4), noise_var=torch.ones(4))
    decoder, hard = vfem.BCJR(vfem.ConvCode(["111", "101"])), torch.randint(2, (40,))
    with pytest.warns(UserWarning, match=r"1 - 2 \* bits"):
        decoder(hard.float())
    with pytest.warns(UserWarning, match="127.5"):
        decoder(228.0 - 200 * hard)
    for values, advice in (
        ((50 - 100 * hard).char(), r"with \.float\(\)$"),
        ((228 - 200 * hard).byte(), "127.5"),
    ):
        with pytest.raises(TypeError, match=advice):
            decoder(values)
    with pytest.raises(TypeError, match="as_tensor"):
        vfem.Interleaver([1, 0])(np.ones(2))
