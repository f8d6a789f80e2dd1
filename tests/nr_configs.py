"""Random valid configurations of Sionna's PUSCH."""

import random

from sionna.phy.nr import CarrierConfig, PUSCHConfig

CODEBOOK_SIZES = {(1, 2): 6, (1, 4): 28, (2, 2): 3, (2, 4): 22, (3, 4): 7, (4, 4): 5}


def _drawn(pick):
    spacing = pick.choice([15, 30, 60, 120])
    is_extended = spacing == 60 and pick.random() < 0.5
    carrier = CarrierConfig(subcarrier_spacing=spacing, n_cell_id=pick.randrange(1008))
    carrier.cyclic_prefix = "extended" if is_extended else "normal"
    carrier.n_size_grid = pick.choice(
        [pick.randint(1, 12), pick.randint(1, 12), pick.randint(1, 60)]
    )
    carrier.slot_number = pick.randrange(10 * spacing // 15)
    config = PUSCHConfig(carrier)
    config.n_rnti = pick.randrange(65536)
    config.mapping_type = pick.choice("AB")
    length = 12 if is_extended else 14
    first = pick.choice([0, pick.randrange(length)]) if config.mapping_type == "B" else 0
    config.symbol_allocation = [first, pick.randint(1, length - first)]
    layers, ports = pick.choice(list(CODEBOOK_SIZES))
    config.num_layers = config.num_antenna_ports = layers
    if pick.random() < 0.6:
        config.precoding, config.num_antenna_ports = "codebook", ports
        config.tpmi = pick.randrange(CODEBOOK_SIZES[layers, ports])
    dmrs = config.dmrs
    dmrs.config_type, dmrs.length = pick.randint(1, 2), pick.randint(1, 2)
    dmrs.type_a_position = pick.randint(2, 3)
    dmrs.additional_position = pick.randint(0, 3 if dmrs.length == 1 else 1)
    dmrs.num_cdm_groups_without_data = pick.randint(1, dmrs.config_type + 1)
    dmrs.dmrs_port_set = pick.sample(dmrs.allowed_dmrs_ports, layers)
    dmrs.n_scid = pick.randint(0, 1)
    if pick.random() < 0.5:
        dmrs.n_id = [pick.randrange(65536), pick.randrange(65536)]
        config.tb.n_id = pick.randrange(1024)
    config.tb.mcs_table = pick.randint(1, 3)
    config.tb.mcs_index = pick.randrange(28 if config.tb.mcs_table == 2 else 29)
    config.check_config()
    return config


def sionnas_transmitter(seed):
    """(config, transmitter) of the first draw that Sionna accepts."""
    from sionna.phy.nr import PUSCHTransmitter

    pick = random.Random(seed)
    while True:
        try:
            config = _drawn(pick)
            return config, PUSCHTransmitter(config, return_bits=False)
        except (ValueError, ZeroDivisionError):
            continue
