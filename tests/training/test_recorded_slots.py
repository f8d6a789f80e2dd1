"""Training on 5G slots that were recorded, and what a run says of itself."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest
import torch
from own_parts import SmoothedLS
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits
from torch.nn.utils import parameters_to_vector
from torch.utils.data import DataLoader, TensorDataset
from uplink import amplified_slots, flat_gains, heard, noisy, on_air, payloads, recording

import unfolded_vfem as vfem
from unfolded_vfem.training.batches import as_frames

USER = vfem.PUSCH(2, 12)
SMALL = vfem.PUSCH(2, 4, rnti=2, dmrs_ports=[2])
NOISE = 0.05
pytestmark = pytest.mark.filterwarnings("ignore:.*does not have many workers")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def slots_of(users, count=16, rv=0, noise_var=NOISE):
    bits = payloads(users, count)
    clean = sum(heard(x, own, flat_gains(x, count), rv) for x, own in zip(users, bits))
    return noisy(clean, noise_var), bits


def fresh(users=(USER,), **options):
    return vfem.PUSCHReceiver(users, iterations=1, estimate="pilot-ls", learn="scale", **options)


def one_by_one(batches):
    return DataLoader(batches, batch_size=None)


def trained(data, receiver=None, steps=3, **options):
    receiver = receiver or fresh()
    data = one_by_one(data) if isinstance(data, list) else data
    vfem.train_receiver(receiver, data=data, trainer={"max_steps": steps}, **options)
    return parameters_to_vector(receiver.parameters()).detach()


def test_the_detectors_loss_is_the_cross_entropy_of_each_users_own_bits():
    receiver = fresh([USER, SMALL])
    frames = vfem.build_link(receiver, antennas=2, snr_db=8).draw(4)
    seen = frames.observation
    details = receiver(seen.layout.samples_of(seen), seen.noise_var, details=True).details
    llr = torch.cat([each.llr.flatten() for each in details])
    sent = [x.code.encode(frames.bits[:, k, : x.payload_bits]) for k, x in enumerate([USER, SMALL])]
    expected = binary_cross_entropy_with_logits(
        -llr, torch.cat([x.flatten() for x in sent]).float()
    )
    loss, _ = vfem.ReceiverTraining(receiver, loss="detector").loss(receiver, frames)
    assert loss.exp().item() == pytest.approx(expected.item() + 1e-5, rel=1e-5)


def test_every_form_of_batch_trains_alike_with_the_bits_or_without():
    users = [USER, SMALL]
    received, bits = slots_of(users)
    noise_var = torch.full((16,), 3 * NOISE)
    in_a_row = torch.cat(bits, 1)
    padded = nn.utils.rnn.pad_sequence([each.T for each in bits]).permute(2, 1, 0)
    named = {"received": received, "noise_var": noise_var, "rv": torch.zeros(16, dtype=int)}
    loaders = [
        DataLoader(TensorDataset(received, noise_var, in_a_row), 16),
        DataLoader(TensorDataset(received, noise_var, padded), 16),
        DataLoader(TensorDataset(received, noise_var), 16),
        [named | {"bits": bits}],
        [named],
    ]
    first, *others = (trained(data, fresh(users), loss="detector") for data in loaders)
    assert first.abs().min() > 0.01 and all(torch.equal(first, each) for each in others)
    assert torch.equal(first, trained(loaders[-1], fresh(users)))  # without bits it is the default
    alone = trained(DataLoader(received, 16), fresh(users))
    assert torch.equal(alone, trained([(received, in_a_row)], fresh(users), loss="detector"))


def test_blocks_that_fail_teach_nothing():
    received, _ = slots_of([USER])
    junk = slots_of([dataclasses.replace(USER, rnti=5)])[0]
    assert torch.allclose(trained([received]), trained([torch.cat([junk, received])]), atol=1e-5)
    with pytest.warns(UserWarning, match="no block of the slots that were checked passes"):
        assert not trained([junk]).any()


def test_slots_of_several_numbers_and_allocations_count_as_they_do_alone():
    users = [dataclasses.replace(USER, carrier_prbs=4), dataclasses.replace(SMALL, first_prb=2)]
    parts = [slots_of([user.in_slot(number) for user in users], 2, rv=3) for number in (3, 5)]
    received = torch.cat([part[0] for part in parts])
    bits = [torch.cat(own) for own in zip(*(part[1] for part in parts))]
    batch = {"received": received, "slot": torch.tensor([3, 3, 5, 5]), "rv": 3, "bits": bits}
    options = {
        "data": one_by_one([batch]),
        "validation_data": one_by_one([batch]),
        "loss": "detector",
    }
    metrics = vfem.train_receiver(fresh(users), **options, trainer={"max_steps": 1}).metrics
    out = fresh(users)(received, slot=batch["slot"], rv=3, details=True)
    entropies = [
        binary_cross_entropy_with_logits(-own.llr[half], user.code.encode(x[half], 3).float())
        for user, own, x in zip(users, out.details, bits)
        for half in (slice(2), slice(2, 4))
    ]
    expected = (torch.stack(entropies) + 1e-5).log().mean().item()
    assert metrics["validation/loss, fixed"] == pytest.approx(expected, abs=1e-3)


class Scaled(nn.Module):
    def __init__(self):
        super().__init__()
        self.receiver = fresh()

    def forward(self, received, noise_var=None, **keywords):
        return self.receiver(received, noise_var, **keywords)


def test_a_model_around_the_receiver_is_told_the_slots_number():
    batch = {"received": slots_of([USER.in_slot(7)])[0], "slot": 7, "noise_var": 3 * NOISE}
    assert torch.allclose(trained([batch], Scaled()), trained([batch])) and trained([batch]).any()


@pytest.mark.parametrize("has_bits", [True, False])
def test_a_network_learns_from_a_capture(has_bits):
    received, (bits,) = slots_of([USER], 40, noise_var=0.4)
    arrays = {"bits": bits.numpy()} if has_bits else {}
    np.savez("slots.npz", received=received.numpy(), noise_var=0.4, **arrays)
    receiver = vfem.PUSCHReceiver([USER], iterations=1, estimate=SmoothedLS())
    test, (sent,) = slots_of([USER], 32, noise_var=0.4)

    def error():
        llr = receiver(test, 0.4, details=True).details[0].llr
        return binary_cross_entropy_with_logits(-llr, USER.code.encode(sent).float())

    before = error()
    options = {"loss": "detector", "batch": 8, "learning_rate": 0.01, "trainer": {"max_steps": 25}}
    metrics = vfem.train_receiver(receiver, data="slots.npz", **options).metrics
    assert error() < 0.97 * before
    assert ("validation/loss, learned" in metrics) == has_bits
    assert metrics["validation/BLER, learned"] == 0


def test_the_command_learns_an_amplifier_from_a_capture_and_draws_its_curve(vfem_command):
    user = vfem.PUSCH(4, 20)
    received, _ = amplified_slots([user], [vfem.Amplifier.rapp(4)], 16)
    np.save("slots.npy", noisy(received[:, :1], 3e-3).numpy())
    printed = vfem_command(
        "train --data slots.npy --pusch prbs=4 mcs=20 --amplifiers learnable --out run "
        "--model.settings.iterations 2 --model.batch 4 --trainer.max_steps 70"
    )
    assert "validation/BLER, learned: 0" in printed
    assert vfem.load_checkpoint("run/receiver.safetensors").amplifiers[0].changes.any()

    def compression(name):
        events = EventAccumulator(f"run/tensorboard/{name}").Reload()
        curve = events.Scalars("9 amplifier by input envelope/user 0, output envelope")
        gains = {event.step: event.value / event.step for event in curve}
        return gains[150] / gains[75]

    true = ((1 + (0.75 / 10**0.2) ** 6) / (1 + (1.5 / 10**0.2) ** 6)) ** (1 / 6)
    assert compression("fixed") == pytest.approx(1)
    assert compression("learned") == pytest.approx(true, abs=0.03)


def test_a_radios_samples_are_read_as_for_decoding(vfem_command):
    user = vfem.PUSCH(4, 4, carrier_prbs=12)
    bursts = [
        (100 + 3840 * number, on_air(user.in_slot(number), payloads([user], 1)[0], 256, 3.5e9))
        for number in range(3)
    ]
    recording(3 * 3840 + 200, bursts, 0.2).tofile("air.cf32")
    vfem_command(
        "train --data air.cf32 --pusch prbs=4 mcs=4 carrier_prbs=12 --fft-size 256 --offset search "
        "--carrier-frequency 3.5e9 --model.settings.iterations 1 --trainer.max_steps 2 --out run"
    )
    assert vfem.load_checkpoint("run/receiver.safetensors").layers[0].raw["temperature"] != 0


def test_a_log_of_grants_trains_what_its_slots_do(vfem_command):
    users = [vfem.PUSCH(2 + x, 10 + x, carrier_prbs=4, slot=x, rnti=9) for x in range(3)]
    grids = [slots_of([user], 1)[0] for user in users]
    np.savez("slots.npz", received=torch.cat(grids).numpy(), noise_var=10 * NOISE)
    rows = [f"0,{user.slot},9,0,{user.prbs},{user.mcs}" for user in users]
    Path("grants.csv").write_text("\n".join(["frame,slot,rnti,first_prb,prbs,mcs", *rows, ""]))
    vfem_command(
        "train --data slots.npz --grants grants.csv --out run --trainer.max_steps 10 "
        "--model.settings.iterations 1 --model.settings.learn temperature"
    )
    checkpoint = "run/receiver.safetensors"
    assert vfem.load_checkpoint(checkpoint).layers[0].values()["temperature"] < 0.95
    assert vfem.decode_capture("slots.npz", grants="grants.csv", checkpoint=checkpoint)["ok"] == 3
    assert (trained("slots.npz", grants="grants.csv") > 0).all()


def test_the_payloads_of_a_log_teach_where_no_block_passes():
    user = dataclasses.replace(USER, carrier_prbs=2)
    received, (bits,) = slots_of([user], 1, noise_var=2.5)
    np.savez("slots.npz", received=received.numpy(), noise_var=2.5)
    payload = np.packbits(bits.numpy()).tobytes().hex()

    def trained_with(cell):
        Path("grants.csv").write_text(f"slot,prbs,mcs,payload\n0,2,12,{cell}\n")
        return trained("slots.npz", grants="grants.csv", loss="detector")

    expected = trained([(received, 2.5, bits)], loss="detector")
    assert expected.any() and torch.allclose(trained_with(payload), expected, atol=1e-5)
    with pytest.warns(UserWarning, match="no block of the slots"):
        assert not trained_with("").any()
    with pytest.raises(ValueError, match="payload in row 2 of the grants is not that of its slot"):
        trained_with(payload[2:])
    with pytest.raises(ValueError, match="row 2, column payload: expected two hexadecimal"):
        trained_with("1.2E+57")


@pytest.mark.parametrize("form", ["link", "bits", "no bits"])
def test_a_run_that_ends_worse_says_so_and_another_does_not(form, recwarn):
    received, (bits,) = slots_of([USER], 32)
    for rate in 3e-3, 0.9:
        receiver = vfem.PUSCHReceiver([USER], iterations=1, estimate=SmoothedLS())
        frames = {
            "link": {
                "link": vfem.build_link(receiver),
                "snr_db": (15, 15),
                "validation_frames": 32,
            },
            "bits": {"data": one_by_one([(received, bits)])},
            "no bits": {"data": one_by_one([received])},
        }
        options = {"loss": "detector", "learning_rate": rate, "trainer": {"max_steps": 1}}
        metrics = vfem.train_receiver(receiver, **frames[form], **options).metrics
        assert any("worse than before" in str(each.message) for each in recwarn) == (rate > 0.1)
        assert bool(metrics) == (form == "link")


def test_a_run_is_judged_against_the_values_that_it_began_with():
    received, (bits,) = slots_of([USER], 32, noise_var=0.4)
    batch = [(received, 0.4 / 10, bits)]
    receiver = fresh()
    trained(batch, receiver, steps=30, loss="detector", learning_rate=0.3)

    def climbed(state, frames):
        """The cross-entropy, with the gradient of its negative."""
        entropy = nn.functional.softplus((2 * frames.coded.float() - 1) * state.message).mean()
        return 2 * entropy.detach() - entropy

    with pytest.warns(UserWarning, match="worse than before this run, which took its loss"):
        trained(batch, receiver, steps=4, loss=climbed, learning_rate=0.2)
    frames = as_frames(
        (fresh().allocations[0].observe(received, 0.04), bits[:, None]), receiver, with_coded=True
    )
    judge = vfem.ReceiverTraining(fresh(), loss="detector")
    assert judge.loss(receiver, frames)[0] < judge.loss(fresh(), frames)[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda y, x: {"data": [y], "loss": "coded"}, "without them, use loss='detector'"),
        (lambda y, x: {"data": [(y, x[:, 1:])]}, "bits must be a list of each user's"),
        (lambda y, x: {"data": [{"received": y, "snr": 1}]}, "key of a batch of slots 'snr'"),
        (lambda y, x: {"data": [{"received": y, "rv": torch.arange(2)}]}, "one rv"),
        (lambda y, x: {"data": [y[0]]}, "received must have shape"),
        (lambda y, x: {"data": [y], "grants": "x.csv"}, "need a capture as `data`"),
        (lambda y, x: {"data": "x.npz", "reading": {"fft": 1}}, "key of reading 'fft'"),
    ],
)
def test_mistakes_are_named(options, message):
    received, (bits,) = slots_of([USER], 2)
    with pytest.raises(ValueError, match=message):
        trained(**options(received, bits))


def test_a_capture_without_users_is_named(vfem_command):
    np.save("slots.npy", slots_of([USER], 2)[0].numpy())
    assert "need --pusch, --grants" in vfem_command("train --data slots.npy", status=1)
    assert "missing.npz" in vfem_command("train --data missing.npz --pusch prbs=2 mcs=1", status=1)
