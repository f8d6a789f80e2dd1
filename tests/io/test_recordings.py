"""Recordings as radios save them."""

import tracemalloc
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
import sigmf
import torch
from reference import close
from scipy.io import savemat

import unfolded_vfem as vfem
from unfolded_vfem.io import framing

K7 = vfem.ConvCode.from_octal(["171", "133"])
FLAGS = "--octal 171 133"


@pytest.fixture
def unpacked(vfem_command):
    def run(line, *, warns=None):
        printed = vfem_command(f"decode {line} --out out.bin --overwrite")
        assert (warns in printed) if warns else "warning" not in printed, printed
        return np.unpackbits(np.fromfile("out.bin", np.uint8))

    return run


def sent(modulation="bpsk", code=K7, shape=(400,), noise=0.3):
    bits = torch.randint(2, shape)
    clean = vfem.modulate(code.encode(bits), modulation)
    return bits.numpy().ravel(), (clean + noise * torch.randn_like(clean)).numpy()


def pairs(samples):
    return np.stack([samples.real, samples.imag], -1)


@pytest.mark.parametrize(
    ("name", "stored", "scale", "middle"),
    [
        ("f32_le", "<f4", 1e-6, 0),
        ("f64_be", ">f8", 1e6, 0),
        ("i16_le", "<i2", 900, 0),
        ("i16_be", ">i2", 900, 0),
        ("i8", "i1", 50, 0),
        ("u8", "u1", 50, 128),
    ],
)
def test_raw_files(unpacked, name, stored, scale, middle):
    for kind, modulation in ("r", "bpsk"), ("c", "qpsk"):
        bits, samples = sent(modulation)
        ((pairs(samples) if kind == "c" else samples) * scale + middle).astype(stored).tofile(
            "x.raw"
        )
        close(unpacked(f"x.raw --format {kind}{name} {FLAGS} --modulation {modulation}"), bits)


def test_offset_length_and_frames(unpacked, vfem_command):
    bits, samples = sent(shape=(5, 100))
    np.concatenate([np.zeros(7), samples.ravel(), np.ones(30)]).astype("f4").tofile("x.rf32")
    line = f"x.rf32 {FLAGS} --offset 7"
    close(unpacked(f"{line} --length 848 --frame-size 212 --batch 3"), bits[:400])
    close(unpacked(f"{line} --info-bits 100", warns="last 30 samples")[:500], bits)
    reversed_bytes = unpacked(f"{line} --length 848 --info-bits 100 --lsb-first")
    close(reversed_bytes.reshape(-1, 8)[:, ::-1].ravel(), bits[:400])
    assert "fewer than --offset" in vfem_command(f"decode {line} --length 2000 --out y.bin", 1)
    Path("x.rf32").rename("x.dat")
    assert "--format ri8" in vfem_command("decode x.dat --out y.bin", 1)
    assert "as in ci16_le" in vfem_command("decode x.dat --format short --out y.bin", 1)


def test_containers(unpacked):
    bits, samples = sent("16qam-802.11", noise=0.1)
    (pairs(samples) * 1000).astype("<i2").tofile("x.sigmf-data")
    recording = sigmf.SigMFFile(data_file="x.sigmf-data", global_info={"core:datatype": "ci16_le"})
    recording.add_capture(0)
    recording.tofile("x.sigmf-meta")
    recording.archive("packed.sigmf")
    np.save("complex.npy", samples)
    np.save("columns.npy", np.asfortranarray(pairs(samples)))
    np.save("rows.npy", pairs(samples).T)
    np.savetxt("columns.csv", pairs(samples), delimiter=",", header="I,Q", comments="")
    np.savetxt("swapped.csv", pairs(samples)[:, ::-1], delimiter=",", header="Q,I", comments="")
    np.savez("parts.npz", I=samples.real, Q=samples.imag)
    np.savez("alone.npz", samples)
    nested = {
        "rx": {"note": np.array(["a", 1], object), "data": {"re": samples.real, "im": samples.imag}}
    }
    savemat("nested.mat", nested, do_compression=True)
    savemat("struct.mat", {"capture": {"fs": 1e6, "received": samples}})
    with h5py.File("v73.mat", "w", userblock_size=512) as file:
        file["rx/iq"] = pairs(samples).T
    for line in (
        *("x.sigmf-meta", "x.sigmf-data", "packed.sigmf", "complex.npy", "columns.npy"),
        *("rows.npy --iq", "columns.csv", "swapped.csv", "parts.npz", "alone.npz", "struct.mat"),
        *("nested.mat --names received=rx.data.re,rx.data.im", "v73.mat --names received=rx.iq"),
    ):
        close(unpacked(f"{line} {FLAGS} --modulation 16qam-802.11"), bits)
    unpacked(f"complex.npy {FLAGS} --modulation 16qam", warns="no better than chance")


