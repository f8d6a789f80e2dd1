"""The MCS tables and the size of a transport block: 3GPP TS 38.214, 5.1.3 and 6.1.4."""

import math
from bisect import bisect_left
from fractions import Fraction
from functools import cache
from typing import NamedTuple

# Tables 5.1.3.1-1 to -3: for each number of bits a symbol, the target code rates times 1024.
_RATES = {
    1: {
        2: "120 157 193 251 308 379 449 526 602 679",
        4: "340 378 434 490 553 616 658",
        6: "438 466 517 567 616 666 719 772 822 873 910 948",
    },
    2: {
        2: "120 193 308 449 602",
        4: "378 434 490 553 616 658",
        6: "466 517 567 616 666 719 772 822 873",
        8: "682.5 711 754 797 841 885 916.5 948",
    },
    3: {
        2: "30 40 50 64 78 99 120 157 193 251 308 379 449 526 602",
        4: "340 378 434 490 553 616",
        6: "438 466 517 567 616 666 719 772",
    },
}
# Tables 6.1.4.1-1 and -2, which replace those with transform precoding. The rows of one bit are
# pi/2-BPSK if the user is configured for it, and otherwise QPSK at half the rate.
_PRECODED_RATES = {
    1: {
        1: "240 314",
        2: "193 251 308 379 449 526 602 679",
        4: "340 378 434 490 553 616 658",
        6: "466 517 567 616 666 719 772 822 873 910 948",
    },
    3: {
        1: "60 80 100 128 156 198",
        2: "120 157 193 251 308 379 449 526 602 679",
        4: "378 434 490 553 616 658 699 772",
        6: "567 616 666 772",
    },
}
# Table 5.1.3.2-1, in bytes.
_SMALL_BYTES = (
    *range(3, 25),
    *range(26, 50, 2),
    *range(51, 75, 3),
    *range(76, 100, 4),
    *(101, 106, 111, 116, 123, 129, 133),
    *range(141, 173, 4),
    *range(177, 249, 8),
    *range(253, 293, 8),
    *range(301, 365, 8),
    *(372, 388, 405, 421, 437, 453, 469, 478),
)
LARGEST_SMALL = 3824  # bits; longer blocks follow a formula, and have a longer CRC
MOST_ELEMENTS = 156  # of a PRB that count towards the size
_REFERENCE_PRBS = (32, 66, 107, 135, 162, 217, 273)  # TS 38.212, Table 5.4.2.1-1


class MCS(NamedTuple):
    bits_per_symbol: int
    rate: Fraction | None  # None for a retransmission, which keeps its block's size

    @property
    def modulation(self) -> str:
        names = {1: "pi/2-bpsk", 2: "qpsk"}
        return names.get(self.bits_per_symbol, f"{1 << self.bits_per_symbol}qam")

    def without_bpsk(self) -> "MCS":
        if self.bits_per_symbol > 1:
            return self
        return MCS(2, None if self.rate is None else self.rate / 2)


def _rows(rates: dict[int, str]) -> list[MCS]:
    return [MCS(bits, Fraction(rate) / 1024) for bits in rates for rate in rates[bits].split()]


MCS_TABLES = {number: _rows(rates) for number, rates in _RATES.items()}


@cache
def mcs_rows(table: int, *, transform_precoding: bool, pi2_bpsk: bool) -> list[MCS]:
    """All 32. The last ones name only the modulation, one for each that the table has."""
    rates = (_RATES | _PRECODED_RATES if transform_precoding else _RATES)[table]
    rows = _rows(rates) + [MCS(bits, None) for bits in rates]
    return rows if pi2_bpsk else [row.without_bpsk() for row in rows]


def _floor_log2(value: Fraction) -> int:
    return int(value).bit_length() - 1


def payload_size(symbols: int, mcs: MCS) -> int:
    """The bits of a transport block, for so many modulation `symbols` over all its layers."""
    assert mcs.rate is not None
    wanted = symbols * mcs.bits_per_symbol * mcs.rate
    if wanted <= LARGEST_SMALL:
        step = 1 << max(3, _floor_log2(wanted) - 6)
        return 8 * _SMALL_BYTES[bisect_left(_SMALL_BYTES, wanted // step * step // 8)]
    step = 1 << _floor_log2(wanted - 24) - 5
    rounded = max(3840, step * math.floor((wanted - 24) / step + Fraction(1, 2)))
    blocks = 1
    if mcs.rate <= Fraction(1, 4):
        blocks = math.ceil((rounded + 24) / 3816)
    elif rounded > 8424:
        blocks = math.ceil((rounded + 24) / 8424)
    return 8 * blocks * math.ceil((rounded + 24) / (8 * blocks)) - 24


def reference_size(prbs: int, layers: int, table: int) -> int:
    """TBS_LBRM: the largest block of a bandwidth part, from which a limited buffer follows."""
    counted = next((size for size in _REFERENCE_PRBS if size >= prbs), _REFERENCE_PRBS[-1])
    fastest = MCS(8 if table == 2 else 6, Fraction(948, 1024))
    return payload_size(MOST_ELEMENTS * counted * layers, fastest)
