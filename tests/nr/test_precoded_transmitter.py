"""What a user with transform precoding sends, against peers and the standard's own words."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import unfolded_vfem as vfem
from unfolded_vfem.nr import dmrs
from unfolded_vfem.nr.low_papr import base_sequence

py3gpp = pytest.importorskip("py3gpp")
NAMES = {"pi/2-bpsk": "pi/2-BPSK", "qpsk": "QPSK", "16qam": "16QAM", "64qam": "64QAM"}


def precoded(prbs, mcs, **fields):
    return vfem.PUSCH(prbs, mcs, transform_precoding=True, **fields)


@pytest.mark.parametrize(("table", "theirs"), [(1, 1), (3, 2)])
def test_the_mcs_tables_equal_sionnas(table, theirs):
    decode = pytest.importorskip("sionna.phy.nr").utils.decode_mcs_index
    for pi2_bpsk in False, True:
        users = [precoded(1, mcs, mcs_table=table, pi2_bpsk=pi2_bpsk) for mcs in range(28)]
        bits, rates = decode(torch.arange(28), theirs, transform_precoding=True, pi2bpsk=pi2_bpsk)
        assert [user.mcs_row.bits_per_symbol for user in users] == bits.tolist()
        assert [user.target_rate for user in users] == rates.tolist()
    again = [precoded(1, mcs, pi2_bpsk=True, fixed_payload=24) for mcs in range(28, 32)]
    assert [user.modulation for user in again] == list(NAMES)


@pytest.mark.parametrize(("prbs", "mcs", "rv"), [(25, 1, 0), (24, 0, 2), (15, 5, 3), (5, 17, 0)])
def test_the_data_equal_py3gpps(prbs, mcs, rv):
    user = precoded(prbs, mcs, pi2_bpsk=True, first_prb=2, rnti=77)
    bits = torch.randint(2, (user.payload_bits,))
    name, graph = NAMES[user.modulation], user.code.segmentation.base_graph
    assert user.payload_bits == py3gpp.nrTBS(name, 1, prbs, 144, user.target_rate)
    checked = py3gpp.nrCRCEncode(bits.numpy(), "16")
    buffers = py3gpp.nrLDPCEncode(py3gpp.nrCodeBlockSegmentLDPC(checked, graph), graph)
    length = 144 * prbs * user.mcs_row.bits_per_symbol
    coded = py3gpp.nrRateMatchLDPC(buffers, length, rv, name, 1).astype(int)
    scrambled = coded ^ py3gpp.nrPRBS((77 << 15) + 1, length).astype(int)
    wanted = py3gpp.nrTransformPrecode(np.array(py3gpp.nrSymbolModulate(scrambled, name)), prbs)
    sent = user.transmit(bits.double(), rv)[0].numpy()
    np.testing.assert_allclose(sent[dmrs.data_mask(user)], wanted, atol=1e-9)


@given(st.sampled_from([(6, 31), (8, 47), (12, 71), (25, 149), (270, 1619)]), st.integers(0, 29))
def test_a_long_sequence_is_zadoff_chus_of_the_standards_root(sizes, group):
    prbs, prime = sizes
    for number in range(2 if prbs >= 12 else 1):
        sequence = base_sequence(6 * prbs, group, number)
        np.testing.assert_allclose(abs(np.fft.fft(sequence[:prime])), prime**0.5)
        np.testing.assert_allclose(sequence[prime:], sequence[: 6 * prbs - prime])
        roots = sorted(range(prime + 1), key=lambda root: abs(root - prime * (group + 1) / 31))
        assert sequence[1] == pytest.approx(np.exp(-2j * math.pi * roots[number] / prime))


@pytest.mark.parametrize("length", [6, 12, 18, 24, 30])
def test_short_sequences_differ_and_have_low_peaks(length):
    sequences = np.array([base_sequence(length, group) for group in range(30)])
    assert (abs(sequences @ sequences.conj().T) > 0.95 * length).sum() == 30
    peaks = (abs(np.fft.ifft(sequences, 16 * length)) ** 2).max(1) * 256 * length
    assert 10 * np.log10(peaks.max()) < 6


@given(
    st.sampled_from([1, 5, 10, 12]),
    st.sampled_from([None, "group", "sequence"]),
    st.integers(0, 1007),
    st.integers(0, 19),
)
def test_the_pilots_hop_as_the_standard_says(prbs, hopping, cell_id, slot):
    fields = {"dmrs_hopping": hopping, "cell_id": cell_id, "slot": slot, "first_prb": 3}
    user = precoded(prbs, 4, dmrs_length=2, dmrs_ports=[7], carrier_start=5, **fields)
    random = py3gpp.nrPRBS(cell_id // 30 if hopping == "group" else cell_id, 8 * 280).astype(int)
    wanted = np.zeros((14, 12 * (prbs + 3)), complex)
    for first in 2, 10:
        at = 14 * slot + first
        hop = sum(random[8 * at + m] << m for m in range(8)) % 30 if hopping == "group" else 0
        number = random[at] if hopping == "sequence" and prbs >= 12 else 0
        sequence = base_sequence(6 * prbs, (hop + cell_id) % 30, number)
        wanted[first, 37::2] = 2**0.5 * sequence * np.resize([1, -1], 6 * prbs)
        wanted[first + 1] = -wanted[first]
    np.testing.assert_allclose(dmrs.pilots(user)[0], wanted)


def test_four_antenna_ports_have_a_codebook_of_their_own():
    rows = {12: [1, 1, 1, -1], 13: [1, 1, 1j, 1j], 17: [1, 1j, 1j, 1], 20: [1, -1, 1, 1]}
    for tpmi, row in rows.items():
        assert (2 * precoded(1, 4, antenna_ports=4, tpmi=tpmi).precoder[:, 0]).tolist() == row


def test_the_peaks_fall_from_cp_ofdm_to_qpsk_to_pi2_bpsk():
    peaks = []
    for user in vfem.PUSCH(25, 1), precoded(25, 1), precoded(25, 1, pi2_bpsk=True):
        power = user.to_samples(user.transmit(torch.randint(2, (4, user.payload_bits)))).abs() ** 2
        peaks.append(10 * (power.quantile(0.999) / power.mean()).log10())
    assert peaks[0] > peaks[1] + 2 > peaks[2] + 3