def test_soft_and_hard_levels(unpacked):
    bits, samples = sent(noise=0.2)
    hard = samples < 0
    for levels in (
        (samples * 50).astype("i1"),
        np.where(hard, 28, 228).astype("u1"),
        hard,
        hard * 1.0,
    ):
        np.savez("x.npz", received=levels)
        close(unpacked(f"x.npz {FLAGS}"), bits)
        np.savez("x.npz", received=levels, signatures=1)
        unpacked(
            f"x.npz {FLAGS}", warns="--estimate gain" if levels.dtype == "i1" else "constant offset"
        )
    np.savez("x.npz", received=samples * 50, signatures=1)
    close(unpacked(f"x.npz {FLAGS} --estimate gain"), bits)
    np.savez("x.npz", received=np.where(hard, 28.0, 228.0))
    unpacked(f"x.npz {FLAGS}", warns="constant offset")
    np.savez("x.npz", received=samples, signatures=30, noise_var=0.1)
    unpacked(f"x.npz {FLAGS}", warns="--estimate gain")


def test_noise_and_a_wrong_code_are_no_better_than_chance(unpacked):
    np.save("x.npy", torch.randn(2012).numpy())
    unpacked(f"x.npy {FLAGS}", warns="no better than chance")
    # A short frame can fit the wrong code well enough by chance.
    bits, samples = sent(code=vfem.ConvCode.named("ccsds"), shape=(40_000,))
    np.save("x.npy", samples)
    unpacked(f"x.npy {FLAGS}", warns="--inverted")
    for flags in "--code ccsds", f"{FLAGS} --inverted 0 1":
        close(unpacked(f"x.npy {flags}"), bits)


@pytest.mark.parametrize(
    "link",
    [
        {"ebn0_db": 3},
        {"users": 1, "ebn0_db": 1, "frames": 1},
        {"users": 1, "ebn0_db": 40, "code": "none", "frames": 1},
        {"scenario": "II", "frames": 2},
        {"channel": "rayleigh", "modulation": "16qam", "ebn0_db": 10},
        {"taps": "proakis-b", "ebn0_db": 6},
    ],
)
def test_ordinary_captures_give_no_warning(link, tmp_path):
    vfem.simulate_capture(out=tmp_path / "c.npz", **{"frames": 20} | link)
    with warnings.catch_warnings(action="error"):
        vfem.decode_capture(tmp_path / "c.npz")


def test_the_reported_snr_and_ber_are_the_true_ones(tmp_path):
    bits, samples = sent(code=vfem.ConvCode(["111", "101"]), shape=(100, 1000), noise=0.8)
    np.save(tmp_path / "x.npy", samples * 1e3)
    result = vfem.decode_capture(tmp_path / "x.npy", octal=[7, 5])
    assert result["snr_db"] == pytest.approx(-20 * np.log10(0.8), abs=0.1)
    assert result["estimated_ber"] == pytest.approx(
        np.mean(result["bits"][-1].ravel() != bits), rel=0.15
    )


