"""From Sionna's `PUSCHConfig` to ours. Sionna itself is not imported."""

import warnings
from typing import TYPE_CHECKING, Any

from ..coding.ldpc.nr import standard_base_graph
from .segmentation import Segmentation
from .transport import TransportBlock

if TYPE_CHECKING:
    from sionna.phy.nr import PUSCHConfig

_LOWEST_RATE = {1: 1 / 3, 2: 1 / 5}  # that Sionna encodes with each base graph


def fields_of(config: "PUSCHConfig") -> dict[str, Any]:
    """Sionna's grid is the bandwidth part, and its pilots ignore where that starts. So do these."""
    if not all(hasattr(config, name) for name in ("carrier", "dmrs", "tb")):
        raise TypeError(f"expected a sionna.phy.nr.PUSCHConfig, got {type(config).__name__}")
    carrier = config.carrier
    dmrs = config.dmrs
    has_codebook = config.precoding == "codebook"
    return {
        "prbs": config.num_resource_blocks,
        "mcs": config.tb.mcs_index,
        "mcs_table": config.tb.mcs_table,
        "layers": config.num_layers,
        "antenna_ports": config.num_antenna_ports,
        "tpmi": config.tpmi if has_codebook else None,
        "rnti": config.n_rnti,
        "scrambling_id": config.tb.n_id,
        "first_symbol": config.symbol_allocation[0],
        "symbols": config.symbol_allocation[1],
        "mapping": config.mapping_type,
        "dmrs_ports": list(dmrs.dmrs_port_set) or None,
        "dmrs_type": dmrs.config_type,
        "dmrs_length": dmrs.length,
        "dmrs_position": dmrs.type_a_position,
        "dmrs_additional": dmrs.additional_position,
        "cdm_groups": dmrs.num_cdm_groups_without_data,
        "dmrs_id": None if dmrs.n_id is None else dmrs.n_id[dmrs.n_scid],
        "n_scid": dmrs.n_scid,
        "subcarrier_spacing": 1e3 * carrier.subcarrier_spacing,
        "cyclic_prefix": carrier.cyclic_prefix,
        "cell_id": carrier.n_cell_id,
        "slot": carrier.slot_number,
        "transform_precoding": config.transform_precoding,
    }


def sionnas_graph(code: TransportBlock) -> int:
    """It chooses by a code block's length and rate, where the standard takes the payload's."""
    parts = code.segmentation
    rate = parts.block_bits / max(code.block_lengths())
    graph = standard_base_graph(parts.block_bits, rate)
    has_same_blocks = Segmentation(parts.payload_bits, graph).blocks == parts.blocks
    return graph if rate >= _LOWEST_RATE[graph] and has_same_blocks else parts.base_graph


def warn_of_other_block(theirs: Segmentation, standard: Segmentation) -> None:
    """The two differ only near the borders of the standard's rules."""
    warnings.warn(
        f"Sionna sends {theirs.payload_bits} bits on base graph {theirs.base_graph} here, and "
        f"so does this PUSCH. For the standard's {standard.payload_bits} bits on graph "
        f"{standard.base_graph}, use dataclasses.replace(user, fixed_payload=None, "
        "base_graph=None)",
        stacklevel=3,
    )
