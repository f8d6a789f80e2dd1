import pickle
from dataclasses import replace

import pytest
import torch
from reference import FIXTURES, ROOT, close, settings_of
from safetensors.torch import save_file

import unfolded_vfem as vfem
from unfolded_vfem.settings.build import build_receiver
from unfolded_vfem.settings.weights import weights_of, write_weights
from unfolded_vfem.simulation.simulator import Simulator


@pytest.mark.parametrize(
    ("name", "ebn0_db", "frames", "rival", "most"),
    [
        ("ddf-aided-I-3", 3.5, 512, "ddf-aided", 0.9),
        ("gaussian-I-3", 3.5, 512, "gaussian", 0.9),
        ("ddf-aided-II-4", 3.5, 16, "ddf-aided", 0.9),
        ("ep-I-3", 3.5, 512, "exact", 1.4),  # 0.1 dB
        ("mimo-4x4-16qam", 9, 512, "gaussian", 0.9),
    ],
)
def test_shipped_checkpoints_hold_against_their_rivals(name, ebn0_db, frames, rival, most):
    assert (ROOT / "train" / f"{name}.yaml").exists()
    settings = settings_of({"checkpoint": name, "ebn0_db": ebn0_db})
    fixed = replace(settings, checkpoint=None, learn=(), detector=rival)
    ours, theirs = (Simulator(s).run(0, frames)["bit_errors"][-1] for s in (settings, fixed))
    assert ours < most * theirs


@pytest.mark.parametrize("share", [False, True])
def test_round_trip(share, tmp_path):
    settings = settings_of(
        {"detector": "ddf-aided", "iterations": 3, "learn": "all", "share": share, "octal": [7, 5]}
    )
    receiver, frames = build_receiver(settings), Simulator(settings).link.frames_at(0, 2)
    for parameter in receiver.parameters():
        parameter.data.normal_(0, 0.3)
    vfem.save_checkpoint(receiver, tmp_path / "a.safetensors")
    close(
        vfem.load_checkpoint(tmp_path / "a.safetensors")(*frames[:2]).info,
        receiver(*frames[:2]).info.detach(),
        0,
    )
    with pytest.raises(FileExistsError):
        vfem.save_checkpoint(receiver, tmp_path / "a.safetensors")


def test_damaged_and_foreign_files_are_refused(tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "sprung"), "w")

    good, path = (FIXTURES / "weights-1.safetensors").read_bytes(), tmp_path / "x.safetensors"
    for content, message in [
        (good[:-9], "damaged"),
        (good[:-1] + bytes([good[-1] ^ 1]), "checksum"),
        (good.replace(b'"vfem_format":"1"', b'"vfem_format":"7"'), "format 7"),
        (pickle.dumps(Trap()), "never loaded"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            vfem.load_checkpoint(path)
    assert not (tmp_path / "sprung").exists()
    save_file({"weight": torch.ones(1)}, path)
    with pytest.raises(ValueError, match="not a checkpoint"):
        vfem.load_checkpoint(path)


def test_a_file_cannot_have_code_imported(tmp_path):
    (tmp_path / "trap.py").write_text(f"open({str(tmp_path / 'sprung')!r}, 'w')")
    for key in ("detector", "DETECTOR", "code", "decoder", "estimate"):
        for name in (f"{tmp_path}/trap.py:A", f" {tmp_path}/trap.py:A\n"):
            write_weights(tmp_path / "x.safetensors", {}, {key: name}, overwrite=True)
            with pytest.raises(ValueError, match="runs no code"):
                vfem.load_checkpoint(tmp_path / "x.safetensors")
    assert not (tmp_path / "sprung").exists()


def test_mismatches_are_named(tmp_path):
    with pytest.raises(ValueError, match="trained with iterations = 3, not 5"):
        vfem.load_checkpoint("gaussian-I-3", iterations=5)
    with pytest.raises(ValueError, match="nearest is 'gaussian-I-3'"):
        vfem.load_checkpoint("gausian-I-3")
    write_weights(
        tmp_path / "x.safetensors",
        weights_of(vfem.load_checkpoint("gaussian-I-3")),
        {"learn": "all"},
        overwrite=True,
    )
    with pytest.raises(ValueError, match="does not fit this receiver"):
        vfem.load_checkpoint(tmp_path / "x.safetensors")
