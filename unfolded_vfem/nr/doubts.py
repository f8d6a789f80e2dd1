"""Configurations that are accepted, but may not mean what their author thinks."""

from collections.abc import Iterator

from ..coding.ldpc.nr import standard_base_graph
from .fields import Fields
from .transport import TransportBlock

_SPACING_WITHOUT_DATA = 240e3


def doubts_about(user: Fields, code: TransportBlock) -> Iterator[str]:
    if user.subcarrier_spacing == _SPACING_WITHOUT_DATA:
        yield (
            "a subcarrier_spacing of 240 kHz carries no data in 5G NR, only synchronisation "
            "signals. It is used as given; a real PUSCH beside those has 60 or 120 kHz"
        )
    if user.limited_buffer is True:
        yield from _guesses_of_buffer(user)
    parts = code.segmentation
    rate_decides = standard_base_graph(parts.payload_bits, 1.0) == 1
    if user.mcs_row.rate is None and user.base_graph is None and rate_decides:
        yield (
            f"mcs={user.mcs} has no code rate, so base graph {parts.base_graph} is a guess from "
            "this allocation. Give the first transmission's base_graph"
        )


def _guesses_of_buffer(user: Fields) -> Iterator[str]:
    """TS 38.212, 5.4.2.1 sizes it by what the user could be granted, not by this grant."""
    if user.bwp_prbs is None and user.carrier_prbs is None:
        yield (
            "limited_buffer=True takes the bandwidth part to end with the allocation, after "
            f"{user.allocated_prbs[-1] + 1} PRBs. For a wider one, give bwp_prbs or carrier_prbs"
        )
    ports = len(user.precoder)
    if user.max_rank is None and ports > user.layers:
        yield (
            f"limited_buffer=True takes the {ports} antenna ports as the largest rank. If the "
            f"user is limited to fewer layers, such as its {user.layers}, give max_rank"
        )
