"""Receivers whose layers differ: in settings, checkpoints, simulation and training."""

import shutil
from pathlib import Path

import pytest
import torch
from own_parts import Canceller, ScaledNoise, WeightedBCJR, Wrapper, perturbed
from reference import FIXTURES, close, settings_of
from safetensors import safe_open
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import unfolded_vfem as vfem
from unfolded_vfem.plot import read_results
from unfolded_vfem.settings.build import build_receiver
from unfolded_vfem.settings.weights import write_weights

CODE = vfem.ConvCode(["111", "101"])
DECODER = vfem.BCJR(CODE)
FILE = "a.safetensors"
OWN = "own_parts:Canceller"
pytestmark = pytest.mark.usefixtures("vfem_command")  # for its empty folder


def mixed():
    detectors = [vfem.DDF(), Canceller(0.5), vfem.EP(sweeps=2), Canceller(0.5)]
    decoders = [WeightedBCJR(), vfem.BCJR(CODE, "max-log"), DECODER, DECODER]
    steps = [None, ScaledNoise(), "noise", ScaledNoise()]
    return detectors, decoders, steps


def mixed_receiver():
    detectors, decoders, steps = mixed()
    return perturbed(vfem.TurboReceiver(detectors, decoders, estimate=steps, learn="all"))


def assert_same(one, other, **link):
    frames = vfem.build_link(other, info_bits=20, **link).draw(2)
    close(one(*frames[:2]).info, other(*frames[:2]).info, 0)
    assert [name for name, _ in one.named_parameters()] == [n for n, _ in other.named_parameters()]


def errors(rows):
    return [(row.iteration, row.bits, row.bit_errors) for row in rows]


@pytest.mark.parametrize(
    ("per_layer", "counts"),
    [
        ((), [1, 1, 1]),
        ("detector", [3, 1, 1]),
        (["decoder", "estimate"], [1, 3, 3]),
        (True, [3, 3, 3]),
    ],
)
def test_per_layer_gives_each_layer_an_instance(per_layer, counts):
    classes = {
        "detector": OWN,
        "code": "own_parts:WeightedBCJR",
        "estimate": "own_parts:ScaledNoise",
    }
    receiver = build_receiver(settings_of(classes | {"iterations": 3, "per_layer": per_layer}))
    names = [name for name, _ in receiver.named_parameters()]
    assert [
        sum(part in x for x in names) for part in ("detector", "decoder", "estimator")
    ] == counts


def test_a_stack_in_a_file_or_a_flag_is_the_list_in_python(vfem_command):
    Path("mine.yaml").write_text(
        "detector: ep\nsweeps: 2\nebn0_db: 3\nframes: 20\nbounds: [single-user]\nstack:\n  - ddf\n"
        "  - {detector_options: {damping: 0.3}, decoder_options: {algorithm: max-log}}\n"
        "  - {detector: ep, estimate: noise}\n"
    )
    vfem_command("ber mine.yaml --out file")
    code = vfem.ConvCode.from_octal(["23", "35"])
    detectors = [vfem.DDF(), vfem.EP(sweeps=2, damping=0.3), vfem.EP()]
    decoders = [vfem.BCJR(code), vfem.BCJR(code, "max-log"), vfem.BCJR(code)]
    receiver = vfem.TurboReceiver(detectors, decoders, estimate=[None, None, "noise"])
    rows = vfem.simulate_ber(receiver, ebn0_db=3, frames=20)
    assert errors(read_results("file")) == errors(rows) and rows[0].curve == "ddf + ep, flooding"
    vfem_command("ber --stack ddf ep --ebn0 3 --frames 20 --out flag")
    rows = vfem.simulate_ber(vfem.TurboReceiver(detectors[::2], decoders[0]), ebn0_db=3, frames=20)
    assert errors(read_results("flag")) == errors(rows)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"stack": ["ep", "ep"], "iterations": 3}, "`stack` lists 2 layers"),
        ({"stack": ["ep", {"users": 2}]}, "layer 2: unknown setting of one layer 'users'"),
        ({"stack": ["ep", "epp"]}, "layer 2: detector: unknown value"),
        ({"stack": [{"decoder": "ldpc-nr"}]}, "all layers decode one code"),
        ({"stack": ["wang-poor"]}, "a whole receiver"),
        ({"stack": [{}, "ep"], "detector": "wang-poor"}, "fixes the schedule"),
        ({"stack": [[1, 2]]}, "layer 1: expected `key: value`"),
        ({"per_layer": "detectors"}, "nearest is 'detector'"),
    ],
)
def test_mistakes_in_these_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        build_receiver(settings_of(settings))


