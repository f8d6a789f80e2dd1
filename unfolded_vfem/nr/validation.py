"""Refuses a configuration that the standard does not allow. Every message names the field."""

from collections.abc import Collection

from ..support.limits import MAX_FRAME_BITS
from ..support.messages import count_within
from . import dmrs
from .fields import Fields
from .low_papr import HOPPINGS
from .precoding import codebooks
from .sizes import MCS_TABLES
from .transport import TransportBlock

_MOST_PRBS = 275
SPACINGS = tuple(15_000 << numerology for numerology in (0, 1, 2, 3, 4, 5, 6))
_DFT_PRBS = [prbs for prbs in range(1, _MOST_PRBS + 1) if (2 * 3 * 5) ** 8 % prbs == 0]
OF_TRANSFORM_PRECODING = ("dmrs_hopping", "pi2_bpsk")
_UNSUPPORTED = {
    "ptrs": "the phase-tracking reference signal (PT-RS)",
    "uci": "uplink control information (UCI) on PUSCH",
    "frequency_hopping": "frequency hopping",
}


def _among(name: str, value: object, choices: Collection[object], condition: str = "") -> None:
    if not any(value == choice and type(value) is type(choice) for choice in choices):
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}{condition}, got {value!r}")


def _optional(name: str, value: object, low: int, high: int) -> None:
    if value is not None:
        count_within(name, value, low, high)


def _check_carrier(user: Fields) -> None:
    if user.subcarrier_spacing not in SPACINGS:
        got = user.subcarrier_spacing
        raise ValueError(f"subcarrier_spacing is in Hz: 15e3, 30e3, ... or 960e3; got {got!r}")
    _among("cyclic_prefix", user.cyclic_prefix, ("normal", "extended"))
    if user.cyclic_prefix == "extended" and user.subcarrier_spacing != 60e3:
        raise ValueError("cyclic_prefix='extended' needs subcarrier_spacing=60e3")
    count_within("slot", user.slot, 0, user.frame_slots - 1)
    count_within("cell_id", user.cell_id, 0, 1007)
    count_within("carrier_start", user.carrier_start, 0, 2199 + _MOST_PRBS)


def _check_prbs(user: Fields) -> None:
    count_within("first_prb", user.first_prb, 0, _MOST_PRBS - 1)
    if not isinstance(user.prbs, tuple):
        count_within("prbs", user.prbs, 1, _MOST_PRBS - user.first_prb)
    else:
        for index in user.prbs:
            count_within("each of prbs", index, 0, _MOST_PRBS - 1 - user.first_prb)
        if not 0 < len(user.prbs) == len(set(user.prbs)):
            raise ValueError(f"prbs must list some resource blocks once each, got {user.prbs}")
    _optional("carrier_prbs", user.carrier_prbs, user.allocated_prbs[-1] + 1, _MOST_PRBS)


def _check_symbols(user: Fields) -> None:
    """TS 38.214, Table 6.1.2.1-1."""
    _among("mapping", user.mapping, ("A", "B"))
    is_a = user.mapping == "A"
    latest = 0 if is_a else user.slot_symbols - 1
    count_within(f"first_symbol, with mapping {user.mapping},", user.first_symbol, 0, latest)
    room = user.slot_symbols - user.first_symbol
    _optional(f"symbols, with mapping {user.mapping},", user.symbols, 4 if is_a else 1, room)


def _check_precoding(user: Fields) -> None:
    count_within("layers", user.layers, 1, 4)
    if user.tpmi is None:
        if user.antenna_ports not in (None, user.layers):
            raise ValueError(
                f"antenna_ports must equal layers, {user.layers}, unless a tpmi chooses a "
                f"precoder; got {user.antenna_ports!r}"
            )
        return
    ports = user.layers if user.antenna_ports is None else user.antenna_ports
    choices = [count for layers, count in codebooks() if layers == user.layers]
    _among("antenna_ports", ports, choices, f" for a tpmi and {user.layers} layers")
    count_within("tpmi", user.tpmi, 0, len(codebooks()[user.layers, ports]) - 1)


def _check_dmrs(user: Fields) -> None:
    _among("dmrs_type", user.dmrs_type, (1, 2))
    _among("dmrs_length", user.dmrs_length, (1, 2))
    _among("dmrs_position", user.dmrs_position, (2, 3))
    _among("n_scid", user.n_scid, (0, 1))
    _optional("dmrs_id", user.dmrs_id, 0, 65535)
    count_within("cdm_groups", user.cdm_groups, 1, dmrs.CDM_GROUPS[user.dmrs_type])
    count_within("dmrs_additional", user.dmrs_additional, 0, 3 if user.dmrs_length == 1 else 1)
    if user.dmrs_additional == 3 and (user.mapping, user.dmrs_position) == ("A", 3):
        raise ValueError("dmrs_additional=3 needs dmrs_position=2")
    needs_five = user.dmrs_length == 2 and (user.mapping == "B" or user.dmrs_position == 3)
    if needs_five and len(user.symbol_range) < 5:
        raise ValueError(f"dmrs_length=2 needs 5 symbols or more, got {len(user.symbol_range)}")


