"""Finding slots in a radio's samples."""

import dataclasses

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from uplink import on_air, payloads, recording

import unfolded_vfem as vfem
from unfolded_vfem.nr.lock import lock_on
from unfolded_vfem.nr.scan import scan
from unfolded_vfem.nr.slot import slot_of
from unfolded_vfem.nr.waveform import Timing

CARRIER = 3.4275e9
SIZE = 256
SLOT = 15 * SIZE  # samples, at 30 kHz
USER = vfem.PUSCH(4, 12, first_prb=9, carrier_prbs=16, slot=18)
RADIO = {"fft_size": SIZE, "carrier_frequency": CARRIER}


def series(user, starts):
    """The bursts of consecutive slots, and their payloads."""
    [bits] = payloads([user], len(starts))
    users = [user.in_slot((user.slot + n) % user.frame_slots) for n in range(len(starts))]
    return [(at, on_air(x, own, SIZE, CARRIER)) for at, x, own in zip(starts, users, bits)], bits


def decoded(tmp_path, samples, user, offset="search"):
    samples.tofile(tmp_path / "air.cf32")
    return vfem.decode_capture(tmp_path / "air.cf32", pusch=user.changed(), offset=offset, **RADIO)


@given(st.sampled_from([15e3, 30e3, 120e3]), st.integers(0, 79))
def test_a_slot_begins_where_the_earlier_ones_end(spacing, number):
    user = vfem.PUSCH(1, 0, subcarrier_spacing=spacing)
    timings = [Timing(user.in_slot(n), 128) for n in range(number % user.frame_slots + 1)]
    assert timings[-1].first == sum(timing.length for timing in timings[:-1])


