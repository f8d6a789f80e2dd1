import json
import pickle
from dataclasses import replace

import pytest
import torch
from reference import FIXTURES, ROOT, close
from safetensors.torch import save_file

import unfolded_vfem as vfem
from unfolded_vfem.settings.build import build_receiver
from unfolded_vfem.settings.checkpoints import resolve_with_checkpoint, save_checkpoint
from unfolded_vfem.settings.resolve import resolve
from unfolded_vfem.settings.weights import write_weights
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
    settings = resolve_with_checkpoint({"checkpoint": name, "ebn0_db": ebn0_db})[0]
    fixed = replace(settings, checkpoint=None, learn=(), detector=rival)
    ours, theirs = (Simulator(s).run(0, frames)["bit_errors"][-1] for s in (settings, fixed))
    assert ours < most * theirs


@pytest.mark.parametrize("share", [False, True])
def test_round_trip(share, tmp_path):
    settings = resolve(
        {"detector": "ddf-aided", "iterations": 3, "learn": "all", "share": share, "octal": [7, 5]}
    )[0]
    receiver, frames = build_receiver(settings), Simulator(settings).link.draw(0, 2)
    for parameter in receiver.parameters():
        parameter.data.normal_(0, 0.3)
    save_checkpoint(tmp_path / "a.safetensors", receiver, settings, False)
    close(
        vfem.load_checkpoint(tmp_path / "a.safetensors")(*frames[:2]).info,
        receiver(*frames[:2]).info.detach(),
        0,
    )
    with pytest.raises(FileExistsError):
        save_checkpoint(tmp_path / "a.safetensors", receiver, settings, False)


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
    for key in ("detector", "DETECTOR", "code", "decoder"):
        for name in (f"{tmp_path}/trap.py:A", f" {tmp_path}/trap.py:A\n"):
            write_weights(
                tmp_path / "x.safetensors", torch.nn.Identity(), json.dumps({key: name}), True
            )
            with pytest.raises(ValueError, match="runs no code"):
                vfem.load_checkpoint(tmp_path / "x.safetensors")
    assert not (tmp_path / "sprung").exists()


def test_mismatches_are_named(tmp_path):
    with pytest.raises(ValueError, match="trained with iterations = 3, not 5"):
        vfem.load_checkpoint("gaussian-I-3", iterations=5)
    with pytest.raises(ValueError, match="nearest is 'gaussian-I-3'"):
        vfem.load_checkpoint("gausian-I-3")
    write_weights(
        tmp_path / "x.safetensors", vfem.load_checkpoint("gaussian-I-3"), '{"learn": "all"}', True
    )
    with pytest.raises(ValueError, match="does not fit this receiver"):
        vfem.load_checkpoint(tmp_path / "x.safetensors")
