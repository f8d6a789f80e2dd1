"""From slots to transport blocks."""

import dataclasses

import pytest
import torch
from uplink import assert_decoded, payloads

import unfolded_vfem as vfem

PAIR = vfem.PUSCH(3, 4), vfem.PUSCH(3, 19, layers=2, antenna_ports=4, tpmi=15, dmrs_ports=[2, 3])


def through_air(users, bits, noise_var, rv=(0, 0, 0), antennas=6):
    """The slots, and the layers' channel [B, N, layers, 1, 1]."""
    received, layers = 0, []
    for user, own, version in zip(users, bits, rv):
        sent = user.transmit(own, version)
        gains = torch.randn(len(own), antennas, sent.shape[1], dtype=sent.dtype)
        received = received + torch.einsum("bnp,bpsf->bnsf", gains, sent)
        layers.append(gains @ torch.tensor(user.precoder).to(gains))
    noise = noise_var**0.5 * torch.randn_like(received)
    return received + noise, torch.cat(layers, 2)[..., None, None]


@pytest.mark.parametrize("detector", ["ep", "gaussian", "tree"])
def test_users_of_different_mcs_layers_and_ports(detector):
    bits = payloads(PAIR)
    received, _ = through_air(PAIR, bits, 0.01)
    out = vfem.PUSCHReceiver(PAIR, detector)(1e-3 * received)
    assert_decoded(out, bits)
    assert out.crc_ok.shape == (3, 2)
    torch.testing.assert_close(out.noise_var, torch.full((3,), 1e-8), rtol=0.25, atol=0)


@pytest.mark.parametrize(
    "fields",
    [
        {"mapping": "B", "first_symbol": 5, "symbols": 7, "first_prb": 2, "carrier_prbs": 9},
        {"dmrs_type": 2, "dmrs_length": 2, "cdm_groups": 1, "layers": 2, "dmrs_ports": [1, 6]},
        {"prbs": [0, 3, 20], "dmrs_additional": 3, "cdm_groups": 1, "mcs_table": 3},
        {"subcarrier_spacing": 60e3, "cyclic_prefix": "extended", "slot": 17},
    ],
)
def test_other_layouts_with_estimated_and_with_perfect_csi(fields):
    users = [vfem.PUSCH(**{"prbs": 3, "mcs": 12} | fields)]
    bits = payloads(users)
    received, channel = through_air(users, bits, 0.05)
    receiver = vfem.PUSCHReceiver(users)
    noise_var = torch.full((1, 1, *received.shape[2:]), 0.05)
    assert_decoded(receiver(received, noise_var), bits)
    assert_decoded(
        receiver(received, 0.05, channel=channel.expand(-1, -1, -1, *received.shape[2:])), bits
    )


def test_the_m_step_after_a_slots_last_pass_is_saved_and_no_llr_changes():
    bits = payloads(PAIR)
    received, _ = through_air(PAIR, bits, 0.01)
    received[1] += 2 * torch.randn_like(received[1])
    noise_var = torch.tensor([0.01, 4.01, 0.01])
    saving = vfem.PUSCHReceiver(PAIR, iterations=3)
    watched = vfem.PUSCHReceiver(PAIR, iterations=3)
    frames = []
    step = watched.layers[0].estimator
    step.register_forward_hook(lambda *call: frames.append(len(call[2].received)))
    solves = []
    update = saving.layers[0].estimator.update
    saving.layers[0].estimator.update = lambda *x: solves.append(len(x[0].received)) or update(*x)
    out, expected = saving(received, noise_var), watched(received, noise_var)
    assert out.passes.tolist() == [1, 3, 1] and solves == [1, 1] and frames == [3, 1, 1]
    torch.testing.assert_close(out.llr, expected.llr, atol=1e-2, rtol=1e-3)
    assert torch.equal(saving(received).noise_var, watched(received).noise_var)


@pytest.mark.parametrize("estimate", ["pilot-ls", "pilot-lmmse"])
def test_a_single_pass_saves_its_extrinsics_unless_they_are_watched(estimate):
    received, _ = through_air(PAIR, payloads(PAIR), 0.01)
    received[1] += 2 * torch.randn_like(received[1])
    noise_var = torch.tensor([0.01, 4.01, 0.01])
    saving, watched = (vfem.PUSCHReceiver(PAIR, iterations=1, estimate=estimate) for _ in range(2))
    extrinsics = []
    decoder = watched.layers[0].decoder.decoders[1]
    decoder.register_forward_hook(lambda *call: extrinsics.append(call[2][0].extrinsic))
    harq = None
    for _ in range(2):  # the second time, only the noisy slot's blocks are decoded
        out, expected = (each(received, noise_var, harq=harq) for each in (saving, watched))
        assert all(map(torch.equal, out.llr, expected.llr))
        assert torch.equal(out.crc_ok, expected.crc_ok) and extrinsics[-1][1].any()
        harq = out.harq


def test_a_slot_stops_once_its_blocks_have_passed_and_others_go_on():
    bits = payloads(PAIR)
    received, _ = through_air(PAIR, bits, 0.01)
    received[1] = torch.randn_like(received[1])
    receiver = vfem.PUSCHReceiver(PAIR)
    frames = []
    receiver.layers[0].detector.register_forward_hook(lambda *x: frames.append(len(x[2].extrinsic)))
    out = receiver(received)
    assert out.passes.tolist() == [1, 6, 1] and frames == [3, 1, 1, 1, 1, 1]
    assert out.crc_ok.tolist() == [[True, True], [False, False], [True, True]]
    assert torch.equal(out.bits[1][[0, 2]], bits[1][[0, 2]])