def test_taps_without_their_tail(unpacked, vfem_command):
    bits, symbols = sent(shape=(504,), noise=0)
    samples = np.convolve(symbols, [0.4, 0.8, 0.4])[: len(symbols)]
    np.savez("x.npz", received=samples, taps=[0.4, 0.8, 0.4], noise_var=0.01)
    close(unpacked(f"x.npz {FLAGS} --no-tail"), bits)
    assert "3 taps" in vfem_command(f"decode x.npz {FLAGS} --out y.bin")
    assert "--no-tail" in vfem_command(f"decode x.npz {FLAGS} --info-bits 504 --out z.bin", 1)
    np.save("x.npy", 70 * samples)
    close(unpacked(f"x.npy {FLAGS} --taps 0.4,0.8,0.4 --no-tail"), bits)


@pytest.mark.parametrize("name", ["ccsds", "802.11-3/4"])
def test_a_stream_is_decoded_in_pieces(name, tmp_path, monkeypatch):
    monkeypatch.setattr(framing, "_STREAM_STEPS", 1500)
    bits, samples = sent("qpsk", vfem.ConvCode.named(name, "stream"), (6000,), 0.25)
    np.save(tmp_path / "x.npy", samples * np.exp(0.3j))
    options = {
        "code": name,
        "termination": "stream",
        "modulation": "qpsk",
        "estimate": "gain+phase",
    }
    with pytest.warns(UserWarning, match="rotations"):
        vfem.decode_capture(tmp_path / "x.npy", out=tmp_path / "d.npz", **options)
    with np.load(tmp_path / "d.npz") as result:
        assert result["noise_var"].shape == (5, 4)
        close(result["bits"][-1, 0, 0], bits)


def test_no_array_grows_with_the_recording(tmp_path):
    samples, peaks = (sent(shape=(50, 1000))[1] * 50).astype("i1"), []
    for copies in 1, 1, 10:
        np.tile(samples, (copies, 1)).tofile(tmp_path / "x.ri8")
        options = {"octal": [171, 133], "info_bits": 1000, "iterations": 1, "batch": 25}
        tracemalloc.start()
        vfem.decode_capture(tmp_path / "x.ri8", out=tmp_path / "d.npz", overwrite=True, **options)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]


def test_variables_that_are_not_used_or_not_numbers(unpacked, vfem_command):
    bits, samples = sent()
    gains = np.sign(np.cos(np.arange(len(samples))))
    np.savez("x.npz", received=samples * gains, signatures=gains, interleave=[1, 0])
    close(
        unpacked(
            f"x.npz {FLAGS}", warns="interleave is not used: the nearest known name is interleaver"
        ),
        bits,
    )
    np.savez("x.npz", received=samples, H=1)
    assert "--names signatures=H" in vfem_command("decode x.npz --out d.npz", 1)
    with h5py.File("x.mat", "w", userblock_size=512) as file:
        file["received"], file["noise_var"] = samples, np.ones((6, 1), "u4")
        file["noise_var"].attrs["MATLAB_class"] = np.bytes_("datetime")
    assert "noise_var is a MATLAB datetime" in vfem_command("decode x.mat --out d.npz", 1)


@pytest.mark.parametrize("header", ["time,I,Q", "Time (s),Real,Imag", ""])
def test_a_column_of_times_is_left_out(unpacked, header):
    bits, samples = sent("qpsk", noise=0.1)
    table = np.column_stack([1e-6 * np.arange(len(samples)), pairs(samples)])
    np.savetxt("x.csv", table, delimiter=",", header=header, comments="")
    close(unpacked(f"x.csv {FLAGS} --modulation qpsk"), bits)


@pytest.mark.parametrize("name", ["ccsds", "ccsds-3/4"])
def test_bursts_that_start_on_different_symbols(unpacked, name):
    code = vfem.ConvCode.named(name, "stream")
    bursts = [sent(code=code, shape=(3000,), noise=0.35) for _ in range(5)]
    np.save("x.npy", np.concatenate([x[k % 2 * k :] for k, (_, x) in enumerate(bursts)]))
    line = f"x.npy --code {name} --termination stream"
    for found, are_all_there in (
        (unpacked(line, warns="pass --align"), False),
        (unpacked(f"{line} --align"), True),
    ):
        middles = [bits[100:-100].astype(np.uint8).tobytes() for bits, _ in bursts]
        assert all(middle in found.tobytes() for middle in middles) == are_all_there
