"""The SNR, and symbol error rates."""

import pickle
from pathlib import Path

import numpy as np
import pandas
import pytest
import torch
from scipy.stats import norm

import unfolded_vfem as vfem
from unfolded_vfem.plot import plot_results, read_results

UNCODED = {"code": "none", "modulation": "16qam", "iterations": 1}
MIMO = UNCODED | {"channel": "rayleigh", "fading": "fast", "users": 2, "chips": 3}


@pytest.mark.parametrize(
    "link",
    [
        {"users": 3, "powers_db": [0, 3, -6]},
        {"taps": "proakis-b", "info_bits": 1000},
        {"signatures": [[1, 0], [2, 0], [1, 0]]},
        {"channel": "rayleigh", "users": 2, "chips": 5, "points": [2, 1j, -3, -1j]},
        {"channel": "tdl", "users": 2, "chips": 3, "code": "ldpc-nr", "modulation": "qpsk"},
    ],
)
def test_the_snr_is_the_measured_power_over_the_noise(link):
    seen = vfem.build_link(**link, snr_db=7).draw(1000).truth
    noise = seen.noise_var.mean()
    measured = seen.received.abs().square().mean() / noise - 1
    assert 10 * measured.log10().item() == pytest.approx(7, abs=0.15)


def test_the_snr_of_a_channel_set_counts_the_power_in_its_file(tmp_path):
    np.save(tmp_path / "set.npy", np.full((4, 2, 1, 14, 48), 3j))
    link = {"users": 1, "code": "ldpc-nr", "modulation": "qpsk"}
    frames = vfem.build_link(channel_set=tmp_path / "set.npy", **link).draw(1, snr_db=10)
    assert frames.truth.noise_var.item() == pytest.approx(0.9)


def test_the_symbol_error_rate_of_qam_is_the_closed_form():
    (row,) = vfem.simulate_ber(**UNCODED, users=1, snr_db=[14], frames=4000)
    wanted = 1 - (1 - 1.5 * norm.sf((10**1.4 / 5) ** 0.5)) ** 2
    assert row.ser_low < wanted < row.ser_high < 1.1 * wanted
    assert (row.snr_db, row.x, row.symbols) == (14, 14, 4000 * 32)
    assert row.ebn0_db == pytest.approx(14 - 10 * np.log10(4))


def test_symbol_errors_are_counted_in_the_order_of_transmission():
    link = MIMO | {"users": 4, "streams": 2, "code": "conv", "info_bits": 60, "snr_db": 9}
    (row,) = vfem.simulate_ber(**link, ser=True, counted_users=[1], frames=20)
    frames = vfem.build_link(**link).frames_at(0, 20)
    decoder = vfem.Codewords(
        vfem.BCJR(vfem.ConvCode(["10011", "11101"])), 1, streams=2, bits_per_symbol=4
    )
    out = vfem.TurboReceiver(vfem.GaussianSISO("16qam"), decoder, 1)(*frames[:2])
    wrong = ((out.coded[0] < 0) != frames.coded)[:, 2:].reshape(-1, 4).any(1)
    assert (row.symbols, row.symbol_errors) == (len(wrong), wrong.sum()) and wrong.any()
    assert row.blocks == 20


def test_a_model_that_returns_bare_llrs_has_the_same_symbol_errors():
    class Bare(torch.nn.Module):
        def __init__(self, decoder):
            super().__init__()
            self.receiver = vfem.TurboReceiver(vfem.EP("16qam"), decoder, 1)

        def forward(self, observation, interleaver):
            return self.receiver(observation, interleaver).info

    model, point = Bare(vfem.Uncoded()), {"channel": "rayleigh", "snr_db": 15, "frames": 8}
    assert (
        vfem.simulate_ber(model, **point)[0].ser
        == vfem.simulate_ber(model.receiver, **point)[0].ser
    )
    with pytest.raises(ValueError, match="symbol errors need the coded bits"):
        vfem.simulate_ber(Bare(vfem.BCJR(vfem.ConvCode(["111", "101"]))), **point, ser=True)


