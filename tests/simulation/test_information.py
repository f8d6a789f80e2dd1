"""The information of the detector's LLRs and a receiver's cost, as columns of the results."""

import math
import pickle
import warnings

import numpy as np
import pandas
import pytest
import torch
from scipy import integrate, stats

import unfolded_vfem as vfem
from unfolded_vfem.plot import plot_results, read_results
from unfolded_vfem.simulation import statistics

QUIET = {"progress": False, "bounds": []}
CODE = vfem.ConvCode(["111", "101"])


def bpsk_capacity(noise_var):
    llr = stats.norm(2 / noise_var, 2 / noise_var**0.5)
    return 1 - integrate.quad(lambda x: llr.pdf(x) * np.logaddexp2(0, -x / math.log(2)), -40, 80)[0]


def carried(llr, bits):
    return 1 - torch.log2(1 + torch.where(bits, llr, -llr).double().exp()).mean().item()


def test_one_user_carries_the_capacity_of_bpsk():
    link = {"users": 1, "code": "none", "iterations": 1, "ebn0_db": [-3, 2]}
    rows = vfem.simulate_ber(**link, information=True, frames=2000, **QUIET)
    for row in rows:
        width = row.information_high - row.information_low
        assert 0 < width < 0.01
        assert abs(row.information - bpsk_capacity(0.5 * 10 ** (-row.ebn0_db / 10))) < width


@pytest.mark.parametrize("counted", [{}, {"counted_users": [0]}])
def test_hard_decisions_get_a_number_that_can_be_stored(tmp_path, counted):
    class Hard(torch.nn.Module):
        def forward(self, observation, prior):
            return torch.inf * (observation.signatures.mT @ observation.received)

    receiver = vfem.TurboReceiver(Hard(), vfem.Uncoded(), 1)
    run = {"ebn0_db": [0], "frames": 4, "information": True, "out": tmp_path}
    (row,) = vfem.simulate_ber(receiver, **run, **counted, **QUIET)
    assert -math.inf < row.information < -1e6 and read_results(tmp_path) == [row]


def test_the_interval_is_students():
    values = np.random.default_rng(0).normal(0.5, 0.1, 7)
    found = statistics.information(values.sum(), (values**2).sum(), 7)
    wanted = stats.ttest_1samp(values, 0).confidence_interval()
    np.testing.assert_allclose(found, [values.mean(), *wanted])


class Around(torch.nn.Module):
    def __init__(self, receiver):
        super().__init__()
        self.receiver = receiver

    def forward(self, observation, interleaver):
        return self.receiver(observation, interleaver).info[-1]


def test_each_layers_detector_is_measured_on_the_counted_users_also_inside_a_model():
    receiver = vfem.TurboReceiver(vfem.EP("16qam"), vfem.BCJR(CODE), 2)
    link = {"channel": "rayleigh", "users": 3, "info_bits": 31, "ebn0_db": 6, "power_step_db": 3}
    run = {"information": True, "counted_users": [2], "frames": 12, "batch": 2, "threads": 2}
    rows = vfem.simulate_ber(receiver, **link, **run, **QUIET)
    frames = vfem.build_link(receiver, **link).frames_at(0, 12)
    state = receiver.start(frames.observation, frames.interleaver)
    for layer, row in zip(receiver.layers, rows, strict=True):
        state = layer(state)
        wanted = carried(state.message[:, 2, :66], frames.coded[:, 2])
        assert row.information == pytest.approx(wanted, abs=1e-4)
    (last,) = vfem.simulate_ber(Around(receiver), **link, **run, **QUIET)
    assert last.information == pytest.approx(rows[-1].information, abs=1e-6)