def test_mixed_layers_load_from_modules_or_from_named_classes(vfem_command):
    receiver = mixed_receiver()
    vfem.save_checkpoint(receiver, FILE)
    detectors, decoders, steps = mixed()
    detectors[0] = steps[2] = None  # ours need not be handed over
    assert_same(
        vfem.load_checkpoint(FILE, detector=detectors, decoder=decoders, estimate=steps), receiver
    )
    classes = {
        "detector": OWN,
        "code": "own_parts:WeightedBCJR",
        "estimate": "own_parts:ScaledNoise",
    }
    assert_same(vfem.load_checkpoint(FILE, **classes), receiver)
    flags = " ".join(f"--{key} {name}" for key, name in classes.items())
    vfem_command(f"ber --checkpoint {FILE} {flags} --ebn0 3 --frames 9")
    rows = vfem.simulate_ber(receiver, ebn0_db=3, frames=9)
    assert errors(read_results("results"))[:4] == errors(rows)[:4]
    vfem.simulate_capture(receiver, out="c.npz", frames=2)
    assert vfem.decode_capture("c.npz", receiver=receiver)["bits"].shape == (4, 2, 4, 128)


def test_no_layers_class_is_imported_unasked():
    Path("trap.py").write_text("open('sprung', 'w')")
    for key in "detector", "decoder", "estimate":
        write_weights(Path(FILE), {}, {"stack": [{}, {key: "trap.py:A"}]}, overwrite=True)
        with pytest.raises(ValueError, match="runs no code"):
            vfem.load_checkpoint(FILE)
        with pytest.raises(ValueError, match="each class needs its module"):
            vfem.load_checkpoint(FILE, **{key: [Canceller(), None]})
        with pytest.raises(ValueError, match="give a list of modules"):
            vfem.load_checkpoint(FILE, **{key: Canceller()})
    stack = [{"detector": "trap.py:A"}, {"detector": OWN}]
    write_weights(Path(FILE), {}, {"stack": stack}, overwrite=True)
    with pytest.raises(ValueError, match="name each layer's class"):
        vfem.load_checkpoint(FILE, detector=OWN)
    assert not Path("sprung").exists()


def test_weights_that_some_layers_share_are_shared_again():
    first, second = Canceller(), Canceller()
    receiver = perturbed(vfem.TurboReceiver([first, second, first], DECODER))
    vfem.save_checkpoint(receiver, FILE)
    for given in OWN, Canceller():
        loaded = vfem.load_checkpoint(FILE, detector=given)
        assert_same(loaded, receiver)
        assert len(list(loaded.parameters())) == 2


def test_each_layers_channel_prior_is_stored():
    link = {"channel": "tdl", "users": 2, "subcarriers": 12}
    grid = vfem.OFDMGrid.comb(2, 12)
    prior = vfem.ChannelPrior.generic(grid, max_delay=1e-6)
    steps = [vfem.PilotLMMSE(prior), vfem.ChannelEM(prior), vfem.ChannelEM(prior, adapt=False)]
    decoder = vfem.BeliefPropagation(vfem.LDPCCode.nr(144, 288, 2), 1)
    receiver = perturbed(vfem.TurboReceiver(vfem.EP("qpsk"), decoder, estimate=steps, learn="all"))
    vfem.save_checkpoint(receiver, FILE, **link)
    frames = vfem.build_link(receiver, **link).draw(2)
    close(vfem.load_checkpoint(FILE)(*frames[:2]).info, receiver(*frames[:2]).info, 0)