def test_rows_have_the_columns_only_if_asked():
    point = MIMO | {"ebn0_db": 8, "frames": 4, "bounds": []}
    (plain,), (asked,) = (vfem.simulate_ber(**point, ser=ser) for ser in (False, True))
    assert len(plain) == 23 and plain.bit_errors == asked.bit_errors >= asked.symbol_errors > 0
    assert asked.snr_db == pytest.approx(8 + 10 * np.log10(4 * 2 / 3))
    assert pickle.loads(pickle.dumps(asked)).ser == asked.ser
    with pytest.raises(ValueError, match="ser=True"):
        plot_results([plain], kind="ser")


def test_results_are_stored_resumed_drawn_and_aimed_at(vfem_command):
    link = "--channel rayleigh --users 2 --code none --modulation qpsk --iterations 1 --frames 200"
    printed = vfem_command(f"ber {link} --snr 5 15 25 --target-ser 0.05")
    assert "SER at snr_db" in printed and "SNR for SER 0.05 (dB)" in printed
    stored = Path("results/counts.jsonl").read_bytes()
    assert "SER at snr_db" in vfem_command(f"ber {link} --snr-db 5:10:25")
    assert Path("results/counts.jsonl").read_bytes() == stored
    rows = read_results("results")
    assert [row.snr_db for row in rows] == [5, 15, 25]
    axes = plot_results(pandas.DataFrame(rows), kind="ser")
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("SNR (dB)", "SER")
    assert list(axes.lines[0].get_ydata()) == [row.symbol_errors / row.symbols for row in rows]
    assert "SNR for BER" in vfem_command("plot results --target-ber 0.03 --out p.png")
    vfem_command(f"ber {link} --ebn0 3 --ser --out other")
    assert vfem_command("plot results other").count("SER at ") == 2


def test_a_later_way_to_set_the_noise_replaces_an_earlier_one(tmp_path):
    (tmp_path / "ebn0.yaml").write_text("ebn0_db: [3, 4]\n")
    (tmp_path / "one.yaml").write_text("frames: 1\n")
    (tmp_path / "snr.yaml").write_text("snr_db: [3, 4]\niterations: 1\nframes: 1\n")
    assert [row.swept for row in vfem.simulate_ber(tmp_path / "snr.yaml", ebn0_db=2)] == ["ebn0_db"]
    assert {(row.swept, row.x) for row in vfem.simulate_ber("mimo-4x4", snr_db=9, frames=1)} == {
        ("snr_db", 9)
    }
    with pytest.raises(ValueError, match="either `ebn0_db` or `snr_db`"):
        vfem.simulate_ber(ebn0_db=[1, 2], snr_db=[3, 4])
    curves = [{"label": "a", "snr_db": 3}, {"label": "b"}]
    with pytest.raises(ValueError, match="a curve cannot set the noise by `snr_db`"):
        vfem.simulate_ber(tmp_path / "ebn0.yaml", curves=curves)
    with pytest.raises(ValueError, match="must set the noise alike"):
        vfem.simulate_ber(tmp_path / "one.yaml", curves=curves)


def test_the_single_user_bound_keeps_the_noise():
    curve, bound = vfem.simulate_ber(**MIMO, snr_db=10, frames=50, bounds=["single-user"])
    assert curve.ebn0_db == bound.ebn0_db and curve.x == bound.x and bound.ser < curve.ser


def test_uncoded_training_draws_from_a_range_of_snr(tmp_path):
    settings = MIMO | {"detector": "oampnet", "sweeps": 2, "learn": "weights"}
    options = {"batch": 4, "validation_frames": 4, "trainer": {"max_steps": 2}}
    trained = vfem.train_receiver(settings=settings, snr_db=(10, 20), out=tmp_path, **options)
    assert not trained.receiver.layers[0].values()
    assert (trained.receiver.layers[0].detector.step != 1).all()
    link = vfem.build_link(**MIMO)
    module = vfem.ReceiverTraining(trained.receiver, link, snr_db=(10, 20))
    noise = link.frames_at(0, 500, ebn0_db=module.ebn0_db).observation.noise_var
    snr_db = 10 * (2 / 3 / noise).log10()
    assert 10 < snr_db.min() < 10.2 and 19.8 < snr_db.max() < 20
    assert len(vfem.load_checkpoint(trained.weights, iterations=3).layers) == 3
