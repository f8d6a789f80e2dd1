"""Grants of one shape share a grid and a batch, and each gets the results of its own grid."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import close
from uplink import flat_gains, heard, noisy, payloads

import unfolded_vfem as vfem
from unfolded_vfem.nr import batching
from unfolded_vfem.nr.passes import Passes

SHAPES = [
    {},
    {"cdm_groups": 1, "layers": 2},
    {"dmrs_type": 2, "dmrs_length": 2, "cdm_groups": 3, "dmrs_ports": [9]},
    {"transform_precoding": True, "dmrs_hopping": "group"},
    {"prbs": [0, 2], "mapping": "B", "first_symbol": 3},
]


@pytest.fixture
def batches(monkeypatch):
    """The frames of each batch that is received."""
    sizes = []
    run = Passes.run

    def counted(self, seen, **options):
        sizes.append(len(seen.received))
        return run(self, seen, **options)

    monkeypatch.setattr(Passes, "run", counted)
    return sizes


def slots_of(users, noise_var=0.5, frames=2):
    bits = payloads(users, frames)
    clean = sum(heard(x, own, flat_gains(x, frames, 3, 0)) for x, own in zip(users, bits))
    return noisy(clean, noise_var).cdouble()


def on_its_own_grid(user, received, noise_var=None):
    receiver = vfem.PUSCHReceiver(user, iterations=2)
    return receiver.receive(receiver.allocations[0].observe(received, noise_var))


def assert_same(out, number, alone, frames=slice(None)):
    assert torch.equal(out.crc_ok[frames, number], alone.crc_ok[:, 0])
    close(out.llr[number][frames], alone.llr[0], 1e-5, 1e-6)
    close(out.harq[number].soft[frames], alone.harq[0].soft, 1e-5, 1e-6)
    for ours, theirs in zip(out.report, alone.report):
        close(ours[frames, number].double(), theirs[:, 0].double(), 1e-5, 1e-6)


def equal_grants(shape, rntis, **common):
    fields = {"prbs": 2, "mcs": 6, "carrier_prbs": 9} | shape | common
    return [
        vfem.PUSCH(**fields, first_prb=3 * place, rnti=rnti, dmrs_id=rnti % 1000)
        for place, rnti in enumerate(rntis)
    ]


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(max_examples=8)
@given(
    st.sampled_from(SHAPES),
    st.lists(st.integers(0, 65535), min_size=2, max_size=3),
    st.integers(0, 19),
    st.sampled_from([None, 0.5]),
)
def test_each_grant_of_a_batch_has_the_results_of_its_own_grid(shape, rntis, slot, noise_var):
    users = equal_grants(shape, rntis, slot=slot)
    received = slots_of(users)
    out = vfem.PUSCHReceiver(users, iterations=2)(received, noise_var)
    for number, user in enumerate(users):
        assert_same(out, number, on_its_own_grid(user, received, noise_var))


def test_only_grants_of_one_shape_and_version_share_a_batch(batches, monkeypatch):
    users = [*equal_grants({}, [5, 6, 7], carrier_prbs=11), vfem.PUSCH(2, 7, first_prb=9)]
    received = slots_of(users, 0.01)
    receiver = vfem.PUSCHReceiver(users)
    assert receiver(received).crc_ok.all() and batches == [6, 2]
    receiver(received, rv=[0, 2, 0, 0])
    assert batches[2:] == [4, 2, 2]
    monkeypatch.setattr(batching, "_MOST_SAMPLES", 2000)
    assert receiver(received).crc_ok.all() and batches[5:] == [4, 2, 2]


def test_slots_of_different_numbers_share_a_batch(batches):
    users = [vfem.PUSCH(2, 6, slot=number) for number in (7, 3, 7)]
    received = torch.cat([slots_of([user], frames=1) for user in users])
    out = vfem.PUSCHReceiver(users[0].in_slot(0), iterations=2)(received, slot=[7, 3, 7])
    assert batches == [3]
    for frame, user in enumerate(users):
        own = slice(frame, frame + 1)
        assert_same(out, 0, on_its_own_grid(user, received[own]), own)


def test_users_of_different_sequences_and_parts_of_your_own_keep_the_true_pilots():
    layouts = []

    class Own(vfem.ChannelEM):
        def start(self, given, **learned):
            layouts.append(given.layout)
            return super().start(given, **learned)

    user = vfem.PUSCH(2, 6)
    receiver = vfem.PUSCHReceiver(user, estimate=Own())
    receiver(slots_of([user], 0.01))
    assert layouts == [receiver.allocations[0].grid]
    pair = [user, vfem.PUSCH(2, 2, n_scid=1, dmrs_ports=[2], rnti=2)]
    assert vfem.PUSCHReceiver(pair)(slots_of(pair, 0.01)).crc_ok.all()


def test_a_layers_hook_sees_each_batch():
    users = [*equal_grants({}, [5, 6], carrier_prbs=11), vfem.PUSCH(2, 7, first_prb=9)]
    receiver = vfem.PUSCHReceiver(users)
    frames = []
    receiver.layers[0].register_forward_hook(lambda *call: frames.append(len(call[2].prior)))
    assert receiver(slots_of(users, 0.01)).crc_ok.all() and frames == [4, 2]


def test_a_subclass_receives_every_observation():
    class Counting(vfem.PUSCHReceiver):
        calls = 0

        def receive(self, seen, **options):
            self.calls += 1
            return super().receive(seen, **options)

    receiver = Counting(vfem.PUSCH(2, 6))
    assert receiver(slots_of(receiver.users, 0.01)).crc_ok.all() and receiver.calls == 1