def test_only_layered_receivers_need_format_3_whose_stored_file_opens():
    for detector, version in (vfem.EP(), "1"), ([vfem.DDF(), vfem.EP()], "3"):
        vfem.save_checkpoint(vfem.TurboReceiver(detector, DECODER), FILE, overwrite=True)
        with safe_open(FILE, "pt") as file:
            assert file.metadata()["vfem_format"] == version
    receiver = vfem.load_checkpoint(FIXTURES / "weights-3.safetensors", detector=OWN)
    assert isinstance(receiver.layers[0].detector, vfem.DDF)
    assert [layer.detector.module.weight for layer in receiver.layers[1:]] == [0.25, 0.75, 0.25]


def test_a_recipe_trains_each_layer_apart_and_shows_it_in_tensorboard(vfem_command):
    Path("mine.yaml").write_text(
        f"model:\n  batch: 4\n  validation_frames: 4\n  settings:\n    detector: {OWN}\n"
        "    info_bits: 20\n    per_layer: [detector]\n    stack: [ep, {}, {}]\n"
        "trainer: {max_steps: 3, val_check_interval: 3}\n"
    )
    vfem_command("train mine.yaml --out run")
    vfem_command("train mine.yaml --out run --resume --trainer.max_steps 4")
    receiver = vfem.load_checkpoint("run/mine.safetensors", detector=OWN)
    assert len({1.0, *(layer.detector.module.weight.item() for layer in receiver.layers[1:])}) == 3
    events = EventAccumulator("run/tensorboard/learned").Reload()
    steps = events.Scalars("6 learned schedule by iteration/step")
    assert [event.step for event in steps] == [2, 3]
    close([x.value for x in steps], [x.values()["step"].item() for x in receiver.layers[1:]], 1e-6)
    assert len(events.Scalars("3 errors by iteration/BER")) == 3


def test_a_receiver_object_of_mixed_layers_trains_into_a_checkpoint():
    receiver = mixed_receiver()
    link = vfem.build_link(receiver, info_bits=20)
    options = {"batch": 2, "validation_frames": 2, "trainer": {"max_steps": 2}}
    weights = vfem.train_receiver(receiver, link=link, out="run", **options).weights
    detectors, decoders, steps = mixed()
    steps[2] = None
    loaded = vfem.load_checkpoint(weights, detector=detectors, decoder=decoders, estimate=steps)
    assert_same(loaded, receiver)


def test_a_run_from_before_wrapped_parts_were_learned_opens_and_goes_on():
    shutil.copytree(FIXTURES / "wrapped-1", "run")
    loaded = vfem.load_checkpoint("run/receiver.safetensors", detector=Wrapper(vfem.EP()))
    stored = torch.load("run/last.ckpt")
    close(
        loaded.layers[1].raw["temperature"],
        stored["state_dict"]["receiver.layers.1.raw.temperature"],
        0,
    )
    assert not loaded.layers[1].raw["site_damping"].any()

    receiver = vfem.TurboReceiver(Wrapper(vfem.EP()), DECODER, 2, learn="all")
    link = vfem.build_link(receiver, info_bits=20)
    options = {"batch": 2, "validation_frames": 2, "trainer": {"max_steps": 3}}
    vfem.train_receiver(receiver, link=link, out="run", resume=True, **options)
    history = torch.load("run/last.ckpt")["optimizer_states"][0]["state"]
    for index, (name, _) in enumerate(receiver.named_parameters()):
        assert history[index]["step"] == (1 if "site" in name or "sweep" in name else 3)
