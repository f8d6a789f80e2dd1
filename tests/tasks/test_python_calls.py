"""What the commands do, from Python."""

import math
import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from reference import FIXTURES, ROOT, close
from torch import nn

import unfolded_vfem as vfem
from unfolded_vfem.plot import plot_results, read_results

SMALL = {"users": 2, "info_bits": 16, "ebn0_db": [2, 3], "frames": 40, "progress": False}
CODE = vfem.ConvCode(["111", "101"])


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


class Scaled(nn.Module):
    """An M step with a weight, and an argument."""

    def __init__(self, power=1.0):
        super().__init__()
        self.power, self.factor = power, nn.Parameter(torch.tensor(1.5))

    def forward(self, given, current, symbols):
        return current.replace(noise_var=given.noise_var * self.factor**self.power)


def learned(detector, **options):
    receiver = vfem.TurboReceiver(detector, vfem.BCJR(CODE, "max-log"), 2, learn="all", **options)
    for layer in receiver.layers:
        for parameter in layer.raw.values():
            parameter.data.normal_(0, 0.3)
    return receiver


def counts(rows):
    return [row.bit_errors for row in rows if row.curve == rows[0].curve]


def test_rows_are_the_commands_and_nothing_is_written(vfem_command):
    rows = vfem.simulate_ber(detector="ep", ebn0_db=np.arange(1, 3), frames=20)
    assert not list(Path().iterdir())
    vfem_command("ber --detector ep --ebn0 1 2 --frames 20")
    assert rows == read_results("results")
    table = pd.DataFrame(rows)
    assert table.ber.tolist() == [row.bit_errors / row.bits for row in rows]
    from matplotlib import pyplot

    axes = plot_results(table[table.iteration == 5])
    assert axes.figure is pyplot.gcf()
    close(axes.lines[0].get_ydata(), [rows[4].ber, rows[9].ber])
    pyplot.close()


def test_a_file_and_a_folder():
    rows = vfem.simulate_ber(FIXTURES / "experiment-1.yaml", out="run", progress=False)
    assert rows == read_results("run") and Path("run/experiment-1.png").exists()
    assert [row[:7] for row in rows] == [row[:7] for row in read_results(FIXTURES / "run-1")]


def test_a_receiver_object_counts_as_its_settings_do_and_is_left_alone():
    receiver = vfem.TurboReceiver(vfem.EP(sweeps=2), vfem.BCJR(CODE), 3, estimate="noise")
    named = {"detector": "ep", "sweeps": 2, "octal": [7, 5], "iterations": 3, "estimate": "noise"}
    ours, theirs = vfem.simulate_ber(receiver, **SMALL), vfem.simulate_ber(**named, **SMALL)
    assert counts(ours) == counts(theirs) and ours[0].key == theirs[0].key
    assert receiver.training and receiver.coded_bits is None
    with pytest.raises(ValueError, match="receiver object decides `iterations`"):
        vfem.simulate_ber(receiver, iterations=4)


def test_a_model_around_a_receiver_never_shares_counts_with_a_changed_self():
    class Model(nn.Module):
        def __init__(self):
            super().__init__()
            self.receiver, self.gain = vfem.TurboReceiver(vfem.EP(), vfem.BCJR(CODE), 3), 1.0

        def forward(self, observation, interleaver):
            state = self.receiver.start(observation, interleaver)
            for layer in self.receiver.layers:
                state = layer(state.replace(prior=self.gain * state.prior))
            return state

    model = Model()
    by_iteration = counts(vfem.simulate_ber(model.receiver, **SMALL))
    assert counts(vfem.simulate_ber(model, out="run", **SMALL)) == by_iteration[2::3]
    model.gain = 0.0
    assert counts(vfem.simulate_ber(model, out="run", **SMALL)) == by_iteration[0::3]


@pytest.mark.parametrize("users", [1, 2])
def test_a_saved_receiver_keeps_its_interleaver_in_python_and_in_the_command(users, vfem_command):
    order = vfem.Interleaver.random(CODE.coded_length(21), users)
    detector = vfem.DDFAided("16qam", sweeps=2, order=[1, 0])
    receiver = learned(detector, schedule="hybrid", interleaver=order)
    vfem.save_checkpoint(receiver, "own.safetensors", users=2, channel="rayleigh")
    loaded = vfem.load_checkpoint("own.safetensors")
    frames = vfem.build_link(loaded).draw(3)
    close(frames.interleaver.permutation.squeeze(), order.permutation)
    close(loaded(frames.observation).info, receiver(frames.observation).info, 0)
    vfem_command("ber --checkpoint own.safetensors --ebn0 2 3 --frames 40")
    rows = vfem.simulate_ber(receiver, users=2, channel="rayleigh", ebn0_db=[2, 3], frames=40)
    assert counts(read_results("results")) == counts(rows) and rows[0].bits == 40 * 2 * 21


@pytest.mark.parametrize("name", ["wang-poor", "alexander-grant-reed", "kobayashi-boutros-caire"])
def test_presets_are_saved(name):
    receiver = vfem.preset(name, vfem.BCJR(CODE), 2).double()
    vfem.save_checkpoint(receiver, "own.safetensors")
    frames = vfem.build_link(receiver, amplitude_error=0.1).draw(2)
    close(vfem.load_checkpoint("own.safetensors")(*frames[:2]).info, receiver(*frames[:2]).info, 0)


