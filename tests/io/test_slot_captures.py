"""Captures with pilots."""

import numpy as np
import pytest
from reference import close
from scipy.io import savemat
from slots import CODED, LINK, heard, slots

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


@pytest.mark.parametrize("early_exit", [False, True])
def test_decoded_results_have_the_offsets(tmp_path, early_exit):
    link = LINK | {"subcarriers": 48, "carrier_offset": 1400, "timing_offset": 1e-6, "ebn0_db": 8}
    link |= {"code": "ldpc-nr", "interleaver": "none"}
    vfem.simulate_capture(out=tmp_path / "slots.npz", frames=12, **link)
    true = vfem.build_link(**link).frames_at(0, 12).truth.offsets
    options = {"iterations": 4, "early_exit": early_exit, "batch": 5}
    vfem.decode_capture(tmp_path / "slots.npz", out=tmp_path / "bits.npz", **options)
    with np.load(tmp_path / "bits.npz") as results:
        assert results["phase"].shape == (4, 12, 2, 14)
        for name, error in ("carrier_offset", 60), ("delay", 0.3e-6):
            assert np.median(np.abs(results[name][-1] - getattr(true, name).numpy())) < error


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("users", "antennas"), [(1, 1), (2, 4)])
def test_a_slot_in_matlabs_order(tmp_path, users, antennas):
    link = CODED | {"users": users, "antennas": antennas, "subcarriers": 48}
    arrays = vfem.simulate_capture(**link, ebn0_db=25, frames=1)
    arrays["received"] = arrays["received"][0].T.squeeze()
    arrays |= {"pilots": arrays["pilots"].T.squeeze(), "mask": arrays["mask"].T}
    savemat(tmp_path / "slot.mat", arrays)
    assert vfem.decode_capture(tmp_path / "slot.mat", axes={"received": "FSN"})["ber"][-1] == 0
    with pytest.raises((UserWarning, ValueError), match="--axes received=FSN"):
        vfem.decode_capture(tmp_path / "slot.mat")


def test_the_command_blames_the_prior_and_not_the_code(vfem_command):
    arrays = vfem.simulate_capture(**CODED | {"subcarriers": 48}, ebn0_db=20, frames=4)
    np.savez("x.npz", **arrays | {"received": arrays["received"] * np.exp(1.3j * np.arange(48))})
    printed = vfem_command("decode x.npz --out y.npz --batch 2")
    assert printed.count("does not fit the prior") == 1 and "check the code" not in printed
