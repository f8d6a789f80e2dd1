"""What a user sends, against Sionna, py3gpp and the standard's own words."""

import csv
import dataclasses
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import unfolded_vfem as vfem
from unfolded_vfem.nr import crc, dmrs, sizes
from unfolded_vfem.nr.gold import gold_sequence
from unfolded_vfem.nr.precoding import codebooks

MODULATIONS = {"qpsk": "QPSK", "16qam": "16QAM", "64qam": "64QAM", "256qam": "256QAM"}


@pytest.fixture
def py3gpp():
    return pytest.importorskip("py3gpp")


@pytest.fixture
def sionna_nr():
    return pytest.importorskip("sionna.phy.nr")


def assert_equals_sionna(config, transmitter):
    user = vfem.PUSCH.from_sionna(config)
    bits = torch.randint(2, (2, config.tb_size)).float()
    ours = user.transmit(bits)
    theirs = torch.zeros_like(ours)
    theirs[:, :, user.symbol_range] = transmitter(bits[:, None])[:, 0]
    torch.testing.assert_close(ours, theirs, msg=str(user))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "seeds",
    [range(12), *(pytest.param(range(n, n + 94), marks=pytest.mark.slow) for n in (12, 106))],
)
def test_grids_equal_sionnas_on_random_configurations(sionna_nr, seeds):
    from nr_configs import sionnas_transmitter

    for seed in seeds:
        assert_equals_sionna(*sionnas_transmitter(seed))


@pytest.mark.parametrize(
    ("prbs", "mcs", "symbols", "standard"),
    [(79, 14, 14, None), (31, 16, 5, (3840, 1)), (4, 9, 14, (848, 2))],
)
def test_sionnas_departures_from_the_standard_are_followed_with_a_warning(
    sionna_nr, prbs, mcs, symbols, standard
):
    config = sionna_nr.PUSCHConfig(symbol_allocation=[0, symbols])
    config.carrier.n_size_grid, config.tb.mcs_index = prbs, mcs
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert_equals_sionna(config, sionna_nr.PUSCHTransmitter(config, return_bits=False))
        user = vfem.PUSCH.from_sionna(config)
    assert any("Sionna sends" in str(each.message) for each in caught) == (standard is not None)
    own = dataclasses.replace(user, fixed_payload=None, base_graph=None).code.segmentation
    assert own == (standard or user.code.segmentation)


def test_every_precoder_and_mcs_equals_sionnas(sionna_nr):
    for (layers, ports), matrices in codebooks().items():
        config = sionna_nr.PUSCHConfig(
            precoding="codebook", num_antenna_ports=ports, num_layers=layers
        )
        for config.tpmi, matrix in enumerate(matrices):
            np.testing.assert_allclose(matrix, config.precoding_matrix, atol=1e-15)
    for number, table in sizes.MCS_TABLES.items():
        bits, rates = sionna_nr.utils.decode_mcs_index(torch.arange(len(table)), number)
        assert [(x.bits_per_symbol, x.rate) for x in table] == list(
            zip(bits.tolist(), rates.tolist())
        )


def test_every_dmrs_position_equals_sionnas(sionna_nr):
    compared = 0
    for mapping in "AB":
        for length, additional in (1, 0), (1, 1), (1, 2), (1, 3), (2, 0), (2, 1):
            for symbols in range(5, 15):
                first = 0 if mapping == "A" else (14 - symbols) // 2
                config = sionna_nr.PUSCHConfig(
                    mapping_type=mapping, symbol_allocation=[first, symbols]
                )
                config.dmrs.length, config.dmrs.additional_position = length, additional
                with warnings.catch_warnings(action="ignore"):
                    user = vfem.PUSCH.from_sionna(config)
                assert dmrs.pilot_symbols(user) == config.dmrs_symbol_indices
                compared += 1
    assert compared == 120


def test_sizes_equal_the_reference_channels_of_ts_38_104():
    with open(Path(__file__).parents[2] / "eval" / "pusch-requirements.csv") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 76
    for row in rows:
        user = vfem.PUSCH(int(row["prbs"]), int(row["mcs"]), layers=int(row["layers"]))
        assert user.payload_bits == int(row["payload_bits"])


def test_sizes_equal_py3gpps(py3gpp):
    """It rounds a tie to the even neighbour, where the standard rounds up."""
    for table in sizes.MCS_TABLES.values():
        for mcs in table:
            for prbs in (*range(1, 40), 51, 106, 273):
                wanted = prbs * 132 * mcs.bits_per_symbol * mcs.rate
                step = 2 ** (int(max(wanted - 24, 32)).bit_length() - 6)
                if wanted >= 1 and (wanted - 24) / step % 1 != 0.5:
                    theirs = py3gpp.nrTBS(
                        MODULATIONS[mcs.modulation], 1, prbs, 132, float(mcs.rate)
                    )
                    assert sizes.payload_size(132 * prbs, mcs) == theirs


