"""Writes 3GPP urban macro channels, made by Sionna, as a channel set.

4 users at up to 3 m/s reach a panel of 16 antennas at 3.5 GHz. A slot takes 0.04 s and 344 kB.
"""

import argparse

import numpy as np
import sionna.phy
import torch
from sionna.phy import channel, ofdm
from sionna.phy.channel import tr38901

CARRIER = 3.5e9
USERS = 4
AT_ONCE = 16


def urban_macro(slots: int, subcarriers: int = 48) -> torch.Tensor:
    """[slots, antennas, users, 14, subcarriers], with unit power for each user in each slot."""
    model = tr38901.UMa(
        carrier_frequency=CARRIER,
        o2i_model="low",
        ut_array=tr38901.Antenna("single", "V", "omni", CARRIER),
        bs_array=tr38901.PanelArray(2, 4, "dual", "cross", "38.901", CARRIER),
        direction="uplink",
        enable_pathloss=False,
        enable_shadow_fading=False,
    )
    grid = ofdm.ResourceGrid(14, subcarriers, subcarrier_spacing=30e3, num_tx=USERS)
    respond = channel.GenerateOFDMChannel(model, grid, normalize_channel=True)
    batches: list[torch.Tensor] = []
    while len(batches) * AT_ONCE < slots:
        places = channel.gen_single_sector_topology(AT_ONCE, USERS, "uma", max_ut_velocity=3.0)
        model.set_topology(*places)
        batches.append(respond(AT_ONCE).squeeze(4).squeeze(1))  # one receiver, one antenna a user
    return torch.cat(batches)[:slots]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", help="a .npy file")
    parser.add_argument("--slots", type=int, default=2048)
    parser.add_argument("--subcarriers", type=int, default=48)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    sionna.phy.config.seed = options.seed
    with open(options.out, "xb") as file:
        np.save(file, urban_macro(options.slots, options.subcarriers).cpu().numpy())
