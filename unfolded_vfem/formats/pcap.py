"""Uplink MAC PDUs of 5G NR as a .pcap file.

Each packet names Wireshark's dissector mac_nr_udp, and has its framing. No UDP header stands
between, since that would limit a PDU to 64 kB.
"""

import struct
from typing import IO, NamedTuple

_NANOSECOND_MAGIC = 0xA1B23C4D
_MOST_BYTES = 262144
_UPPER_PDU = 252  # the link type whose packets start with the name of their dissector
_HEURISTIC_NAME = 13
_DISSECTOR = b"mac_nr_udp\0\0"
_FDD, _UPLINK, _C_RNTI = 1, 0, 3
_PAYLOAD, _RNTI, _USER, _PROCESS, _FRAME_AND_SLOT = 1, 2, 3, 6, 7


class Packet(NamedTuple):
    nanoseconds: int
    frame: int
    slot: int
    rnti: int
    process: int
    payload: bytes


def write_header(file: IO[bytes]) -> None:
    file.write(struct.pack("<IHHiIII", _NANOSECOND_MAGIC, 2, 4, 0, 0, _MOST_BYTES, _UPPER_PDU))


def write_packet(file: IO[bytes], packet: Packet) -> None:
    parts = [
        struct.pack(">HH", _HEURISTIC_NAME, len(_DISSECTOR)) + _DISSECTOR,
        bytes(4),  # the end of those options
        b"mac-nr" + bytes([_FDD, _UPLINK, _C_RNTI]),
        struct.pack(">BH", _RNTI, packet.rnti),
        struct.pack(">BH", _USER, packet.rnti),
        struct.pack(">BB", _PROCESS, packet.process),
        struct.pack(">BHH", _FRAME_AND_SLOT, packet.frame % 1024, packet.slot),
        bytes([_PAYLOAD]) + packet.payload,
    ]
    data = b"".join(parts)
    seconds, rest = divmod(packet.nanoseconds, 10**9)
    file.write(struct.pack("<IIII", seconds % (1 << 32), rest, len(data), len(data)) + data)