def _check_ports(user: Fields) -> None:
    is_listed = isinstance(user.ports, tuple | range)
    if not (is_listed and len(user.ports) == len(set(user.ports)) == user.layers):
        raise ValueError(
            f"dmrs_ports must list a port for each of the {user.layers} layers, got {user.ports!r}"
        )
    condition = f" with cdm_groups={user.cdm_groups} and dmrs_length={user.dmrs_length}"
    for port in user.ports:
        _among("each of dmrs_ports", port, dmrs.allowed_ports(user), condition)


def _check_waveform(user: Fields) -> None:
    for name in ("transform_precoding", "pi2_bpsk"):
        _among(name, getattr(user, name), (False, True))
    _among("dmrs_hopping", user.dmrs_hopping, (None, *HOPPINGS))
    if user.transform_precoding:
        _check_transform_precoding(user)
        return
    for name in OF_TRANSFORM_PRECODING:
        if getattr(user, name):
            raise ValueError(f"{name} needs transform_precoding=True")


def _check_transform_precoding(user: Fields) -> None:
    """TS 38.211, 6.3.1.4, and TS 38.214, 6.1.2.2 and 6.2.2."""
    for name, value in {"layers": 1, "dmrs_type": 1, "cdm_groups": 2, "n_scid": 0}.items():
        if getattr(user, name) != value:
            raise ValueError(f"transform_precoding needs {name}={value}, got {getattr(user, name)}")
    _optional("dmrs_id, with transform_precoding,", user.dmrs_id, 0, 1007)
    prbs = user.allocated_prbs
    if prbs[-1] - prbs[0] >= len(prbs):
        raise ValueError(f"transform_precoding needs prbs without a gap, got {user.prbs}")
    if len(prbs) not in _DFT_PRBS:
        nearest = min(_DFT_PRBS, key=lambda size: abs(size - len(prbs)))
        raise ValueError(
            "transform_precoding needs a number of prbs with no prime factor over 5, such as "
            f"{nearest}; got {len(prbs)}"
        )


def _check_coding(user: Fields) -> None:
    _among("mcs_table", user.mcs_table, MCS_TABLES)
    count_within("mcs", user.mcs, 0, 31)
    if user.mcs_row.rate is None and user.fixed_payload is None:
        raise ValueError(
            f"mcs={user.mcs} names only the modulation of a retransmission; give the first "
            "transmission's size as fixed_payload, and its base_graph"
        )
    count_within("rnti", user.rnti, 0, 65535)
    _optional("scrambling_id", user.scrambling_id, 0, 1023)
    _among("overhead", user.overhead, (0, 6, 12, 18))
    _optional("base_graph", user.base_graph, 1, 2)
    _optional("fixed_payload", user.fixed_payload, 24, MAX_FRAME_BITS)
    _optional("bwp_prbs", user.bwp_prbs, len(user.allocated_prbs), _MOST_PRBS)
    _optional("max_rank", user.max_rank, user.layers, 4)
    if not isinstance(user.limited_buffer, bool):
        count_within("limited_buffer", user.limited_buffer, 24, MAX_FRAME_BITS)
    if dmrs.data_elements(user) <= user.overhead * len(user.allocated_prbs):
        raise ValueError(
            "the DMRS and the overhead leave no data: raise symbols, or lower cdm_groups"
        )


def check_block(user: Fields, code: TransportBlock) -> None:
    parts = code.segmentation
    if parts.checked_bits % parts.blocks:
        raise ValueError(
            f"{parts.payload_bits} bits do not make {parts.blocks} equal code blocks of base graph "
            f"{parts.base_graph}; fixed_payload and base_graph must be the first transmission's"
        )
    if code.buffer_bits < parts.block_bits:
        raise ValueError(
            f"limited_buffer={user.limited_buffer} leaves less than a code block; it is True, or "
            "the size TBS_LBRM in bits"
        )


def check_fields(user: Fields) -> None:
    for name, feature in _UNSUPPORTED.items():
        if getattr(user, name):
            raise ValueError(f"{name}: {feature} is not supported")
    _check_carrier(user)
    _check_prbs(user)
    _check_symbols(user)
    _check_precoding(user)
    _check_dmrs(user)
    _check_ports(user)
    _check_waveform(user)
    _check_coding(user)
