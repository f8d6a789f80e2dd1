from pathlib import Path

import numpy as np
import pytest
import torch
from reference import close, patterns

import unfolded_vfem as vfem
from unfolded_vfem.plot import read_results

HAMMING = np.array([[1, 1, 0, 1, 1, 0, 0], [1, 0, 1, 1, 0, 1, 0], [0, 1, 1, 1, 0, 0, 1]])
ALIST = """7 3
3 4
2 2 2 3 1 1 1
4 4 4
1 2 0
1 3 0
2 3 0
1 2 3
1 0 0
2 0 0
3 0 0
1 2 4 5
1 3 4 6
2 3 4 7
"""
QC = "4 2 5\n\n1 3 0 -1\n4 -1 2 0\n\n0 1 1 1\n"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        ALIST,
        "# a code\r\n" + ALIST.replace(" 0", "").replace("\n", " \r\n"),
        ALIST.replace(" ", "\t"),
    ],
)
def test_alist_spellings(text, encoding, tmp_path):
    (tmp_path / "h.alist").write_bytes(text.encode(encoding))
    messages = torch.tensor(patterns(4))
    close(
        vfem.LDPCCode.from_file(tmp_path / "h.alist").encode(messages),
        np.hstack([messages, messages @ HAMMING[:, :4].T % 2]),
    )


def test_qc_shifts_and_unsent_columns(tmp_path):
    (tmp_path / "h.qc").write_text(QC)
    bits = torch.randint(2, (9, 10))
    word = np.hstack([bits[:, :5], vfem.LDPCCode.from_file(tmp_path / "h.qc").encode(bits)])
    matrix = np.block(
        [
            [np.roll(np.eye(5), s, 1) * (s >= 0) for s in row]
            for row in ([1, 3, 0, -1], [4, -1, 2, 0])
        ]
    )
    assert word.shape == (9, 20) and not (word @ matrix.T % 2).any()
    close(word[:, :10], bits)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("h.alist", ALIST[:-4], "ends within row 3"),
        ("h.alist", ALIST.replace("2 3 4 7", "1 3 4 7"), "row 3 lists column 1"),
        ("h.alist", ALIST.replace("4 4 4", "4 4 3"), "12 ones, and the rows 11"),
        ("h.alist", ALIST.replace("1 3 0", "1 x 0"), "line 6: expected a whole number"),
        ("h.alist", ALIST + "5\n", "more numbers"),
        ("h.alist", "900000000 3\n3 4\n", "the limits are 262144"),
        ("h.qc", "4 2 900000\n", "the limits are 262144"),
        ("h.qc", QC[:-4], "only 4 marks"),
        ("h.qc", "", "ends within the header"),
    ],
)
def test_damaged_files_name_the_cause(name, text, message, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.raises(ValueError, match=message):
        vfem.LDPCCode.from_file(tmp_path / name)


def test_a_file_in_experiments_captures_and_recordings(vfem_command):
    Path("h.alist").write_text(ALIST)
    Path("e.yaml").write_text("code: h.alist\nusers: 1\niterations: 1\nframes: 50")
    vfem_command("ber e.yaml")
    (first,) = read_results("results")
    Path("h.alist").write_text(
        ALIST.replace("1 0 0\n2 0 0", "2 0 0\n1 0 0").replace("4 5\n1 3 4 6", "4 6\n1 3 4 5")
    )
    vfem_command("ber e.yaml")
    assert first.bits == 200 and read_results("results")[0].key != first.key
    bits = torch.randint(2, (40, 4))
    np.save(
        "x.npy",
        (
            vfem.modulate(vfem.LDPCCode.from_file("h.alist").encode(bits))
            + 0.1 * torch.randn(40, 7)
        ).ravel(),
    )
    close(vfem.decode_capture("x.npy", code="h.alist")["bits"][-1, :, 0], bits)
    vfem_command("simulate --code h.alist --ebn0 15 --out c.npz")
    Path("h.alist").unlink()  # the capture has the matrix
    assert vfem.decode_capture("c.npz")["ber"][-1] == 0


@pytest.mark.parametrize(
    "text",
    [
        "1 1 0 1 0\n0 1 1 0 1\n",
        "11010\r\n01101",
        "a,b,c,d,e\n1,1,0,1,0\n\n0,1,1,0,1\n",
        "# H\n[[1. 1. 0. 1. 0.]\n [0. 1. 1. 0. 1.]]",
        "1.0e+00 1.0e+00 0.0e+00 1.0e+00 0.0e+00\n0;1;1;0;1",
    ],
)
def test_a_dense_matrix(tmp_path, text):
    (tmp_path / "h.txt").write_text(text, newline="")
    assert vfem.LDPCCode.from_file(tmp_path / "h.txt").blocks.checks() == [[0, 1, 3], [1, 2, 4]]
    assert vfem.build_link(code=tmp_path / "h.txt").coded_bits == 5


@pytest.mark.parametrize(
    ("text", "line"),
    [("1 1 0 1 0\n0 1 1 0", 2), ("NaN 1 0 1 0\n0 1 1 0 1", 1), ("#N/A,1,0,1,0\n0,1,1,0,1", 1)],
)
def test_a_dense_matrix_with_a_spoilt_row(tmp_path, text, line):
    (tmp_path / "h.txt").write_text(text)
    with pytest.raises(ValueError, match=f"line {line} must hold 5 entries"):
        vfem.LDPCCode.from_file(tmp_path / "h.txt")
