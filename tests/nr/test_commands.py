"""`vfem ber`, `train`, `simulate` and `decode` on 5G slots."""

import json
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import special

import unfolded_vfem as vfem
from unfolded_vfem.plot import read_results

FLAGS = "--pusch prbs=3 --pusch-users mcs=4 mcs=19,layers=2,dmrs_ports=2,3 --antennas 4"
USERS = vfem.PUSCH(3, 4), vfem.PUSCH(3, 19, layers=2, dmrs_ports=[2, 3])


def test_the_link_sends_what_the_users_do_at_the_stated_snr():
    users = USERS[0], vfem.PUSCH(3, 19, layers=2, antenna_ports=4, tpmi=15, dmrs_ports=[2, 3])
    frames = vfem.build_link(vfem.PUSCHReceiver(users), antennas=4, snr_db=60).draw(1600)
    grid = frames.truth.layout
    layers = [
        vfem.modulate(user.code.encode(frames.bits[:, u, : user.payload_bits]), user.modulation)
        for u, user in enumerate(users)
    ]
    clean = (frames.truth.response * torch.cat(layers, 1)[:, None]).sum(2)
    noise = (frames.truth.received - clean).abs().square().mean()
    assert grid.users == 3
    assert 10 * (clean.abs().square().mean() / noise).log10() == pytest.approx(60, abs=0.15)


def test_a_retransmission_fades_as_jakes_says():
    link = vfem.build_link(
        pusch={"prbs": 1, "mcs": 0}, doppler=50, redundancy_versions=[0, 2], known_channel=True
    )
    frames = link.frames_at(0, 4000)
    later = link.retransmission(frames, 0, 1).response
    correlation = (later * frames.truth.response.conj()).mean().real
    assert correlation == pytest.approx(special.j0(2 * np.pi * 50 * 8 * 0.5e-3), abs=0.04)


def test_ber_counts_transport_blocks_and_throughput(vfem_command):
    printed = vfem_command(f"ber {FLAGS} --snr -30 6 40 --rv 0 2 --frames 16 --iterations 2")
    assert "Mbit/s at snr_db" in printed and Path("results/results-throughput.png").exists()
    lost, middle, clean = [row for row in read_results("results") if row.iteration == 2]
    payloads = sum(user.payload_bits for user in USERS)
    assert (lost.bits, lost.blocks) == (16 * payloads, 32)
    assert (lost.slots, lost.lost_blocks, lost.throughput) == (32, 32, 0)
    assert (clean.slots, clean.lost_blocks, clean.bler) == (16, 0, 0)
    assert clean.throughput == clean.peak_throughput == payloads * 2000
    assert middle.slots == 16 + middle.frame_errors and middle.lost_blocks < middle.block_errors
    before = Path("results/results.csv").read_bytes()
    vfem_command(f"ber {FLAGS} --snr -30 6 40 --rv 0 2 --frames 16 --iterations 2")
    assert Path("results/results.csv").read_bytes() == before
    vfem_command("plot results --kind throughput --out throughput.png")


def test_an_object_and_its_settings_give_the_same_counts():
    run = {"antennas": 4, "snr_db": 8, "frames": 8, "progress": False}
    of_object = vfem.simulate_ber(vfem.PUSCHReceiver(USERS, iterations=2), **run)[-1]
    own = [{"mcs": 4, "dmrs_ports": [0]}, {"mcs": 19, "layers": 2, "dmrs_ports": [2, 3]}]
    of_settings = vfem.simulate_ber(pusch={"prbs": 3}, pusch_users=own, iterations=2, **run)[-1]
    assert of_object.bit_errors == of_settings.bit_errors > 0


def test_a_field_can_be_swept_and_a_flag_changes_only_its_own(vfem_command):
    Path("slots.yaml").write_text("pusch: {prbs: 9, mcs: 4}\nsnr_db: 40\nframes: 1\niterations: 1")
    vfem_command("ber slots.yaml --pusch prbs=2 --sweep pusch.mcs 3 5")
    wanted = [vfem.PUSCH(2, mcs).payload_bits for mcs in (3, 5)]
    assert [row.bits for row in read_results("results")] == wanted


def test_a_channel_set_serves_the_antenna_ports(tmp_path):
    np.save(
        tmp_path / "h.npy",
        torch.randn(8, 4, 2, 1, 1, dtype=torch.cfloat).expand(-1, -1, -1, 14, 24),
    )
    fields = {"prbs": 2, "mcs": 4, "antenna_ports": 2, "tpmi": 3}
    link = vfem.build_link(pusch=fields, channel_set=tmp_path / "h.npy", snr_db=9)
    ports = torch.from_numpy(np.load(tmp_path / "h.npy"))[:2, :, :, 0, 0]
    found = link.frames_at(0, 2).truth.response[:, :, 0, 0]
    torch.testing.assert_close(found, (ports[..., 0] - ports[..., 1]) / 2**0.5)


