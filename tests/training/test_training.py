import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer
from reference import ROOT, close, dense_matrix, patterns, shift_register
from scipy.special import logsumexp
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import unfolded_vfem as vfem
from unfolded_vfem.training import losses
from unfolded_vfem.training.recipe import RecipeTraining

SETTINGS = {"users": 2, "octal": ["7", "5"], "info_bits": 16, "iterations": 2}
RECIPE = """
Model:
  settings: {users: 2, octal: [07, 05], info_bits: 16, iterations: 2, detector: ddf-aided, sweeps: 2}
  batch: 4
  learning_rate: 5e-2
  validation_frames: 8
trainer: {max_steps: 6, val_check_interval: 3, log_every_n_steps: 1}
"""


def fit(module, steps):
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    Trainer(max_steps=steps, limit_val_batches=0, accelerator="cpu", **quiet).fit(module)


def weights(path):
    return torch.nn.utils.parameters_to_vector(vfem.load_checkpoint(path).parameters()).detach()


@pytest.mark.parametrize(
    ("loss", "layers", "settings"),
    [
        ("info", "last", {"detector": "ddf-aided", "estimate": "noise"}),
        ("coded", "all", {"detector": "discrete", "schedule": "hybrid"}),
        (
            "frame-error",
            "last",
            {"detector": "ep", "channel": "rayleigh", "modulation": "16qam", "sweeps": 1},
        ),
        (
            "free-energy",
            "all",
            {
                "detector": "ddf",
                "schedule": "sequential",
                "estimate": "noise+amplitude",
                "amplitude_error": 0.2,
            },
        ),
        (
            "info",
            "all",
            {"detector": "discrete", "channel": "asynchronous", "sweeps": 1, "share": True},
        ),
    ],
)
def test_training_lowers_the_loss_on_other_frames(loss, layers, settings):
    module = RecipeTraining(SETTINGS | settings, (3, 6), 64, loss, layers, 0.05)
    frames = module.link.frames_at(0, 1000, ebn0_db=(3, 6))
    before = module.loss(module.receiver, frames)[0]
    fit(module, 15)
    assert module.loss(module.receiver, frames)[0] < before


def test_free_energy_loss_is_the_enumerated_bound_and_reads_no_bits():
    module = RecipeTraining(
        SETTINGS | {"info_bits": 3, "dtype": "float64", "interleaver": "none"}, loss="free-energy"
    )
    frames = module.link.frames_at(0, 1)._replace(bits=None, coded=None)
    seen, receiver = frames.observation, module.receiver.double()
    words = 1 - 2 * np.array(
        [
            np.ravel([shift_register(module.link.code, u) for u in pair.reshape(2, 3)])
            for pair in patterns(6)
        ]
    )
    noise = seen.noise_var.item()
    joint = (
        -((seen.received.numpy().ravel() - words @ dense_matrix(seen).T) ** 2).sum(1) / noise / 2
    )
    joint -= 10 * np.log(2 * np.pi * noise) + 6 * np.log(2)
    state = receiver.start(seen)
    for layer in receiver.layers:
        state = layer(state)
    log_q = (torch.tensor(words).double() @ state.message.flatten() / 2).log_softmax(0)
    expected = log_q.exp() @ (log_q - torch.tensor(joint))
    got = 20 * losses.free_energy(receiver.layers[-1], state, frames)
    close(got, expected)
    assert got >= -logsumexp(joint)
    close(
        *(
            torch.autograd.grad(total, state.message, retain_graph=True)[0]
            for total in (got, expected)
        )
    )


@pytest.mark.parametrize("fault", ["loss", "gradient"])
def test_a_non_finite_step_is_reported_and_never_written(fault, monkeypatch):
    def broken(layer, state, frames):
        good = losses.info_cross_entropy(layer, state, frames)
        return good + (torch.inf if fault == "loss" else (0 * good).sqrt())

    monkeypatch.setitem(losses.LOSSES, "info", broken)
    module = RecipeTraining(SETTINGS, batch=2)
    with (
        pytest.warns(RuntimeWarning, match="not finite"),
        pytest.raises(ValueError, match="20 steps in a row"),
    ):
        fit(module, 30)
    assert not any(parameter.any() for parameter in module.parameters())


def test_command_writes_weights_and_events_and_resumes_the_same_stream(vfem_command):
    Path("r.yaml").write_text(RECIPE)
    keep = {
        "class_path": "ModelCheckpoint",
        "init_args": {
            "dirpath": "kept",
            "filename": "{step}",
            "every_n_train_steps": 2,
            "save_top_k": -1,
        },
    }
    vfem_command(["train", "--config", "r.yaml", "--trainer.callbacks+", json.dumps(keep)])
    assert weights("runs/r/r.safetensors").abs().min() > 0
    assert "--overwrite" in vfem_command("train --config r.yaml", 1)
    assert "other settings" in vfem_command("train --config r.yaml --resume --model.batch 5", 1)
    vfem_command("train --config r.yaml --ckpt_path kept/step=2.ckpt --out again")
    close(weights("again/r.safetensors"), weights("runs/r/r.safetensors"), 0)
    log, fixed, learned = (
        EventAccumulator(f"runs/r/tensorboard/{run}").Reload()
        for run in ("training", "fixed", "learned")
    )
    assert len(log.Scalars("training/loss")) == 6
    paper, ours = (
        [e.value for e in log.Scalars(f"validation/loss, {name}")] for name in ("fixed", "learned")
    )
    assert paper[0] == paper[1] != ours[1]
    assert len(fixed.Scalars("1 free energy by iteration/total")) == 2
    values = [
        layer.values()["temperature"].item()
        for layer in vfem.load_checkpoint("runs/r/r.safetensors").layers
    ]
    assert [
        e.value for e in learned.Scalars("6 learned schedule by iteration/temperature")
    ] == pytest.approx(values)


@pytest.mark.slow
def test_two_ranks_see_different_frames(vfem_command):
    """With a loss that is a plain mean, two ranks of 4 frames must equal one process of 8."""
    Path("r.yaml").write_text(RECIPE)
    with socket.create_server(("127.0.0.1", 0)) as server:
        loopback = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(server.getsockname()[1])}
    flags = ["--config", "r.yaml", "--model.loss", "free-energy"]
    ddp = [
        sys.executable,
        str(ROOT / "train" / "train.py"),
        *flags,
        "--trainer.devices",
        "2",
        "--trainer.strategy",
        "ddp",
        "--out",
        "two",
    ]
    subprocess.run(ddp, env=os.environ | loopback, check=True, timeout=300)
    for batch in (4, 8):
        vfem_command(["train", *flags, "--model.batch", str(batch), "--out", f"one{batch}"])
    close(weights("two/r.safetensors"), weights("one8/r.safetensors"), 1e-3)
    assert (weights("two/r.safetensors") - weights("one4/r.safetensors")).abs().max() > 1e-2
