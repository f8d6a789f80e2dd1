"""A receiver's amplifiers in settings, flags and checkpoints."""

from dataclasses import replace

import pytest
import torch
from own_parts import EnvelopeNetwork
from safetensors import safe_open
from torch import nn
from uplink import amplified_slots, noisy

import unfolded_vfem as vfem
from unfolded_vfem.link.stages.amplifier import GainTable

USERS = [vfem.PUSCH(2, 12), vfem.PUSCH(2, 12, rnti=2, dmrs_ports=[2])]
RAPP = vfem.Amplifier.rapp(3, phase_deg=10)
LINK = {
    "pusch": {"prbs": 4, "mcs": 25, "mcs_table": 2},
    "antennas": 8,
    "snr_db": 40,
    "frames": 4,
    "progress": False,
    "impairments": [vfem.Amplifier.rapp(4, phase_deg=10)],
}
pytestmark = pytest.mark.filterwarnings("ignore:slots fail", "ignore:the channel does not fit")


def changed(stage):
    for parameter in stage.parameters():
        nn.init.normal_(parameter, std=0.01)
    return stage


class ComplexGain(nn.Module):
    place = "sender"

    def __init__(self):
        super().__init__()
        self.cubic = nn.Parameter(torch.zeros((), dtype=torch.complex64))

    def forward(self, signal, random):
        return signal + self.cubic * signal * signal.abs()


def assert_alike(one, other):
    received = noisy(amplified_slots(USERS, [RAPP, RAPP], 2)[0], 0.5)
    assert torch.equal(torch.stack(one(received).llr), torch.stack(other(received).llr))


def shared():
    return [changed(vfem.Amplifier.learnable(2))] * 2


@pytest.mark.parametrize(
    "stages",
    [
        lambda: [changed(vfem.Amplifier.learnable()), None],
        lambda: [RAPP, changed(vfem.Amplifier.learnable(0))],
        lambda: [GainTable([[1, 0.9j], [0, 0.1]], -1), vfem.Amplifier.polynomial([1, 0, -0.1j])],
        shared,
    ],
)
def test_a_checkpoint_keeps_the_amplifiers(stages, tmp_path):
    receiver = vfem.PUSCHReceiver(USERS, iterations=2, amplifiers=stages())
    path = tmp_path / "amplifiers.safetensors"
    vfem.save_checkpoint(receiver, path)
    loaded = vfem.load_checkpoint(path)
    assert_alike(receiver, loaded)
    assert len(list(loaded.parameters())) == len(list(receiver.parameters()))
    with safe_open(path, "pt") as file:
        assert file.metadata()["vfem_format"] == "4"


@pytest.mark.parametrize("kind", [EnvelopeNetwork, ComplexGain])
def test_a_users_stage_is_loaded_only_if_it_is_handed_over(kind, tmp_path):
    receiver = vfem.PUSCHReceiver(USERS, iterations=2, amplifiers=[None, changed(kind())])
    path = tmp_path / "own.safetensors"
    vfem.save_checkpoint(receiver, path)
    with pytest.raises(ValueError, match=f"stage {kind.__name__}, and loading.*`amplifiers`"):
        vfem.load_checkpoint(path)
    assert_alike(receiver, vfem.load_checkpoint(path, amplifiers=[None, kind()]))


def test_amplifiers_can_be_taken_from_a_checkpoint_or_added_to_one(tmp_path):
    plain = vfem.PUSCHReceiver(USERS, iterations=2, learn="scale")
    vfem.save_checkpoint(plain, tmp_path / "plain.safetensors")
    more = vfem.load_checkpoint(tmp_path / "plain.safetensors", amplifiers="learnable:memory=2")
    assert more.amplifiers[0] is not more.amplifiers[1] and more.amplifiers[1].memory == 2
    vfem.save_checkpoint(changed(more), tmp_path / "more.safetensors")
    less = vfem.load_checkpoint(tmp_path / "more.safetensors", amplifiers="none")
    assert list(less.amplifiers) == [None, None]
    assert torch.equal(less.layers[1].raw["detector_scale"], more.layers[1].raw["detector_scale"])


def test_what_was_learned_serves_another_allocation_in_every_way_to_simulate(tmp_path):
    amplifier = vfem.Amplifier.learnable()
    user = replace(USERS[0], prbs=4)
    receiver = vfem.PUSCHReceiver([user], amplifiers=[amplifier])
    untaught = vfem.simulate_ber(**LINK, amplifiers=[amplifier])[-1]
    receiver.adapt(amplified_slots([user], LINK["impairments"], 16)[0])
    vfem.save_checkpoint(receiver, tmp_path / "learned.safetensors")
    by_object = vfem.simulate_ber(**LINK, amplifiers=[amplifier])[-1]
    by_file, fixed = (
        row
        for row in vfem.simulate_ber(
            **LINK, checkpoint=tmp_path / "learned.safetensors", bounds=["fixed"]
        )
        if row.iteration == 12
    )
    assert (untaught.bler, fixed.bler, by_object.bler, by_file.bler) == (1, 1, 0, 0)
    assert len({untaught.key, by_object.key, fixed.key}) == 3


def test_the_flag_names_a_stage_as_the_link_does(vfem_command):
    link = "ber --pusch prbs=4 mcs=25 mcs_table=2 --antennas 8 --snr 40 --frames 4"
    stage = "amplifier:backoff_db=4,phase_deg=10"
    vfem_command(f"{link} --impairments {stage} --sweep amplifiers none {stage}")
    rows = vfem.plot.read_results("results")
    assert {row.iteration: row.bler for row in rows if row.iteration in (6, 12)}[12] == 0
    assert rows[5].bler == 1


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--amplifiers learnable", "`amplifiers` is for 5G slots"),
        ("--pusch prbs=1 mcs=1 --amplifiers learnable none", "lists 2 stages for 1 users"),
        ("--pusch prbs=1 mcs=1 --amplifiers tone", "that of Tone is 'air'"),
        ("--pusch prbs=1 mcs=1 --amplifiers learnable:lags=2", "amplifiers: learnable: unknown"),
        ("--pusch prbs=1 mcs=1 --impairments learnable", "unknown value 'learnable'"),
    ],
)
def test_mistakes_are_named(flags, message, vfem_command):
    assert message in vfem_command(f"ber {flags} --snr 5 --frames 1", status=1)