def test_the_m_step_gets_a_passed_users_true_symbols():
    class Watching(vfem.ChannelEM):
        def update(self, given, current, symbols):
            self.symbols = symbols
            return super().update(given, current, symbols)

    bits = payloads(PAIR)
    received, _ = through_air(PAIR, bits, 2.0)
    step = Watching()
    out = vfem.PUSCHReceiver(PAIR, iterations=1, estimate=step)(received, 2.0)
    passed = out.harq[0].passed[:, 0]
    assert passed.any() and not out.crc_ok[:, 1].any()
    sent = vfem.modulate(PAIR[0].code.encode(bits[0]), "qpsk")[:, 0]
    torch.testing.assert_close(step.symbols.mean[passed, 0], sent[passed])
    assert step.symbols.variance[passed, 0].max() < 1e-6 < step.symbols.variance[:, 1:].mean()


def test_harq_with_new_data_for_one_user_and_another_slot_number():
    receiver = vfem.PUSCHReceiver(PAIR)
    bits = payloads(PAIR)
    first = receiver(through_air(PAIR, bits, 0.6, antennas=8)[0])
    assert first.crc_ok[:, 0].all() and not first.crc_ok[:, 1].any()
    bits[0] = payloads(PAIR)[0]
    later = [dataclasses.replace(user, slot=8) for user in PAIR]
    again, _ = through_air(later, bits, 0.3, rv=(0, 2), antennas=8)
    assert not receiver(again, rv=[0, 2], slot=8).crc_ok[:, 1].any()
    assert_decoded(receiver(again, rv=[0, 2], harq=[None, first.harq[1]], slot=8), bits)
    cleared = first.harq[0].cleared(torch.ones(3, dtype=torch.bool))
    assert_decoded(receiver(again, rv=[0, 2], harq=[cleared, first.harq[1]], slot=8), bits)
    with pytest.warns(UserWarning, match="clear the buffer of a user with new data"):
        receiver(again, rv=[0, 2], harq=first.harq, slot=8)


@pytest.mark.filterwarnings("error")
def test_a_retransmission_may_have_another_allocation_and_keeps_what_has_passed():
    user = vfem.PUSCH(3, 19)
    bits = payloads([user])
    first = vfem.PUSCHReceiver(user)(through_air([user], bits, 0.01)[0])
    wider = vfem.PUSCH(5, 9, fixed_payload=user.payload_bits, base_graph=2)
    again, _ = through_air([wider], bits, 0.01, rv=[2])
    out = vfem.PUSCHReceiver(wider)(again, rv=2, harq=first.harq)
    assert_decoded(out, bits)
    assert (out.passes == 1).all()


def test_gradients_reach_the_samples_and_the_learned_values():
    bits = payloads(PAIR)
    received = through_air(PAIR, bits, 0.3)[0].requires_grad_()
    receiver = vfem.PUSCHReceiver(PAIR, iterations=2, learn="all")
    out = receiver(received, 0.3)
    loss = torch.nn.functional.binary_cross_entropy_with_logits(-out.llr[1], bits[1].float())
    loss.backward()
    gradients = [received.grad, *(x.grad for x in receiver.parameters())]
    assert all(each.isfinite().all() for each in gradients)
    assert received.grad.any() and receiver.layers[0].raw["temperature"].grad != 0


@pytest.mark.slow
def test_torch_func_gives_the_same_llrs():
    """It has no values to look at, so it decodes every block in every pass."""
    bits = payloads(PAIR, 2)
    received, channel = through_air(PAIR, bits, 0.5)
    channel = channel.expand(-1, -1, -1, 14, 36)
    receiver = vfem.PUSCHReceiver(PAIR, iterations=2)

    def llr(samples):
        return torch.cat(receiver(samples, 0.5, channel=channel).llr, 1)

    wanted = llr(received.cdouble())
    torch.testing.assert_close(
        torch.func.vjp(llr, received.cdouble())[0], wanted, rtol=1e-5, atol=1e-5
    )


def test_mistakes_name_the_field():
    user = PAIR[0]
    receiver = vfem.PUSCHReceiver([user])
    slots = torch.randn(2, 2, 14, 36, dtype=torch.complex64)
    harq = receiver(slots).harq
    for call, message in [
        (lambda: receiver(slots[..., :24]), "24 subcarriers, but prbs"),
        (lambda: receiver(slots[:, :, :13]), "13 OFDM symbols"),
        (lambda: receiver(slots[0]), r"received must have shape \[B, N, 14, 36\]"),
        (lambda: receiver(slots, rv=4), "rv must be"),
        (lambda: receiver(slots, rv=[0, 0]), "rv must have an entry"),
        (lambda: receiver(slots[:1], harq=harq), "harq has 2 frames"),
        (lambda: vfem.PUSCHReceiver(vfem.PUSCH(3, 5))(slots, harq=harq), "harq holds a block of"),
        (lambda: user.transmit(torch.zeros(2, 7)), "payload_bits"),
        (lambda: user.to_grid(slots[0, 0, 0]), "samples must end in"),
        (lambda: vfem.PUSCHReceiver([user, user]), "dmrs_ports"),
        (lambda: vfem.PUSCHReceiver([user, vfem.PUSCH(4, 4, slot=1)]), "the same slot"),
        (lambda: vfem.PUSCHReceiver([user, vfem.PUSCH(2, 4, carrier_prbs=2)]), "carrier_prbs"),
        (lambda: vfem.build_link(vfem.PUSCHReceiver([user, vfem.PUSCH(4, 4)])), "one allocation"),
        (lambda: receiver(slots, slot=[1, 2, 3]), "one for each slot"),
        (lambda: harq[0].select(3), "indices below 2"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
