"""Captures with pilots."""

import numpy as np
import pytest
from reference import close
from slots import CODED, heard, slots

import unfolded_vfem as vfem
from unfolded_vfem.cli.main import main


@pytest.mark.parametrize(
    "link",
    [
        CODED | {"codewords": 2, "interleaver": "random"},
        {"channel": "rayleigh", "users": 2, "antennas": 4, "pilots": 4},
        {"taps": "proakis-b", "pilots": 24},
    ],
)
@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_a_capture_with_pilots_decodes(tmp_path, link, suffix):
    vfem.simulate_capture(**link, ebn0_db=14, frames=3, out=tmp_path / f"c.{suffix}")
    assert vfem.decode_capture(tmp_path / f"c.{suffix}")["ber"][-1] == 0


def test_the_command_reads_a_slot_in_other_axes(tmp_path, capsys):
    grid, bits, sent, channel, noise_var = slots(1)
    samples = heard(sent, channel, noise_var)[0].permute(2, 1, 0).numpy()
    np.savez(tmp_path / "c.npz", y=samples, pilots=grid.pilots[:, None], mask=grid.mask)
    line = f"decode {tmp_path}/c.npz --names received=y --code ldpc-nr --modulation qpsk --out {tmp_path}/d.npz"
    assert main(line.split()) != 0 and "--axes received=" in capsys.readouterr().err
    assert main([*line.split(), "--axes", "received=FSN"]) == 0
    close(np.load(tmp_path / "d.npz")["bits"][-1], bits, 0)
