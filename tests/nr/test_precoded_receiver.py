"""Transform precoding in the turbo receiver, the simulator and the trainer."""

import pytest
import torch

import unfolded_vfem as vfem
from unfolded_vfem.plot import read_results

PRECODED = {"transform_precoding": True}
USER = vfem.PUSCH(3, 14, dmrs_hopping="group", **PRECODED)
MIXED = (
    USER,
    vfem.PUSCH(3, 1, pi2_bpsk=True, dmrs_ports=[1], dmrs_hopping="group", **PRECODED),
    vfem.PUSCH(3, 9, dmrs_ports=[2]),
)


def test_the_link_sends_what_the_users_do():
    link = vfem.build_link(vfem.PUSCHReceiver(MIXED), antennas=1, snr_db=100)
    frames = link.draw(2)
    sent = [user.transmit(frames.bits[:, u, : user.payload_bits]) for u, user in enumerate(MIXED)]
    data = torch.cat(sent, 1).flatten(2)[..., link.layout.data_places]
    clean = (frames.truth.response * data[:, None]).sum(2)
    torch.testing.assert_close(frames.truth.received, clean, atol=1e-3, rtol=0)


@pytest.mark.parametrize("detector", ["ep", "gaussian"])
def test_both_waveforms_and_pi2_bpsk_share_an_allocation(detector):
    receiver = vfem.PUSCHReceiver(MIXED, detector)
    frames = vfem.build_link(receiver, antennas=6, snr_db=25).draw(4)
    out = receiver.receive(frames.observation)
    assert out.crc_ok.all()
    for user, bits in enumerate(out.bits):
        assert torch.equal(bits, frames.bits[:, user, : bits.shape[1]])


def test_a_users_own_detector_gets_the_equalised_symbols():
    class Demapper(torch.nn.Module):
        modulation = "16qam"

        def forward(self, observation, prior):
            return vfem.demap(observation.received, observation.noise_var, "16qam", prior=prior)

    seen = vfem.build_link(vfem.PUSCHReceiver(USER), antennas=1, snr_db=8).draw(4).observation
    own, ours = (vfem.PUSCHReceiver(USER, x, 2).receive(seen) for x in (Demapper(), "gaussian"))
    torch.testing.assert_close(own.llr, ours.llr, atol=0.05, rtol=0.01)


def test_the_m_step_does_not_take_the_equalisers_errors_for_noise():
    user = vfem.PUSCH(12, 24, **PRECODED)
    receiver = vfem.PUSCHReceiver(user, iterations=2)
    frames = vfem.build_link(receiver, antennas=1, profiles=["C300"], snr_db=19).draw(24)
    out = receiver.receive(frames.observation.replace(noise_var=None))
    ratios = (out.noise_var / frames.truth.noise_var)[~out.crc_ok[:, 0]]
    assert len(ratios) > 5 and 0.8 < ratios.median() < 2.5


def test_ber_counts_retransmissions(vfem_command):
    fields = "prbs=3 mcs=14 transform_precoding=true dmrs_hopping=sequence"
    vfem_command(f"ber --pusch {fields} --antennas 2 --snr 3 --rv 0 2 3 --frames 32 --iterations 2")
    last = read_results("results")[-1]
    assert last.lost_blocks < last.block_errors / 2


@pytest.mark.slow
def test_training_reaches_eps_sweeps_and_its_result_comes_back(tmp_path):
    trained = vfem.train_receiver(
        settings={"pusch": {"prbs": 2, "mcs": 12, **PRECODED}, "iterations": 2},
        snr_db=(4, 8),
        batch=4,
        validation_frames=2,
        out=tmp_path,
        trainer={"max_steps": 2},
    )
    loaded = vfem.load_checkpoint(trained.weights)
    assert loaded.users[0].transform_precoding
    assert loaded.layers[0].raw["site_damping"].all()
