"""The setting `impairments` in flags, files and calls, and in what is stored."""

import shutil
from pathlib import Path

import numpy as np
import own_parts
import pytest
import torch
from own_parts import Hum
from reference import close, settings_of

import unfolded_vfem as vfem
from unfolded_vfem.plot import read_results

SLOTS = {"pusch": {"prbs": 2, "mcs": 4}, "antennas": 2}
FLAGS = "--pusch prbs=2 mcs=4 --antennas 2"
RUN = SLOTS | {"snr_db": 5, "frames": 4, "iterations": 1, "progress": False}
STAGES = (
    ("interferer", (("power_db", (-2.5, 5.0)), ("prbs", (0, 1, 2)))),
    ("converter", (("bits", 3),)),
)


@pytest.mark.parametrize(
    "value",
    [
        [vfem.Interferer((-2.5, 5), prbs=range(3)), vfem.Converter(np.int64(3))],
        torch.nn.Sequential(vfem.Interferer([-2.5, 5], prbs=[2, 1, 0]), vfem.Converter((3, 3))),
        ["interferer:power_db=-2.5..5,prbs=0..2", "converter:bits=3"],
        "Interferer:prbs=0,1,2,power-db=[-2.5, 5], adc:bits=3",
        ["interferer", "power_db=(-2.5,5)", "prbs=[0,1,2]", "doppler=100", "converter:bits=3"],
        [{"interferer": {"power_db": ["-2.5", "5"], "prbs": "0..2"}}, {"converter": "bits=3"}],
        {"interferer": {"power_db": (-2.5, 5), "prbs": np.arange(3)}, "converter": {"bits": 3}},
        [(vfem.Interferer, {"power_db": (-2.5, 5), "prbs": range(3)}), "converter:bits=3"],
        [{"interferer": "", "power_db": ["-2.5", "5"], "prbs": "0..2"}, {"adc": "", "bits": "3"}],
        STAGES,
    ],
)
def test_every_spelling_gives_the_same_setting(value):
    assert settings_of({"impairments": value}).impairments == STAGES


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("interfer", "the nearest is 'interferer'"),
        ("interferer:power=5", "the nearest is 'power_db'"),
        ("interferer:power_db=2,5", r"the number 2.5, the list \[2,5\] or the range 2..5"),
        ("interferer:power_db=0:10", "power_db must be a number"),
        ("interferer:power_db=9..1", r"range \(low, high\)"),
        ("interferer:power_db=1,power_db=2", "stands twice"),
        ("interferer:doppler=0..400", "doppler must be a number"),
        ("antennas:gains_db=[[1,2],3", "must be a number"),
        ("antennas:gains_db=[[1,2],3]]", "do not match"),
        ({"own_parts:Hum": {"level": {"a": 1}}}, "expected a value or a list"),
        ("converter", "needs the option bits"),
        ("converter:3", "name=value"),
        ("converter:bits=13", "from 1 to 12"),
        ("converter:bits=2.5", "whole number"),
        ([{"name": "converter", "bits": "3"}], "belongs to no stage"),
        ({"tone": "", "convertr": {"bits": "3"}}, "the nearest is 'converter'"),
        ("bits=3", "belongs to no stage"),
        ("polynomial:coefficients=[[1,2],[3]]", "coefficients must be"),
        ([lambda signal, random: signal], "a stage of yours is an nn.Module"),
    ],
)
def test_mistakes_name_their_cause(value, message):
    with pytest.raises(ValueError, match=message):
        settings_of({"impairments": value})


def test_lists_may_hold_ranges():
    for text, gains in ("[(-3,3)]", [(-3, 3)]), ("-3..3", [(-3, 3)]), ("[[1,2],0]", [(1, 2), 0]):
        (_, options), *_ = settings_of({"impairments": f"antennas:gains_db={text}"}).impairments
        assert options == (("gains_db", tuple(gains)),)


def test_flags_a_file_and_a_call_give_the_same_counts_and_keys(vfem_command):
    shutil.copy(own_parts.__file__, "mine.py")
    Path("folder").mkdir()
    Path("folder/slots.yaml").write_text(
        "pusch: {prbs: 2, mcs: 4}\nantennas: 2\nimpairments:\n"
        "  - polynomial: {coefficients: [1, 0, -0.1+0.1j]}\n  - ../mine.py:Hum: {level: 0.5}\n"
    )
    run = "--snr 5 --frames 4 --iterations 1"
    stages = "polynomial:coefficients=[1,0,-0.1+0.1j] mine.py:Hum:level=0.5"
    vfem_command(f"ber {FLAGS} --impairments {stages} {run} --out flags")
    vfem_command(f"ber folder/slots.yaml {run} --out file")
    amplifier = vfem.Amplifier.polynomial([1, 0, -0.1 + 0.1j])
    rows = [read_results(name)[-1] for name in ("flags", "file")]
    for own in (Hum, {"level": 0.5}), Hum(2, 0.5):
        rows.append(vfem.simulate_ber(**RUN, impairments=[amplifier, own])[-1])
    assert len({(row.bit_errors, row.free_energy) for row in rows}) == 1
    assert len({row.key for row in rows[:3]}) == 1


