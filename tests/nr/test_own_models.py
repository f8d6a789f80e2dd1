"""A subclass of `PUSCHReceiver`, or a module around one, in the simulator and the trainer."""

import pytest
import torch
from own_parts import perturbed
from reference import close
from torch import nn

import unfolded_vfem as vfem

PLACE = {"first_prb": 1, "carrier_prbs": 4, "symbols": 12}
USERS = vfem.PUSCH(2, 4, **PLACE), vfem.PUSCH(2, 16, dmrs_ports=[1], **PLACE)
RUN = {"antennas": 2, "snr_db": 6, "frames": 12, "progress": False, "threads": 1}


def bare(kind=vfem.PUSCHReceiver):
    return perturbed(kind(USERS, iterations=3, learn=["temperature", "scale"]))


class Subclass(vfem.PUSCHReceiver):
    def forward(self, received, noise_var=None, **keywords):
        return super().forward(received, noise_var, **keywords)


class Around(nn.Module):
    def __init__(self):
        super().__init__()
        self.receiver = bare()

    def forward(self, y, no, **keywords):
        return self.receiver(y, no, **keywords)


class OnObservations(Around):
    def forward(self, observation, interleaver, **keywords):
        return self.receiver.receive(observation, **keywords)


class Filter(nn.Module):
    """Adds each element's lower neighbour, which spoils the slot until it is trained away."""

    def __init__(self):
        super().__init__()
        self.leak = nn.Parameter(torch.tensor(0.4))

    def forward(self, received):
        return received + self.leak * received.roll(1, -1)


MODELS = pytest.mark.parametrize("build", [lambda: bare(Subclass), Around, OnObservations])


@MODELS
@pytest.mark.parametrize("known_channel", [False, True])
def test_a_model_that_changes_nothing_has_the_receivers_counts(build, known_channel):
    run = RUN | {"redundancy_versions": [2, 0, 3], "known_channel": known_channel}
    ours, theirs = (vfem.simulate_ber(model, **run)[-1] for model in (bare(), build()))
    for column in "block_errors", "slots", "lost_blocks", "throughput":
        assert getattr(ours, column) == getattr(theirs, column)
    assert ours.bit_errors == pytest.approx(theirs.bit_errors, rel=0.01)
    assert ours.slots > 12 and ours.key != theirs.key


@MODELS
@pytest.mark.parametrize("loss", ["info", "coded"])
def test_it_also_has_the_receivers_loss_and_gradients(build, loss):
    link = vfem.build_link(bare(), antennas=4)
    frames = link.draw(8, snr_db=11)  # far above, a state's LLRs are rescaled and a result's not
    frames.observation.received[0] *= 1j  # which its pilots do not show
    assert len(bare().receive(frames.observation).passes.unique()) > 1  # some would leave the batch
    found = []
    for model in bare(), build():
        options = {"loss": loss, "loss_layers": "all", "gradient_layers": 2}
        value, ber = vfem.ReceiverTraining(model, link, **options).loss(model, frames)
        gradients = torch.autograd.grad(value, model.parameters(), materialize_grads=True)
        found.append(torch.hstack([value, ber, *gradients]))
    close(*found, 1e-4, 1e-3)


def test_a_network_in_front_is_simulated_and_trained():
    def of_detector(state, frames):  # of the second user, whose QAM is the detector's
        return nn.functional.softplus((2.0 * frames.coded - 1) * state.message)[:, 1].mean()

    model = nn.Sequential(Filter(), vfem.PUSCHReceiver(USERS, iterations=1))
    run = RUN | {"antennas": 4, "snr_db": 20}
    before = vfem.simulate_ber(model, **run)[-1]
    options = {"batch": 4, "loss": of_detector, "learning_rate": 0.05, "trainer": {"max_steps": 24}}
    link = vfem.build_link(model, antennas=4)
    trained = vfem.train_receiver(model, link=link, snr_db=(20, 20), **options)
    assert trained.receiver is model and model[0].leak.abs() < 0.2
    assert vfem.simulate_ber(model, **run)[-1].block_errors < before.block_errors / 2


def test_the_model_gets_the_whole_slot_with_the_noise_between_the_pilots():
    heard = []
    receiver = bare()
    receiver.register_forward_pre_hook(lambda _, arguments: heard.append(arguments))
    link = vfem.build_link(receiver, antennas=2, snr_db=20)
    vfem.ReceiverTraining(receiver, link).loss(receiver, link.draw(32))
    received, noise_var = heard[0]
    assert received.shape == (32, 2, 14, 48) and not received[..., 12:, :].any()
    between = received[:, :, 2, 13:36:2]
    assert between.abs().square().mean() == pytest.approx(noise_var[0].item(), rel=0.15)


def test_another_first_version_trains_and_is_traced(tmp_path):
    link = vfem.build_link(bare(), antennas=4, snr_db=40, redundancy_versions=[3])
    assert vfem.ReceiverTraining(bare(), link).loss(bare(), link.draw(2))[1] == 0
    vfem.simulate_ber(Around(), **RUN, redundancy_versions=[3], out=tmp_path, tensorboard=True)
    assert list(tmp_path.glob("tensorboard/**/events.*"))


def test_a_model_that_cannot_retransmit_is_told_what_it_lacks():
    class OnlyLLRs(Around):
        def forward(self, received, noise_var):
            return self.receiver(received, noise_var).llr

    assert not hasattr(vfem.simulate_ber(OnlyLLRs(), **RUN)[-1], "throughput")
    with pytest.raises(ValueError, match="whole result, with crc_ok and harq"):
        vfem.simulate_ber(OnlyLLRs(), **RUN, redundancy_versions=[0, 2])
    with pytest.raises(ValueError, match="this link needs: received, channel"):
        vfem.simulate_ber(OnlyLLRs(), **RUN, known_channel=True)
