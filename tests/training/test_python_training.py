"""Training a receiver object."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from reference import close
from torch.nn.utils import parameters_to_vector
from torch.utils.data import DataLoader, TensorDataset

import unfolded_vfem as vfem

LINK = {"users": 2, "info_bits": 16}


def fresh():
    decoder, order = vfem.BCJR(vfem.ConvCode(["111", "101"])), torch.arange(36) * 7 % 36
    detector = vfem.DDFAided(sweeps=2)
    return vfem.TurboReceiver(
        detector, decoder, 2, interleaver=vfem.Interleaver(order), learn="all"
    )


def weights(receiver):
    return parameters_to_vector(receiver.parameters()).detach()


@pytest.mark.parametrize("loss", ["info", "coded"])
def test_every_form_of_batch_trains_alike_and_writes_nothing(loss, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frames = vfem.build_link(fresh(), **LINK).draw(64)
    seen = frames.observation
    names = ("received", "signatures", "noise_var", "bits")
    tensors = TensorDataset(seen.received, seen.signatures, seen.noise_var, frames.bits)
    loaders = [
        DataLoader(tensors, 64),
        DataLoader([dict(zip(names, item)) for item in tensors], 64),
        DataLoader([(seen, frames.bits)], None),
        DataLoader([frames], None),
    ]
    options = {"loss": loss, "trainer": {"max_epochs": 8}, "learning_rate": 0.05}
    trained = [vfem.train_receiver(fresh(), data=data, **options).receiver for data in loaders]
    for receiver in trained[1:]:
        close(weights(receiver), weights(trained[0]), 0)
    judge = vfem.ReceiverTraining(fresh(), loss=loss)
    assert judge.loss(trained[0], frames)[0] < judge.loss(fresh(), frames)[0]
    assert not list(Path().iterdir())


def test_mixed_precision_trains_to_the_same_weights_and_the_file_has_the_link(tmp_path):
    def train(precision, **options):
        receiver, trainer = fresh(), {"max_steps": 4, "val_check_interval": 4}
        link = vfem.build_link(receiver, **LINK)
        trainer["precision"] = precision
        return vfem.train_receiver(receiver, link=link, batch=4, trainer=trainer, **options)

    full, mixed = train("32-true", out=tmp_path), train("bf16-mixed")
    assert weights(full.receiver).abs().min() > 0 and "validation/BER, fixed" in full.metrics
    close(weights(mixed.receiver), weights(full.receiver), 0)
    loaded = vfem.load_checkpoint(full.weights)
    close(weights(loaded), weights(full.receiver), 0)
    assert vfem.build_link(loaded).draw(1).bits.shape == (1, 2, 16)


def test_a_recipe_from_python_equals_the_command(vfem_command):
    options = {"batch": 2, "settings": {"info_bits": 8}, "trainer": {"max_steps": 2}}
    trained = vfem.train_receiver("gaussian-I-3", **options)
    vfem_command(
        "train --config gaussian-I-3 --model.batch 2 --model.settings.info_bits 8 "
        "--trainer.max_steps 2 --out run"
    )
    close(
        weights(vfem.load_checkpoint("run/gaussian-I-3.safetensors")), weights(trained.receiver), 0
    )


def test_a_model_around_a_receiver_is_trained_by_its_own_output():
    class Scaled(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.receiver, self.gain = fresh(), torch.nn.Parameter(torch.tensor(0.5))

        def forward(self, observation, interleaver):
            return self.gain * self.receiver(observation, interleaver).info[-1]

    class OtherArguments(vfem.TurboReceiver):
        def forward(self, y, h, no):
            raise AssertionError

    model = Scaled()
    frames = vfem.build_link(model, **LINK).draw(16)
    signs = 1 - 2 * frames.bits.float()
    entropy = torch.nn.functional.softplus(-signs * model(*frames[:2])).mean()
    loss = vfem.ReceiverTraining(model).loss(model, frames)[0]
    close(loss, (entropy + 1e-5).log(), 1e-6)
    assert torch.autograd.grad(loss, model.gain)[0] != 0
    other = fresh()
    other.__class__ = OtherArguments  # its layers are trained, since no batch fits its forward
    judge = vfem.ReceiverTraining(other)
    close(judge.loss(other, frames)[0], judge.loss(fresh(), frames)[0], 0)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="nothing to train on"):
        vfem.train_receiver(fresh())
    with pytest.raises(ValueError, match="learn='all'"):
        vfem.ReceiverTraining(vfem.TurboReceiver(vfem.EP(), vfem.Uncoded()))
    with pytest.raises(TypeError, match="a batch is a dict"):
        vfem.train_receiver(fresh(), data=DataLoader(torch.ones(4, 2), 2))


@pytest.mark.slow
def test_spawned_processes_train_and_end_without_noise(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as server:
        loopback = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(server.getsockname()[1])}
    line = (
        "-m unfolded_vfem train --config gaussian-I-3 --model.batch 2 --trainer.max_steps 2 "
        "--model.validation_frames 2 --trainer.devices 2 --trainer.strategy ddp_spawn --out run"
    )
    options = {"cwd": tmp_path, "env": os.environ | loopback, "text": True, "timeout": 300}
    done = subprocess.run([sys.executable, *line.split()], capture_output=True, **options)
    assert done.returncode == 0 and "leak" not in done.stderr, done.stderr
    assert weights(vfem.load_checkpoint(tmp_path / "run/gaussian-I-3.safetensors")).abs().max() > 0
    assert torch.load(tmp_path / "run/last.ckpt")["optimizer_states"][0]["state"]