def test_counts_are_keyed_by_the_stages():
    def key(*stages):
        return vfem.simulate_ber(**RUN, impairments=stages)[-1].key

    rare = Hum(2)
    rare.level_after_many_frames = 3
    ours = [(), [vfem.Tone()], [vfem.Tone(1)], [vfem.Tone(), vfem.Tone()]]
    keys = [key(*stages) for stages in [*ours, [Hum(2)], [Hum(2, 0.9)], [rare]]]
    assert len(set(keys)) == len(keys)
    assert keys[0] == vfem.simulate_ber(**RUN)[-1].key and keys[4] == key(Hum(2))


def test_a_stage_that_draws_by_itself_is_refused():
    class Unrepeatable(Hum):
        def forward(self, signal, random):
            return signal + torch.randn_like(signal)

    with pytest.raises(ValueError, match="from its argument `random`"):
        vfem.simulate_ber(**RUN, impairments=Unrepeatable)


def test_a_users_stage_draws_from_a_range_or_is_told_how():
    class Level(Hum):
        def forward(self, signal, random):
            return 0 * signal + random.value(self.level).view(-1, 1, 1)

    link = vfem.build_link(impairments=[(Level, "level=2..3")])
    levels = link.draw(1000).observation.received[:, 0, 0]
    close(levels.sort().values, torch.linspace(2, 3, 1000), 0.08)
    with pytest.raises(TypeError, match=r"Hum: .* random.value\(self.level\)"):
        vfem.build_link(impairments="own_parts:Hum:level=2..3").draw(1)


def test_an_option_or_the_whole_list_can_be_swept(vfem_command):
    ber = f"ber {FLAGS} --snr 20 --frames 4 --iterations 1"
    vfem_command(f"{ber} --impairments tone converter --sweep impairments.converter.bits 1 8")
    coarse, fine = read_results("results")
    assert (coarse.x, fine.x) == (1, 8) and coarse.channel_error > 2 * fine.channel_error
    vfem_command(
        f"{ber} --estimate pilot-lmmse --sweep impairments none interferer:power_db=20 --out lists"
    )
    assert [(x.x, x.bler) for x in read_results("lists")] == [
        ("none", 0),
        ("interferer:power_db=20", 1),
    ]
    two = f"{ber} --impairments tone tone --out two --sweep"
    assert "the stages are tone, tone" in vfem_command(f"{two} impairments.tone.power_db 1 2", 1)
    vfem_command(f"{two} impairments.1.power_db -1 2")


def test_a_capture_has_the_links_samples(vfem_command):
    vfem_command(f"simulate {FLAGS} --snr 30 --frames 2 --impairments tone:power_db=20 --out a.npz")
    plain = vfem.simulate_capture(**SLOTS, snr_db=30, frames=2)
    added = np.abs(np.load("a.npz")["received"] - plain["received"])
    np.testing.assert_allclose(
        added, np.broadcast_to(10.0 * (np.arange(24) == 12), added.shape), atol=1e-4
    )


def test_training_sees_the_stages_and_its_checkpoint_keeps_them(vfem_command):
    train = (
        "train gaussian-I-3 --model.batch 2 --model.validation_frames 8 --trainer.max_steps 1 "
        "--trainer.val_check_interval 1"
    )
    printed = vfem_command(f"{train} --impairments tone:power_db=20..30 converter:bits=1 --out run")
    assert float(printed.split("BER, fixed: ")[1].split()[0]) > 0.3
    loaded = vfem.load_checkpoint("run/gaussian-I-3.safetensors")
    assert len(vfem.build_link(loaded).draw(1).observation.received[0, 0].unique()) <= 2
    assert (
        len(vfem.build_link(loaded, impairments="none").draw(1).observation.received.unique()) > 99
    )
    assert "cannot resume" in vfem_command(f"{train} --out run --resume", 1)


def test_the_python_call_trains_on_stages_in_place_of_the_recipes():
    def ber(impairments):
        settings = {"impairments": "tone:power_db=30"}
        run = {"batch": 2, "validation_frames": 8, "settings": settings}
        steps = {"max_steps": 1, "val_check_interval": 1}
        trained = vfem.train_receiver("gaussian-I-3", impairments=impairments, trainer=steps, **run)
        return trained.metrics["validation/BER, fixed"]

    assert ber([vfem.Impulses(30, 0.5)]) > 0.3 and ber(None) > 0.3
    assert ber("none") < 0.1 and ber([]) < 0.1
    with pytest.raises(ValueError, match="pass link=build_link"):
        vfem.train_receiver(vfem.load_checkpoint("gaussian-I-3"), impairments="tone")


def test_a_checkpoint_cannot_import_a_stage(tmp_path):
    (tmp_path / "planted.py").write_text("raise SystemExit('imported')")
    receiver = vfem.TurboReceiver(vfem.EP(), vfem.Uncoded())
    path = tmp_path / "a.safetensors"
    vfem.save_checkpoint(receiver, path, impairments=[f"{tmp_path / 'planted.py'}:Stage"])
    loaded = vfem.load_checkpoint(path)
    vfem.save_checkpoint(loaded, path, overwrite=True)
    for source in {"source": loaded}, {"checkpoint": path}:
        with pytest.raises(ValueError, match="the stage Stage, and loading a file runs no code"):
            vfem.build_link(**source)
        vfem.build_link(**source, impairments="none")
