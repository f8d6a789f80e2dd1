"""Decoding a table of grants, from grids and from a radio's samples."""

import csv
import dataclasses
import pickle
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import torch
from matplotlib.image import imread
from uplink import amplified, flat_gains, heard, noisy, on_air, recording

import unfolded_vfem as vfem
from unfolded_vfem.formats import pcap
from unfolded_vfem.simulation import crew
from unfolded_vfem.tasks.grant_slot import ReadSlot

USER = vfem.PUSCH(4, 14, carrier_prbs=12, rnti=17921)
OTHER = vfem.PUSCH(3, 4, first_prb=8, carrier_prbs=12, rnti=70, transform_precoding=True)
COLUMNS = ("frame", "harq_process", "rv", "new_data", "ndi", "uci", "slot", "rnti", "first_prb")
COLUMNS += ("prbs", "mcs", "transform_precoding")
SIZE = 256
SLOT = 15 * SIZE


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def block_of(user):
    return torch.randint(2, (1, user.payload_bits)).bool()


def as_bytes(bits):
    return np.packbits(bits.numpy()).tobytes()


def write_table(rows):
    """Each is a user, and the row's other cells."""
    with open("grants.csv", "w", newline="") as file:
        writer = csv.DictWriter(file, COLUMNS, extrasaction="ignore")
        writer.writeheader()
        writer.writerows({"frame": 0, **vars(user), **cells} for user, cells in rows)


def grid_of(sent, snr_db=20.0):
    """Of one antenna. `sent` are (user, bits, rv)."""
    clean = torch.zeros(1, 1, 14, 144, dtype=torch.complex64)
    for user, bits, rv in sent:
        clean += heard(user, bits, flat_gains(user, 1, 1), rv)
    return noisy(clean, 10 ** (-snr_db / 10))


def blocks_of(grids, rows, **arrays):
    np.savez("slots.npz", received=torch.cat(grids).numpy(), **arrays)
    write_table(rows)
    return vfem.decode_capture("slots.npz", grants="grants.csv", iterations=2)["blocks"]


def column(blocks, name):
    return [block[name] for block in blocks]


@pytest.mark.parametrize(
    "flags", [[{"new_data": x} for x in (1, 1, 0, 0)], [{"ndi": x} for x in (0, 1, 0, 1)], [{}] * 4]
)
def test_retransmissions_combine_by_rnti_and_process(flags):
    """At 5 dB a transmission carries less than the code's 2.2 bits a symbol, and two carry more."""
    bits = [block_of(USER), block_of(USER)]
    again = dataclasses.replace(
        USER, mcs=30, first_prb=5, fixed_payload=USER.payload_bits, base_graph=2
    )
    users = [x.in_slot(n) for n, x in enumerate([USER, USER, again, again])]
    sent = list(zip(users, bits * 2, [0, 0, 2, 2]))
    rows = [(x, {"harq_process": n % 2, "rv": rv, **flags[n]}) for n, (x, _, rv) in enumerate(sent)]
    blocks = blocks_of([grid_of([each], 5) for each in sent], rows)
    assert column(blocks, "status") == ["failed", "failed", "ok", "ok"]
    assert column(blocks, "payload") == [b"", b"", *map(as_bytes, bits)]
    assert column(blocks, "transmissions") == [1, 1, 2, 2]


class PickledWorker:
    """Stands in for a `WorkerProcess`, with what passes between the two pickled."""

    tasks = 0

    def ask(self, message):
        if isinstance(message, bytes):
            self.parcel = pickle.loads(message)
            return None
        PickledWorker.tasks += 1
        result = pickle.loads(pickle.dumps(message)).carry_out(self.parcel)
        return crew.Answer(pickle.loads(pickle.dumps(result)))

    def end(self):
        pass


