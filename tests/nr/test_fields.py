"""A user's fields as real configurations give them."""

import pytest
import torch

import unfolded_vfem as vfem

pytestmark = pytest.mark.filterwarnings("error")


def test_other_spellings_give_the_same_user():
    typed = {"rnti": "0x4601", "mapping": "b", "cyclic_prefix": "Normal", "slot": 7.0}
    user = vfem.PUSCH([1.0, 2], torch.tensor(4.0), dmrs_ports=2.0, cell_id="0X1f", **typed)
    usual = vfem.PUSCH([1, 2], 4, dmrs_ports=[2], cell_id=31, rnti=17921, mapping="B", slot=7)
    assert repr(user) == repr(usual)


def test_flags_take_those_spellings(vfem_command):
    fields = "prbs=1 mcs=4 rnti=0x4601 mapping=b cyclic_prefix=Normal slot=7.0"
    vfem_command(f"simulate --pusch {fields} --snr 30 --frames 1 --out slots.npz")
    printed = vfem_command("decode slots.npz --out decoded.npz")
    assert "rnti=17921, mapping='B', slot=7" in printed and " 0.0%" in printed


@pytest.mark.parametrize(
    ("table", "names"),
    [(1, "qpsk 16qam 64qam"), (2, "qpsk 16qam 64qam 256qam"), (3, "qpsk 16qam 64qam")],
)
def test_the_last_indices_name_only_the_modulation(table, names):
    indices = range(32 - len(names.split()), 32)
    users = [vfem.PUSCH(4, mcs, mcs_table=table, fixed_payload=208) for mcs in indices]
    assert [user.modulation for user in users] == names.split()


def test_such_a_retransmission_sends_what_its_modulation_would():
    first = vfem.PUSCH(3, 26)
    size = {"fixed_payload": first.payload_bits, "base_graph": 1}
    bits = torch.randint(2, (1, first.payload_bits))
    again = vfem.PUSCH(6, 30, **size)
    assert torch.equal(again.transmit(bits, 2), vfem.PUSCH(6, 12, **size).transmit(bits, 2))
    with pytest.warns(UserWarning, match="base graph . is a guess"):
        vfem.PUSCH(6, 30, fixed_payload=first.payload_bits)


def test_a_limited_buffer_follows_the_bandwidth_part_and_the_largest_rank():
    py3gpp = pytest.importorskip("py3gpp")
    fields = {"prbs": 31, "mcs": 25, "limited_buffer": True, "antenna_ports": 4, "tpmi": 3}
    user = vfem.PUSCH(**fields, carrier_prbs=273, bwp_prbs=100, max_rank=1)
    assert user.code.reference_bits == py3gpp.nrTBS("64QAM", 1, 107, 156, 948 / 1024)
    with pytest.warns(UserWarning, match="give max_rank"):
        guessed = vfem.PUSCH(**fields, carrier_prbs=100)
    assert guessed.code.reference_bits == py3gpp.nrTBS("64QAM", 4, 107, 156, 948 / 1024)
    with pytest.warns(UserWarning, match="give bwp_prbs or carrier_prbs"):
        vfem.PUSCH(**fields, max_rank=1)


def test_what_no_cell_would_configure_is_warned_of():
    with pytest.warns(UserWarning, match="240 kHz carries no data"):
        vfem.PUSCH(1, 4, subcarrier_spacing=240e3)
    with pytest.warns(UserWarning, match="differ in carrier_start"):
        vfem.PUSCHReceiver([vfem.PUSCH(1, 4), vfem.PUSCH(1, 4, dmrs_ports=[2], carrier_start=3)])