def py3gpp_buffers(py3gpp, user, bits):
    """[N, C], with -1 for the fillers. It takes wrong shifts for graph 2 up to 640 bits."""
    info = py3gpp.nrDLSCHInfo(user.payload_bits, user.target_rate)
    checked = py3gpp.nrCRCEncode(bits.numpy(), info["CRC"])[:, 0]
    return py3gpp.nrLDPCEncode(py3gpp.nrCodeBlockSegmentLDPC(checked, info["BGN"]), info["BGN"])


def descrambled(py3gpp, user, bits, rv):
    sent = user.code.encode(bits, rv)[0].numpy()
    return sent ^ py3gpp.nrPRBS(user.rnti * 2**15 + user.cell_id, len(sent)).astype(int)


@pytest.mark.parametrize(
    ("prbs", "table", "mcs"),
    [(90, 3, 0), (30, 3, 5), (25, 1, 2), (80, 1, 2), (1, 2, 27), (25, 1, 16), (29, 2, 21)],
)
def test_low_rates_and_redundancy_versions_equal_py3gpps(py3gpp, prbs, table, mcs):
    user = vfem.PUSCH(prbs, mcs, mcs_table=table, rnti=4660, cell_id=77)
    bits = torch.randint(2, (user.payload_bits,))
    buffers = py3gpp_buffers(py3gpp, user, bits)
    for rv in range(4):
        modulation = MODULATIONS[user.modulation]
        theirs = py3gpp.nrRateMatchLDPC(buffers, user.code.coded_bits, rv, modulation, 1)
        np.testing.assert_array_equal(descrambled(py3gpp, user, bits, rv), theirs)