def test_a_log_that_is_received_ahead_has_the_blocks_of_one_slot_after_the_other(monkeypatch):
    """Each of three users repeats every other block, and two of them overlap."""
    third = vfem.PUSCH(3, 0, first_prb=2, carrier_prbs=12, rnti=5, dmrs_ports=[2])
    rows, grids, blocks = [], [], {}
    for number in range(40):
        sent = []
        for lag, user in enumerate((USER, OTHER, third)):
            process, turn = number % 2, (number // 2 + lag) % 3
            is_new = turn < 2 or (user, process) not in blocks
            if is_new:
                blocks[user, process] = block_of(user)
            sent.append((user.in_slot(number % 20), blocks[user, process], 0 if is_new else 2))
            cells = {"harq_process": process, "rv": sent[-1][2], "new_data": int(is_new)}
            rows.append((sent[-1][0], {"frame": number // 20, **cells}))
        grids.append(grid_of(sent[: 3 - number % 3], 5))
    monkeypatch.setattr(crew, "_WORTHWHILE_SECONDS", -1)
    monkeypatch.setattr(crew, "WorkerProcess", PickledWorker)
    np.savez("slots.npz", received=torch.cat(grids).cdouble().numpy())
    write_table(rows)
    options = {"grants": "grants.csv", "iterations": 2, "threads": 2}
    ahead = vfem.decode_capture("slots.npz", **options)["blocks"]
    assert PickledWorker.tasks and {"ok", "failed", "silent"} == set(column(ahead, "status"))
    assert 2 in column(ahead, "transmissions")
    monkeypatch.setattr(ReadSlot, "free_of_history", lambda _: set())
    in_turn = vfem.decode_capture("slots.npz", **options)["blocks"]
    for ours, theirs in zip(ahead, in_turn, strict=True):
        for name, value in theirs.items():
            is_measured = isinstance(value, float)
            assert ours[name] == (pytest.approx(value, rel=1e-5) if is_measured else value)


def test_new_data_clear_the_buffer_and_silence_leaves_it():
    old, new = block_of(USER), block_of(USER)
    users = [USER.in_slot(n) for n in range(5)]
    grids = [grid_of([(users[0], old, 0)]), grid_of([(users[1], new, 0)], 5), grid_of([], -10)]
    grids += [grid_of([(users[3], new, 3)], 5), grid_of([(users[4], new, 1)], 5)]
    cells = [{"rv": rv, "new_data": int(rv == 0)} for rv in (0, 0, 2, 3, 1)]
    blocks = blocks_of(grids, zip(users, cells))
    assert column(blocks, "payload") == [as_bytes(old), b"", b"", as_bytes(new), as_bytes(new)]


def test_a_log_that_lacks_a_grant_never_gives_an_old_block_for_a_new_one():
    users = [USER.in_slot(n) for n in range(4)]
    bits = [block_of(USER) for _ in users]
    levels = 20, 5, 5, 20
    grids = [grid_of([(x, own, 0)], level) for x, own, level in zip(users, bits, levels)]
    blocks = blocks_of(grids, [(x, {"new_data": int(x.slot % 2 == 0)}) for x in users])
    assert column(blocks, "payload") == [as_bytes(bits[0]), b"", b"", as_bytes(bits[3])]


def test_a_grant_that_cannot_be_handled_says_why_and_the_others_go_on():
    bits = block_of(USER)
    rows = [(OTHER, {"uci": 1}), (USER, {}), (OTHER, {"prbs": 7, "first_prb": 4})]
    rows += [(USER, {"first_prb": 10, "rnti": 5}), (USER.in_slot(4), {})]
    with pytest.warns(UserWarning, match="1 grant could not be received"):
        blocks = blocks_of([grid_of([(USER, bits, 0)])], rows)
    assert column(blocks, "status") == ["failed", "ok", "failed", "failed", "failed"]
    for block, cause in zip(
        blocks, ["UCI", "", "prime factor", "carrier_prbs", "not have this slot"]
    ):
        assert cause in block["reason"]


@pytest.mark.parametrize(
    ("times", "names"),
    [
        ([(1023, 18), (0, 1)], ()),
        ([(1023, 18), (1023, 19), (0, 0), (0, 1)], ()),
        ([(1023, 9), (1023, 18), (0, 1)], ("slot",)),
        ([(1022, 18), (1023, 18), (0, 1), (5, 1)], ("frame", "slot")),
    ],
)
def test_each_grant_finds_its_grid(times, names):
    granted = {(1023, 18): block_of(USER), (0, 1): block_of(USER)}
    grids = [grid_of([(USER.in_slot(t[1]), granted.get(t, block_of(USER)), 0)]) for t in times]
    arrays = {name: np.array(times)[:, ("frame", "slot").index(name)] for name in names}
    rows = [(USER.in_slot(slot), {"frame": frame}) for frame, slot in granted]
    assert column(blocks_of(grids, rows, **arrays), "payload") == [*map(as_bytes, granted.values())]


def radio_blocks(capture, **flags):
    radio = {"fft_size": SIZE, "carrier_frequency": 3.5e9, "pusch": {"carrier_prbs": 12}}
    return vfem.decode_capture(capture, grants="grants.csv", **radio | flags)["blocks"]


def test_each_user_of_a_recording_has_its_own_timing_and_the_first_may_be_silent():
    users = [USER.in_slot(19), USER.in_slot(1), OTHER.in_slot(1), OTHER.in_slot(5)]
    starts = [None, 2 * SLOT + 900, 2 * SLOT + 820, 6 * SLOT + 840]
    bits = [block_of(user) for user in users]
    sent = list(zip(starts, users, bits))[1:]
    bursts = [(start, on_air(user, own, SIZE, 3.5e9)) for start, user, own in sent]
    recording(8 * SLOT, bursts, 0.01, cycles=0.05 / SIZE).tofile("air.cf32")
    write_table([(x, {"frame": 7 + (x.slot < 19)}) for x in [*users, USER.in_slot(15)]])
    with pytest.warns(UserWarning, match="does not have this slot"):
        blocks = radio_blocks("air.cf32", offset="search")
    assert column(blocks, "payload") == [b"", *map(as_bytes, bits[1:]), b""]
    assert column(blocks, "first_sample")[1:4] == pytest.approx(starts[1:], abs=2)
    assert column(blocks, "carrier_offset")[1:4] == pytest.approx([1500] * 3, abs=30)


def test_a_table_may_begin_before_the_recording():
    users = [USER.in_slot(n) for n in range(8)]
    bits = block_of(USER)
    recording(2 * SLOT, [(900, on_air(users[6], bits, SIZE, 3.5e9))], 0.01).tofile("air.cf32")
    write_table([(user, {}) for user in users])
    blocks = radio_blocks("air.cf32", offset="search")
    assert column(blocks, "payload") == [b""] * 6 + [as_bytes(bits), b""]
    with pytest.warns(UserWarning, match="Give carrier_prbs"):
        assert not any(column(radio_blocks("air.cf32", offset="search", pusch={}), "payload"))


def test_a_warning_is_given_once_for_a_whole_log(vfem_command):
    np.save("slots.npy", torch.cat([grid_of([])] * 3).numpy())
    write_table([(USER.in_slot(n), {}) for n in range(3)])
    fields = "limited_buffer=true antenna_ports=2 tpmi=0"
    printed = vfem_command(f"decode slots.npy --grants grants.csv --pusch {fields} --out b.csv")
    assert printed.count("give max_rank") == 1


def test_a_given_offset_is_that_of_the_first_grant_or_of_a_named_slot():
    user = USER.in_slot(3)
    bits = block_of(user)
    recording(4 * SLOT, [(2 * SLOT + 50, on_air(user, bits, SIZE, 3.5e9))], 0.01).tofile("air.cf32")
    write_table([(user, {})])
    named = {"offset": 50, "pusch": {"carrier_prbs": 12, "slot": 1}}
    for flags in {"offset": 2 * SLOT + 50}, named:
        assert column(radio_blocks("air.cf32", **flags), "payload") == [as_bytes(bits)]


def test_bursts_in_files_of_their_own_combine():
    bits = block_of(USER)
    users = USER.in_slot(7), USER.in_slot(6)
    for name, user, rv in zip("ab", users, (0, 2)):
        burst = on_air(user, bits, SIZE, 3.5e9, rv)
        recording(SLOT + 900, [(400 + 90 * rv, burst)], 10**-0.5).tofile(f"{name}.cf32")
    write_table([(users[0], {}), (users[1], {"frame": 1, "rv": 2})])
    blocks = radio_blocks(["a.cf32", "b.cf32"], offset="search")
    assert column(blocks, "payload") == [b"", as_bytes(bits)]


def test_the_command_writes_a_table_packets_and_a_picture(vfem_command):
    bits = block_of(USER)
    np.save("slot.npy", grid_of([(USER, bits, 0)]).numpy())
    write_table([(USER, {"frame": 391}), (OTHER, {"frame": 391})])
    line = "decode slot.npy --grants grants.csv --out blocks.csv --out b.pcap --out slot.png"
    printed = vfem_command(line)
    assert "2 grants: 1 ok" in printed and "100%" in printed
    first, second = csv.DictReader(Path("blocks.csv").read_text().splitlines())
    expected = {"frame": "391", "slot": "0", "rnti": "17921", "payload": as_bytes(bits).hex()}
    assert expected.items() <= first.items() and float(first["sinr_db"]) == pytest.approx(20, abs=1)
    assert second["payload"] == "" and second["reason"]
    packets = Path("b.pcap").read_bytes()
    assert packets.count(b"mac-nr") == 1 and packets.endswith(as_bytes(bits))
    green = np.array([0, 158, 115]) / 255
    assert (abs(imread("slot.png")[..., :3] - green).max(2) < 0.02).sum() > 1000
    assert "exists" in vfem_command(line, 1)
    assert "no grant of the slot" in vfem_command(f"{line} --overwrite --picture 391 1", 1)


def test_users_without_a_table_give_the_same_files(vfem_command):
    vfem_command(
        "simulate --pusch prbs=2 mcs=4 --users 2 --antennas 4 --snr 20 --frames 2 --out s.npz"
    )
    vfem_command("decode s.npz --out blocks.csv")
    rows = csv.DictReader(Path("blocks.csv").read_text().splitlines())
    assert (
        "".join(row["payload"] for row in rows)
        == np.packbits(np.load("s.npz")["bits"]).tobytes().hex()
    )


def test_a_trained_receiver_serves_grants_of_other_sizes():
    receiver = vfem.PUSCHReceiver(vfem.PUSCH(8, 0), iterations=1, learn="temperature")
    bits = block_of(USER)
    np.save("slot.npy", grid_of([(USER, bits, 0)]).numpy())
    write_table([(USER, {})])
    vfem.save_checkpoint(receiver, "trained.safetensors")
    for given in {"receiver": receiver}, {"checkpoint": "trained.safetensors"}:
        results = vfem.decode_capture("slot.npy", grants="grants.csv", **given)
        assert column(results["blocks"], "payload") == [as_bytes(bits)]


@pytest.mark.skipif(not shutil.which("tshark"), reason="needs Wireshark's tshark")
def test_wireshark_reads_the_packets():
    short_bsr_and_padding = bytes([0x3D, 0x25, 0x3F]) + bytes(70_000)
    with open("blocks.pcap", "wb") as file:
        pcap.write_header(file)
        pcap.write_packet(file, pcap.Packet(5 * 10**8, 1030, 19, 17921, 11, short_bsr_and_padding))
    names = "rnti", "sfn", "slot", "harqid", "direction", "control.bsr.short.lcg"
    fields = [f"-emac-nr.{name}" for name in names]
    command = ["tshark", "-nr", "blocks.pcap", "--enable-heuristic", "mac_nr_udp", "-Tfields"]
    printed = subprocess.run([*command, *fields], capture_output=True, text=True, check=True).stdout
    assert printed.split() == ["0x4601", "6", "19", "11", "0", "1"]


RAPP = vfem.Amplifier.rapp(4, phase_deg=10)


def write_saturated_log():
    """Two RNTIs send at a low rate on changing PRBs, and then 256-QAM. Only one is saturated."""
    rows, grids, payloads = [], [], []
    for slot in range(9):
        size = {"prbs": 4 + slot % 3, "mcs": 5 if slot < 6 else 25, "mcs_table": 2, "slot": slot}
        clean = torch.zeros(1, 1, 14, 144, dtype=torch.complex64)
        for rnti, first, stage in (17921, 0, RAPP), (70, 6, None):
            user = dataclasses.replace(USER, rnti=rnti, first_prb=first, **size)
            bits = block_of(user)
            clean += amplified(user, bits, stage)
            rows.append((user, {}))
            payloads.append(as_bytes(bits))
        grids.append(noisy(clean, 1e-4))
    np.savez("slots.npz", received=torch.cat(grids).numpy())
    write_table(rows)
    return payloads


def test_each_rntis_amplifier_is_learned_as_the_log_goes_on(vfem_command):
    payloads = write_saturated_log()
    line = "decode slots.npz --grants grants.csv --pusch mcs_table=2 --out"
    assert "15 ok, 3 failed" in vfem_command(f"{line} blind.csv")
    assert "18 ok" in vfem_command(f"{line} learned.csv --learn-amplifiers")
    options = {"grants": "grants.csv", "pusch": {"mcs_table": 2}, "learn_amplifiers": True}
    found = vfem.decode_capture("slots.npz", **options)
    assert column(found["blocks"], "payload") == payloads
    sizes = {each["rnti"]: each["amplifier"].changes.abs().max() for each in found["amplifiers"]}
    assert sizes[17921] > 1 > sizes.get(70, 0)


def test_the_amplifiers_of_a_receiver_go_to_the_grants_of_their_rnti():
    write_saturated_log()
    users = [dataclasses.replace(OTHER, mcs_table=2), USER]
    options = {"grants": "grants.csv", "pusch": {"mcs_table": 2}}
    for stages, passed in ([None, RAPP], 18), ([RAPP, None], 12):
        receiver = vfem.PUSCHReceiver(users, iterations=4, amplifiers=stages)
        assert vfem.decode_capture("slots.npz", receiver=receiver, **options)["ok"] == passed