def test_a_users_m_step_is_saved_and_never_imported_unasked(vfem_command, monkeypatch):
    receiver = learned(vfem.GaussianSISO(), estimate=Scaled(power=2.0))
    receiver.layers[0].estimator.factor.data.fill_(3.0)
    vfem.save_checkpoint(receiver, "own.safetensors")
    with pytest.raises(ValueError, match="name it yourself as `estimate`"):
        vfem.load_checkpoint("own.safetensors")
    frames = vfem.build_link(receiver).draw(2)
    monkeypatch.setitem(sys.modules, "mine", sys.modules[__name__])
    for given in Scaled(power=2.0), "mine:Scaled":
        loaded = vfem.load_checkpoint("own.safetensors", estimate=given)
        close(loaded(*frames[:2]).info, receiver(*frames[:2]).info, 0)
    vfem_command("ber --checkpoint own.safetensors --estimate mine:Scaled --ebn0 3 --frames 9")
    assert counts(read_results("results")) == counts(vfem.simulate_ber(receiver, ebn0=3, frames=9))


def test_what_could_not_be_loaded_again_is_not_saved():
    receiver = learned(vfem.GaussianSISO())
    receiver.extra = nn.Linear(1, 1)
    with pytest.raises(ValueError, match="extra.bias was added"):
        vfem.save_checkpoint(receiver, "own.safetensors")
    del receiver.extra
    receiver.layers[1].detector = vfem.EP()
    with pytest.raises(ValueError, match="lacks layers.1.raw.site_damping"):
        vfem.save_checkpoint(receiver, "own.safetensors")
    receiver.layers[1].schedule = "hybrid"
    with pytest.raises(TypeError, match="state_dict"):
        vfem.save_checkpoint(receiver, "own.safetensors")
    assert not list(Path().iterdir())


def test_a_link_goes_on_to_new_frames_and_takes_another_ebn0():
    first, second = (vfem.build_link(users=2, info_bits=8) for _ in range(2))
    joined = torch.cat([first.draw(2).bits, first.draw(3).bits])
    assert torch.equal(joined, second.draw(5).bits) and not torch.equal(joined[0], joined[2])
    ratio = first.draw(1).truth.noise_var / first.draw(1, ebn0_db=14).truth.noise_var
    assert math.isclose(ratio, 10, rel_tol=1e-6)


def test_captures_from_python_equal_the_commands(vfem_command):
    arrays = vfem.simulate_capture(out="c.npz", users=2, frames=3)
    vfem_command("simulate --out own.npz --users 2 --frames 3")
    vfem_command("decode own.npz --out d.npz --detector ep")
    code = vfem.ConvCode.from_octal(["23", "35"])
    with np.load("own.npz") as sent, np.load("d.npz") as decoded:
        close(arrays["received"], sent["received"], 0)
        close(vfem.decode_capture("c.npz", detector="ep")["llr"], decoded["llr"], 0)
        receiver = vfem.TurboReceiver(vfem.EP(), vfem.BCJR(code))
        close(vfem.decode_capture("c.npz", receiver=receiver)["llr"], decoded["llr"], 0)


@pytest.mark.parametrize("code", ["ldpc-nr", "turbo-lte"])
def test_the_single_user_bound_gets_the_whole_decoding_budget(code):
    settings = {"code": code, "info_bits": 104, "decoder_options": {"iterations": 1}}
    rows = vfem.simulate_ber(users=1, **settings, ebn0_db=1, frames=64)
    errors = {row.curve: row.bit_errors for row in rows}
    assert len(errors) == 2 and len(set(errors.values())) == 1 and rows[-1].bit_errors


def test_a_batch_beyond_the_memory_is_refused():
    with pytest.raises(ValueError, match="a batch of 10000000 frames needs about"):
        vfem.simulate_ber(scenario="II", ebn0_db=2, batch=10**7, frames=10**7)


@pytest.mark.parametrize("command", ["ber", "exit"])
@pytest.mark.parametrize("flags", ["--detector gepnet", "--chips 4096 --fading fast"])
def test_a_frame_beyond_the_memory_is_refused(command, flags, vfem_command, monkeypatch):
    monkeypatch.setattr("unfolded_vfem.link.footprint.physical_memory", lambda: 24 << 30)
    link = "--channel rayleigh --users 1024 --modulation 16qam --frames 1"
    assert "one frame of 1024 users" in vfem_command(f"{command} {link} {flags}", status=1)


def test_training_beyond_the_memory_is_refused():
    with pytest.raises(ValueError, match="a batch of 1000000 frames needs about"):
        vfem.train_receiver(settings={"scenario": "II"}, batch=10**6)


@pytest.mark.parametrize("fading", ["block", "fast"])
def test_the_example_detector_is_exact_for_one_user_on_a_complex_channel(fading):
    example = runpy.run_path(str(ROOT / "examples/own_detector.py"))["SoftCanceller"]()
    seen = (
        vfem.build_link(channel="rayleigh", fading=fading, users=1, antennas=3).draw(2).observation
    )
    prior = torch.zeros(2, 1, seen.times)
    close(example(seen, prior), vfem.ExactAPP()(seen, prior).extrinsic, 1e-4, 1e-4)
