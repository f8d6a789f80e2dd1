import runpy
import shlex
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from reference import ROOT, close
from scipy.io import loadmat, savemat

import unfolded_vfem as vfem

CODE = "--octal 7 5"


def simulated(vfem_command, flags="--users 3 --frames 5"):
    vfem_command(f"simulate --out c.npz --overwrite {CODE} --info-bits 20 --ebn0 5 {flags}")
    with np.load("c.npz") as file:
        return {name: file[name] for name in file if name not in ("settings", "vfem_format")}


def decoded(vfem_command, line):
    vfem_command(f"decode {line} --out d.npz --overwrite")
    with np.load("d.npz") as file:
        return dict(file)


def save_v73(path, arrays):
    """As MATLAB does: HDF5 behind a 512-byte header, axes reversed, complex as a compound."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            array = np.atleast_2d(array).T
            if np.iscomplexobj(array):
                array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
            file[name] = array
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def test_equals_the_python_api_in_any_chunks(vfem_command):
    arrays = simulated(vfem_command)
    seen = vfem.Observation(
        *(torch.tensor(arrays[n]) for n in ("received", "signatures", "amplitudes", "noise_var"))
    )
    out = vfem.TurboReceiver(vfem.EP(), vfem.BCJR(vfem.ConvCode(["111", "101"])), 2)(
        seen, vfem.Interleaver(arrays["interleaver"])
    )
    result = decoded(vfem_command, "c.npz --detector ep --iterations 2 --batch 2")
    close(result["llr"], out.info, 1e-4)
    close(result["free_energy"], out.free_energy, 1e-3)
    close(result["ber"], ((out.info.numpy() < 0) != arrays["bits"]).mean((1, 2, 3)))
    assert "exists" in vfem_command("decode c.npz --out d.npz", 1)


@pytest.mark.parametrize(
    "link",
    [
        "--users 3 --frames 5",
        "--users 3 --frames 1",
        "--users 1 --frames 4",
        "--taps proakis-b --frames 2",
        "--channel rayleigh --fading fast --chips 5 --modulation 64qam --frames 3",
    ],
)
def test_matlab_forms_give_the_same_result(vfem_command, link):
    arrays = simulated(vfem_command, link)
    expected = decoded(vfem_command, "c.npz")["llr"]
    squeezed = {name.upper(): array.squeeze() for name, array in arrays.items()}
    squeezed["INTERLEAVER"] = squeezed["INTERLEAVER"] + 1.0
    savemat("column.mat", squeezed, oned_as="column")
    savemat("packed.mat", squeezed | {"notes": {"a": 1}}, do_compression=True)
    save_v73("hdf.mat", squeezed)
    save_v73(
        "turned.mat",
        {name: array for name, array in arrays.items() if name != "received"}
        | {"y": arrays["received"].T},
    )
    vfem_command(f"simulate --out own.mat {CODE} --info-bits 20 --ebn0 5 {link}")
    flags = CODE + " --modulation 64qam" * ("qam" in link)
    for line in (
        "column.mat",
        "packed.mat",
        "hdf.mat",
        "turned.mat --names received=y --axes received=TNB",
    ):
        close(decoded(vfem_command, f"{line} {flags}")["llr"], expected, 0)
    close(decoded(vfem_command, "own.mat")["llr"], expected, 0)


def test_unknown_noise_is_estimated_also_with_a_checkpoint(vfem_command):
    vfem_command("simulate --out c.npz --frames 8 --ebn0 6")
    with np.load("c.npz") as file:
        np.savez("n.npz", **{name: file[name] for name in file if name != "noise_var"})
        true = file["noise_var"][0]
    result = decoded(vfem_command, "n.npz --checkpoint ddf-aided-I-3")
    assert (
        result["noise_var"][-1].mean() == pytest.approx(true, rel=0.06) and result["ber"][-1] < 1e-3
    )


def test_a_capture_made_by_komm(vfem_command):
    pytest.importorskip("komm")
    example = runpy.run_path(str(ROOT / "examples" / "komm_capture.py"))
    vfem_command(shlex.split(example["__doc__"].split("vfem")[1]))
    result = loadmat("decoded.mat")
    assert np.mean(result["bits"][-1] != example["bits"]) == result["ber"][-1, 0] < 0.01
    assert result["noise_var"][-1].mean() == pytest.approx(2.0, rel=0.05)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"received": None}, "no variable 'received'"),
        ({"received": np.full((5, 3, 44), np.nan)}, "received contains NaN"),
        ({"signatures": np.ones((5, 7, 3))}, "got received [5, 3, 44], signatures [5, 7, 3]"),
        ({"noise_var": -1.0}, "noise_var must be positive"),
        ({"interleaver": np.zeros(44)}, "not a permutation"),
        ({"bits": np.ones((5, 3, 21))}, "46 coded bits fill 46 symbols, got 44"),
        ({"amplitudes": np.array([None] * 3)}, "pickled objects, which are never loaded"),
        ({"settings": '{"code": "this:Code"}'}, "runs no code"),
        ({"vfem_format": 2}, "format [2]"),
    ],
)
def test_bad_captures_are_refused_and_nothing_is_written(vfem_command, change, message):
    np.savez(
        "bad.npz", **{k: v for k, v in (simulated(vfem_command) | change).items() if v is not None}
    )
    assert message in vfem_command(f"decode bad.npz --out d.npz {CODE}", 1)
    assert sorted(path.name for path in Path().iterdir()) == ["bad.npz", "c.npz"]


def test_an_ambiguous_shape_is_named_and_a_huge_one_refused(vfem_command):
    np.savez(
        "a.npz",
        received=np.ones((3, 1, 12)),
        signatures=np.ones((1, 1, 3)),
        amplitudes=np.ones((3, 1, 1)),
    )
    assert "amplitudes may be [1, 3] or [3, 1]" in vfem_command("decode a.npz --out d.npz", 1)
    with h5py.File("huge.mat", "w", userblock_size=512) as file:
        file["signatures"] = np.eye(2)
        file.create_dataset("received", (10**6, 10**6), "f4", chunks=(10, 10))
    assert "beyond the limit" in vfem_command("decode huge.mat --out d.npz", 1)