@pytest.mark.slow
def test_a_trained_receiver_comes_back_for_these_and_other_users(tmp_path):
    settings = {
        "pusch": {"prbs": 2, "mcs": 12},
        "users": 4,
        "iterations": 5,
        "detector": "gaussian",
    }
    trained = vfem.train_receiver(
        settings=settings,
        snr_db=(6, 10),
        batch=2,
        validation_frames=2,
        out=tmp_path,
        trainer={"max_steps": 2},
    )
    loaded = vfem.load_checkpoint(trained.weights)
    assert isinstance(loaded, vfem.PUSCHReceiver) and loaded.users == trained.receiver.users
    assert loaded.layers[0].raw["temperature"] == trained.receiver.layers[0].raw["temperature"] != 0
    vfem.save_checkpoint(loaded, tmp_path / "again.safetensors")
    other = vfem.load_checkpoint(tmp_path / "again.safetensors", pusch={"prbs": 5})
    assert [user.prbs for user in other.users] == [5] * 4 and len(other.layers) == 5
    assert other.layers[0].raw["temperature"] == loaded.layers[0].raw["temperature"]


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_a_simulated_capture_decodes_with_harq(vfem_command, suffix):
    vfem_command(f"simulate {FLAGS} --snr 7 --rv 0 2 3 --frames 6 --out slots.{suffix}")
    printed = vfem_command(f"decode slots.{suffix} --out decoded.npz --batch 4")
    assert "18 slots of 6 transport blocks" in printed
    decoded = np.load("decoded.npz")
    assert decoded["crc_ok"].shape == (3, 6, 2) and decoded["crc_ok"][-1].all()
    assert decoded["bler"][0, 1] > 0 == decoded["bler"][-1].max()
    np.testing.assert_array_equal(decoded["bler"], decoded["crc_failures"])


def test_a_radios_samples_decode_to_bytes(vfem_command):
    user = vfem.PUSCH(2, 12, first_prb=3, carrier_prbs=6, slot=18, subcarrier_spacing=30e3)
    bits = torch.randint(2, (3, user.payload_bits))
    slots = [user.in_slot(number) for number in (18, 19, 0)]
    sent = [
        x.to_samples(x.transmit(own)[0], carrier_frequency=3.5012e9) for x, own in zip(slots, bits)
    ]
    samples = torch.cat([torch.zeros(41), *sent, torch.zeros(9)])
    samples = samples * torch.exp(2j * np.pi * 0.01 / 128 * torch.arange(len(samples)))
    (0.3j * samples + 0.005 * torch.randn_like(samples)).numpy().tofile("air.cf32")
    fields = "--pusch prbs=2 mcs=12 first_prb=3 carrier_prbs=6 slot=18"
    radio = "--fft-size 128 --carrier-frequency 3.5012e9 --offset 42"
    vfem_command(f"decode air.cf32 {fields} {radio} --out bytes.bin")
    assert Path("bytes.bin").read_bytes() == np.packbits(bits.numpy()).tobytes()
    printed = vfem_command(f"decode air.cf32 {fields} rnti=2 {radio} --out other.npz")
    assert "no block of user 0 passes its CRC" in printed
    assert "--fft-size" in vfem_command(f"decode air.cf32 {fields} --out x.npz", 1)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--pusch prbs=3", "needs `mcs`"),
        ("--pusch prbs=3 mcs=4 layer=2", "the nearest is 'layers'"),
        ("--pusch prbs=3 mcs=4 ptrs=true", "PT-RS"),
        ("--pusch prbs=3 mcs=4 --users 5", "user 4: each of dmrs_ports"),
        ("--pusch prbs=3 mcs=4 --modulation qpsk", "decide `modulation`"),
        ("--pusch prbs=3 mcs=4 --channel rayleigh", "belongs to channel 'tdl'"),
        ("--pusch prbs=3 --pusch-users mcs=4 --users 2", "`pusch_users` lists 1"),
        ("--pusch prbs=3 mcs=4 --schedule sequential", "flooding or hybrid"),
        ("--rv 0 2", "need `pusch`"),
    ],
)
def test_mistakes_get_one_line(vfem_command, flags, message):
    assert message in vfem_command(f"ber {flags}", 1)


@pytest.mark.slow
def test_the_conformance_table(tmp_path, monkeypatch, capsys):
    script = runpy.run_path(str(Path(__file__).parents[2] / "eval" / "conformance.py"))
    assert script["threshold"](lambda snr: 0.5 + snr / 10, -4.0) == pytest.approx(2)
    assert script["threshold"](lambda snr: 0.5 + snr / 10, 5.5) == pytest.approx(2)
    rows = script["requirements"]()[:2]
    monkeypatch.setitem(script["main"].__globals__, "requirements", lambda: rows)
    monkeypatch.setattr(sys, "argv", ["", "--blocks", "64", "--out", str(tmp_path)])
    assert script["main"]() == 0
    margins = [float(line.split()[-1]) for line in capsys.readouterr().out.splitlines()[1:3]]
    assert min(margins) > 2


@pytest.mark.parametrize("fields", [{}, {"prbs": 1, "mcs": 0}])
def test_a_capture_cannot_name_a_class_to_import(tmp_path, fields):
    (tmp_path / "planted.py").write_text("raise SystemExit('imported')")
    settings = json.dumps({"pusch": fields, "code": f"{tmp_path / 'planted.py'}:Decoder"})
    np.savez(tmp_path / "c.npz", received=np.ones((1, 14, 12), complex), settings=settings)
    with pytest.raises(ValueError, match="planted"):
        vfem.decode_capture(tmp_path / "c.npz")