@pytest.mark.parametrize("rv", range(4))
def test_a_limited_buffer_follows_the_standards_loop(py3gpp, rv):
    """py3gpp has none, so its code blocks go through 5.4.2.1 and 5.4.2.2 of TS 38.212."""
    user = vfem.PUSCH(31, 25, limited_buffer=True, carrier_prbs=31)
    bits = torch.randint(2, (user.payload_bits,))
    buffers = py3gpp_buffers(py3gpp, user, bits)
    whole, blocks = buffers.shape
    limit = int(py3gpp.nrTBS("64QAM", 1, 32, 156, 948 / 1024) / (blocks * 2 / 3))
    assert limit < whole
    start = (0, 17, 33, 56)[rv] * limit // whole * (whole // 66)
    wanted = []
    for buffer in buffers.T:
        ring = (buffer[(start + j) % limit] for j in range(2 * whole))
        selected = [bit for bit in ring if bit >= 0][: user.code.coded_bits // blocks]
        wanted += [
            selected[i * len(selected) // 6 + j]
            for j in range(len(selected) // 6)
            for i in range(6)
        ]
    np.testing.assert_array_equal(descrambled(py3gpp, user, bits, rv), wanted)


@given(st.sampled_from([crc.CRC16, crc.CRC24A, crc.CRC24B]), st.integers(1, 5000), st.randoms())
def test_a_crc_is_the_remainder_of_a_long_division(check, length, random):
    message = random.getrandbits(length)
    rest = message << check.length
    while rest >> check.length:
        rest ^= (1 << check.length | check.polynomial) << rest.bit_length() - check.length - 1
    word = check.attach(torch.tensor([digit == "1" for digit in f"{message:0{length}b}"]))
    assert word[length:].tolist() == [digit == "1" for digit in f"{rest:0{check.length}b}"]
    assert check.holds(0.3 - word.float())
    word[random.randrange(len(word))] ^= True
    assert not check.holds(0.3 - word.float())


@given(st.integers(0, 2**31 - 1), st.integers(1, 3000))
def test_the_gold_sequence_follows_its_recursion(seed, length):
    first, second = [1] + [0] * 30, [seed >> i & 1 for i in range(31)]
    for n in range(1600 + length):
        first.append((first[n + 3] + first[n]) % 2)
        second.append(sum(second[n : n + 4]) % 2)
    wanted = [first[n] != second[n] for n in range(1600, 1600 + length)]
    assert gold_sequence(seed, length).tolist() == wanted


@pytest.mark.parametrize("dmrs_type", [1, 2])
def test_an_allocation_has_the_pilots_of_its_place_in_the_carrier(dmrs_type):
    whole = vfem.PUSCH(20, 4, dmrs_type=dmrs_type, cdm_groups=dmrs_type + 1, dmrs_ports=[3])
    part = dataclasses.replace(whole, prbs=[0, 1, 5], first_prb=3, carrier_start=7, carrier_prbs=13)
    sent = part.transmit(torch.zeros(1, part.payload_bits))[0, 0].unflatten(-1, (13, 12))
    assert sent.abs().sum((0, 2)).nonzero().flatten().tolist() == [3, 4, 8]
    wanted = whole.transmit(torch.zeros(1, whole.payload_bits))[0, 0].unflatten(-1, (20, 12))
    torch.testing.assert_close(sent[[2, 11]][:, [3, 4, 8]], wanted[[2, 11]][:, [10, 11, 15]])


@pytest.mark.parametrize(
    ("spacing", "prefix", "slot"),
    [
        (15e3, "normal", 3),
        (30e3, "normal", 1),
        (60e3, "normal", 1),
        (60e3, "normal", 2),
        (60e3, "extended", 3),
    ],
)
def test_samples_are_the_standards_sum_of_tones(spacing, prefix, slot):
    """TS 38.211, 5.3.1 and 5.4, in its own units of time."""
    user = vfem.PUSCH(3, 9, subcarrier_spacing=spacing, cyclic_prefix=prefix, slot=slot)
    grid = user.transmit(torch.randint(2, (user.payload_bits,)).double())[0]
    unit, carrier, scale = 1 / (15e3 * 2048), 3.5001234e9, spacing / 15e3
    wanted, start = [], 0.0
    for number in range((slot % int(scale) + 1) * len(grid)):
        normal = 144 / scale + 16 * (number in (0, 7 * scale))
        length = unit * (normal if prefix == "normal" else 512 / scale)
        times = np.arange(round((length + 1 / spacing) * spacing * 256)) / (256 * spacing)
        tones = np.exp(2j * np.pi * np.outer(times - length, np.arange(36) - 18) * spacing)
        turn = np.exp(-2j * np.pi * carrier * (start + length))
        wanted.append(tones @ grid[number % len(grid)].numpy() * turn / 16)
        start += length + 1 / spacing
    samples = user.to_samples(grid, 256, carrier_frequency=carrier)
    np.testing.assert_allclose(samples, np.concatenate(wanted[-len(grid) :]), atol=1e-6)
    torch.testing.assert_close(
        user.to_grid(samples, 256, carrier_frequency=carrier, backoff=5), grid
    )


@pytest.mark.parametrize(
    ("fields", "named"),
    [
        ({"prbs": 0}, "prbs"),
        ({"prbs": [1, 1]}, "prbs"),
        ({"prbs": 2.5}, "prbs"),
        ({"mcs": 32}, "mcs"),
        ({"mcs": 29}, "mcs=29 names only the modulation.* fixed_payload"),
        ({"layers": 2, "max_rank": 1}, "max_rank"),
        ({"bwp_prbs": 3}, "bwp_prbs"),
        ({"mcs_table": 4}, "mcs_table"),
        ({"layers": 5}, "layers"),
        ({"antenna_ports": 2}, "antenna_ports"),
        ({"tpmi": 1}, "antenna_ports"),
        ({"antenna_ports": 2, "tpmi": 6}, "tpmi"),
        ({"first_symbol": 1}, "first_symbol"),
        ({"symbols": 3}, "symbols"),
        ({"mapping": "B", "symbols": 1}, "no data"),
        ({"dmrs_ports": [4]}, "dmrs_ports"),
        ({"dmrs_ports": [2], "cdm_groups": 1}, "dmrs_ports"),
        ({"dmrs_ports": [0], "layers": 2}, "dmrs_ports"),
        ({"cdm_groups": 3}, "cdm_groups"),
        ({"dmrs_length": 2, "dmrs_additional": 2}, "dmrs_additional"),
        ({"dmrs_additional": 3, "dmrs_position": 3}, "dmrs_position"),
        ({"subcarrier_spacing": 30}, "subcarrier_spacing is in Hz"),
        ({"cyclic_prefix": "extended"}, "cyclic_prefix"),
        ({"carrier_prbs": 3}, "carrier_prbs"),
        ({"slot": 20}, "slot"),
        ({"fixed_payload": 20000}, "fixed_payload"),
        ({"limited_buffer": 100}, "limited_buffer"),
        *(
            ({name: True}, f"{name}: .* not supported")
            for name in ("ptrs", "uci", "frequency_hopping")
        ),
        ({"dmrs_hopping": "group"}, "dmrs_hopping needs transform_precoding"),
        ({"pi2_bpsk": True}, "pi2_bpsk needs transform_precoding"),
        ({"transform_precoding": "maybe"}, "transform_precoding must be"),
        ({"transform_precoding": True, "dmrs_hopping": "both"}, "dmrs_hopping must be"),
        ({"transform_precoding": True, "prbs": 7}, "no prime factor over 5, such as 6"),
        ({"transform_precoding": True, "prbs": [0, 2]}, "without a gap"),
        ({"transform_precoding": True, "layers": 2}, "layers=1"),
        ({"transform_precoding": True, "cdm_groups": 1}, "cdm_groups=2"),
    ],
)
def test_an_invalid_field_is_named(fields, named):
    with pytest.raises(ValueError, match=named):
        vfem.PUSCH(**{"prbs": 4, "mcs": 10} | fields)


def test_numpys_numbers_serve_as_fields():
    user = vfem.PUSCH(np.int64(4), torch.tensor(10), layers=2, dmrs_ports=list(np.arange(2)))
    assert repr(user) == "PUSCH(prbs=4, mcs=10, layers=2, dmrs_ports=(0, 1))"