def test_the_scan_is_the_share_of_the_band_that_the_pilots_explain():
    [(_, samples)], _ = series(USER, [0])
    air = recording(3 * SLOT, [(1000, samples)], 0.5)
    step, scores = scan(slot_of(USER), Timing(USER, SIZE), air[None])
    grid = USER.to_grid(torch.from_numpy(air[1000 : 1000 + SLOT]), SIZE)[[2, 11], 108:156].numpy()
    pilots = slot_of(USER).grid.pilots[0, [2, 11]].numpy()
    shares = abs((grid * pilots.conj()).sum(1)) ** 2 / (abs(grid) ** 2).sum(1) / 48
    assert abs(step * scores.sum(0).argmax() - 1000) <= 1
    assert 1 - np.exp(-scores[:, 1000 // step]) == pytest.approx(shares, abs=0.03)


@pytest.mark.parametrize("offset", [-11e3, 2200, 400])
@pytest.mark.parametrize(
    "fields",
    [{}, {"dmrs_additional": 0}, {"dmrs_additional": 2, "cdm_groups": 1}, {"dmrs_type": 2}],
)
def test_a_lock_measures_the_timing_and_a_carrier_offset_beyond_the_aliases(fields, offset):
    user = dataclasses.replace(USER, **fields)
    bursts, _ = series(user, [5])
    air = recording(SLOT, bursts, 1e-4, cycles=offset / 30e3 / SIZE)
    lock = lock_on(slot_of(user), Timing(user, SIZE, CARRIER), air[None], start=100)
    assert lock.start == 105 and lock.carrier_offset == pytest.approx(offset, abs=80)


@pytest.mark.parametrize(
    ("start", "fields"),
    [
        (-300, {}),
        (-90, {"mapping": "B", "dmrs_additional": 2, "mcs": 4}),
        (25 * SLOT + 77, {"prbs": 1, "mcs": 4}),
        (1234, {"mapping": "B", "first_symbol": 10, "symbols": 3, "dmrs_additional": 0}),
        (3000, {"transform_precoding": True, "subcarrier_spacing": 15e3, "slot": 9}),
    ],
)
def test_the_search_finds_a_slot_beside_louder_signals(tmp_path, start, fields):
    user = dataclasses.replace(USER, **fields)
    bursts, bits = series(user, [start])
    downlink = 30 * torch.randn(SLOT, dtype=torch.complex64)
    [(_, beside)], _ = series(dataclasses.replace(user, prbs=4, first_prb=0), [0])
    bursts += [(start + SLOT + 200, downlink), (start, 4 * beside)]
    air = recording(start + 3 * SLOT, bursts, 0.01, cycles=0.03 / SIZE)
    results = decoded(tmp_path, air, user)
    assert np.array_equal(results["bits"], bits[None])
    assert int(results["description"].split("sample ")[1].split()[0]) == pytest.approx(start, abs=4)


@pytest.mark.parametrize("transform_precoding", [False, True])
def test_the_timing_is_followed_through_drift_silence_and_lost_samples(
    tmp_path, transform_precoding
):
    user = dataclasses.replace(USER, transform_precoding=transform_precoding)
    starts = [500 + n * (SLOT + 15) - 700 * (n > 5) for n in range(9)]
    bursts, bits = series(user, starts)
    is_sent = np.array([1, 1, 1, 0, 1, 0, 1, 1, 1], bool)
    sent = [burst for burst, flag in zip(bursts, is_sent) if flag]
    results = decoded(tmp_path, recording(12 * SLOT, sent, 0.01), user)
    assert np.array_equal(results["crc_ok"][0, :, 0], is_sent)
    assert np.array_equal(results["bits"][0, is_sent], bits[is_sent])


def test_a_carrier_offset_is_removed_also_with_a_given_first_sample(tmp_path):
    user = dataclasses.replace(USER, prbs=5, mcs=27, mcs_table=2)
    bursts, bits = series(user, [-10 + n * SLOT for n in range(4)])
    air = recording(4 * SLOT, bursts, 10**-3.2, cycles=2200 / 30e3 / SIZE)
    results = decoded(tmp_path, air, user, offset=-10)
    assert np.array_equal(results["bits"], bits[None])
    assert results["carrier_offset"] == pytest.approx(2200, abs=10)


def test_to_grid_removes_a_carrier_offset():
    grid = USER.transmit(payloads([USER], 1)[0])[0, 0]
    air = recording(SLOT, [(0, USER.to_samples(grid, SIZE))], 0, cycles=0.1 / SIZE)
    found = USER.to_grid(torch.from_numpy(air), SIZE, carrier_offset=3e3)
    torch.testing.assert_close(found, grid, atol=1e-4, rtol=0)


def test_noise_alone_is_one_silent_slot(tmp_path):
    with pytest.warns(UserWarning, match="The DMRS is not there"):
        results = decoded(tmp_path, recording(3 * SLOT, [], 1), USER)
    assert results["is_silent"].tolist() == [[[1]]]


@pytest.mark.parametrize("offset", ["search", 0])
@pytest.mark.parametrize("left_out", ["--carrier-frequency", "carrier_prbs"])
def test_a_missing_value_is_named_and_the_prior_is_not_blamed(vfem_command, left_out, offset):
    user = vfem.PUSCH(4, 27, carrier_prbs=16, subcarrier_spacing=15e3)
    burst = on_air(user, payloads([user], 1)[0], SIZE, 844.24e6)
    recording(SLOT, [(0, burst)], 1e-3).tofile("air.cf32")
    rest = "carrier_prbs=16" if left_out.startswith("-") else "--carrier-frequency 844.24e6"
    fields = f"prbs=4 mcs=27 subcarrier_spacing=15e3 {rest}"
    printed = vfem_command(
        f"decode air.cf32 --pusch {fields} --fft-size {SIZE} --offset {offset} --out x.npz"
    )
    assert f"Give {left_out}" in printed and "prior" not in printed


def test_packed_bytes_come_with_the_places_of_the_wrong_ones(vfem_command):
    bursts, _ = series(USER, [0, SLOT, 2 * SLOT])
    recording(3 * SLOT, [bursts[0], bursts[2]], 0.01).tofile("air.cf32")
    fields = " ".join(f"{name}={value}" for name, value in USER.changed().items())
    radio = f"--fft-size {SIZE} --carrier-frequency {CARRIER}"
    printed = vfem_command(f"decode air.cf32 --pusch {fields} {radio} --out payloads.bin")
    size = USER.payload_bits // 8
    assert f"bytes {size} to {2 * size - 1} of payloads.bin" in printed and "blocks.csv" in printed
