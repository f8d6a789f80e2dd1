"""The columns of a table of grants, and what their cells may hold."""

import re
from collections.abc import Callable, Collection

from ...formats.spreadsheet import whole_numbers
from ...nr.low_papr import HOPPINGS
from ...nr.spellings import SWITCHES, usual_value
from ...nr.validation import SPACINGS
from ...support.limits import MAX_FRAME_BITS

Reader = Callable[[str], object]


def _number(valid: Collection[int]) -> Reader:
    if isinstance(valid, range):
        expected = f"a whole number from {valid.start} to {valid.stop - 1}"
    else:
        expected = f"one of {', '.join(map(str, valid))}"

    def read(cell: str) -> int:
        meanings = sorted(number for number in whole_numbers(cell) if number in valid)
        if len(meanings) > 1:
            raise ValueError(f"{cell!r} may be {meanings[0]} or {meanings[1]}; write only digits")
        if not meanings:
            raise ValueError(f"expected {expected}, got {cell[:40]!r}")
        return meanings[0]

    return read


def _numbers(one: Reader, each: Reader) -> Reader:
    """One number, or a list such as "0 2" or "[0, 2]"."""

    def read(cell: str) -> object:
        if re.fullmatch(r"[^\s\[(,;|]+(,0+)?", cell):
            return one(cell)
        return tuple(map(each, re.findall(r"[^\s\[\](),;|]+", cell) or [cell]))

    return read


def _word(name: str, valid: Collection[object]) -> Reader:
    def read(cell: str) -> object:
        value = usual_value(name, cell)
        if value not in valid:
            listed = ", ".join(str(each) for each in valid)
            raise ValueError(f"expected one of {listed}, got {cell[:40]!r}")
        return value

    return read


def _switch(cell: str) -> bool:
    numbers = whole_numbers(cell)
    value = usual_value(SWITCHES[0], min(numbers) if numbers else cell)
    if not isinstance(value, bool):
        raise ValueError(f"expected true or false, or 1 or 0; got {cell[:40]!r}")
    return value


def _switch_or_size(cell: str) -> object:
    is_size = any(number > 1 for number in whole_numbers(cell))
    return _number(range(24, MAX_FRAME_BITS + 1))(cell) if is_size else _switch(cell)


_NUMBERS: dict[str, Collection[int]] = {
    "frame": range(1 << 40),
    "slot": range(640),
    "harq_process": range(32),
    "rv": range(4),
    "mcs": range(32),
    "mcs_table": range(1, 4),
    "tpmi": range(28),
    "antenna_ports": (1, 2, 3, 4),
    "dmrs_position": (2, 3),
    "dmrs_additional": range(4),
    "cdm_groups": range(1, 4),
    "n_scid": (0, 1),
    "subcarrier_spacing": SPACINGS,
    "carrier_start": range(2475),
    "cell_id": range(1008),
    "scrambling_id": range(1024),
    "overhead": (0, 6, 12, 18),
    "fixed_payload": range(24, MAX_FRAME_BITS + 1),
    "first_prb": range(275),
    "first_symbol": range(14),
    "symbols": range(1, 15),
    **dict.fromkeys(("rnti", "dmrs_id"), range(1 << 16)),
    **dict.fromkeys(("layers", "max_rank"), range(1, 5)),
    **dict.fromkeys(("dmrs_type", "dmrs_length", "base_graph"), (1, 2)),
    **dict.fromkeys(("carrier_prbs", "bwp_prbs"), range(1, 276)),
}
READERS: dict[str, Reader] = {
    **{name: _number(valid) for name, valid in _NUMBERS.items()},
    **dict.fromkeys((*SWITCHES, "new_data", "ndi"), _switch),
    "prbs": _numbers(_number(range(1, 276)), _number(range(275))),
    "dmrs_ports": _numbers(_number(range(12)), _number(range(12))),
    "mapping": _word("mapping", ("A", "B")),
    "cyclic_prefix": _word("cyclic_prefix", ("normal", "extended")),
    "dmrs_hopping": _word("dmrs_hopping", (None, *HOPPINGS)),
    "limited_buffer": _switch_or_size,
}
OTHER_NAMES = {
    **dict.fromkeys(("sfn", "frame_number"), "frame"),
    **dict.fromkeys(("harq", "process", "harq_id", "harq_pid", "harq_process_id"), "harq_process"),
    **dict.fromkeys(("redundancy_version", "rv_index"), "rv"),
    **dict.fromkeys(("new", "is_new", "new_data_indicator"), "new_data"),
}