def test_a_5g_user_of_a_smaller_qam_counts_only_its_own_bits():
    users = [vfem.PUSCH(1, 12, layers=2), vfem.PUSCH(1, 2, dmrs_ports=[2])]
    receiver = vfem.PUSCHReceiver(users, iterations=1)
    link = {"antennas": 3, "snr_db": 6}
    (row,) = vfem.simulate_ber(
        receiver, **link, information=True, counted_users=[1], frames=4, **QUIET
    )
    frames = vfem.build_link(receiver, **link).frames_at(0, 4)
    seen = frames.observation
    out = receiver(seen.layout.samples_of(seen), seen.noise_var, details=True)
    sent = users[1].code.encode(frames.bits[:, 1, : users[1].payload_bits])
    assert row.information == pytest.approx(carried(out.details[1].llr, sent.bool()), abs=1e-3)


def test_the_command_stores_resumes_and_draws_both_measures(vfem_command, tmp_path):
    line = "ber --estimate channel --channel-error 0.1 --ebn0 2 4 --information --batch 4 --frames"
    vfem_command(f"{line} 4")
    assert "bits an LLR" in vfem_command(f"{line} 8")
    vfem_command(f"{line} 8 --out whole")
    rows = read_results("results")
    assert [row.information for row in rows] == [row.information for row in read_results("whole")]
    assert (tmp_path / "results" / "results-information.png").exists()
    last = [row for row in rows if row.iteration == 5]
    for kind, lines in ("information", 2), ("channel-error", 1):  # the bound knows its channel
        axes = plot_results(rows, kind=kind)
        assert len(axes.lines) == lines
        assert list(axes.lines[0].get_ydata()) == [getattr(x, kind.replace("-", "_")) for x in last]


@pytest.mark.parametrize(
    ("kind", "message"), [("information", "--information"), ("channel-error", "no channel error")]
)
def test_a_plot_of_what_was_not_measured_is_refused(kind, message):
    with pytest.raises(ValueError, match=message):
        plot_results(vfem.simulate_ber(ebn0_db=[2], frames=2, **QUIET), kind=kind)


def test_the_cost_is_the_receivers_time_for_a_frame_and_its_shared_weights_once(monkeypatch):
    class Slow(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.gains = torch.nn.Parameter(torch.ones(3, dtype=torch.complex64))

        def forward(self, observation, prior):
            clock[0] += 0.5
            return observation.signatures.mT @ observation.received

    clock = [0.0]
    monkeypatch.setattr("time.perf_counter", lambda: clock[0])
    receiver = vfem.TurboReceiver(Slow(), vfem.BCJR(CODE), 2, learn="detector_scale")
    first, last = vfem.simulate_ber(receiver, ebn0_db=[2], frames=4, cost=True, **QUIET)
    assert (last.weights, last.frame_ms) == (6 + 2, 2 * 500 / 4)
    assert math.isnan(first.frame_ms)


def test_asking_for_the_cost_keeps_the_stored_counts(vfem_command, tmp_path):
    vfem_command("ber --checkpoint gaussian-I-3 --ebn0 3 --frames 4")
    counts = (tmp_path / "results" / "counts.jsonl").read_bytes()
    assert "ms a frame" in vfem_command("ber --checkpoint gaussian-I-3 --ebn0 3 --frames 4 --cost")
    assert (tmp_path / "results" / "counts.jsonl").read_bytes() == counts
    weights = {row.curve: row.weights for row in read_results("results")}
    stored = sum(each.numel() for each in vfem.load_checkpoint("gaussian-I-3").parameters())
    assert list(weights.values()) == [stored, 0, 0]


def test_the_rows_of_5g_slots_have_one_length(tmp_path):
    rows = vfem.simulate_ber(pusch={"prbs": 1, "mcs": 4}, snr_db=[3], frames=2, out=tmp_path)
    for found in rows, read_results(tmp_path), pickle.loads(pickle.dumps(rows)):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            table = pandas.DataFrame(found)
        assert table.throughput.isna().tolist() == [True] * 5 + [False]
    assert len(plot_results(table, kind="throughput").lines[0].get_xdata()) == 1
