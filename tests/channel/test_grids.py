"""OFDM grids from Sionna."""

import pytest
import torch
from reference import close

import unfolded_vfem as vfem


@pytest.mark.parametrize("sizes", [(2, 10**8), (10**8, 48), (2, 0)])
def test_a_comb_is_refused_before_it_is_built(sizes):
    with pytest.raises(ValueError, match="must be a whole number from 1 to"):
        vfem.OFDMGrid.comb(*sizes)


def test_sionnas_grid_with_guards_and_two_streams():
    phy = pytest.importorskip("sionna.phy")
    options = {"num_guard_carriers": (2, 1), "dc_null": True, "pilot_ofdm_symbol_indices": [2, 11]}
    grid = phy.ofdm.ResourceGrid(14, 16, 30e3, 2, 2, pilot_pattern="kronecker", **options)
    data = torch.randn(3, 2, 2, 144, dtype=torch.complex64)
    sent, h = (
        phy.ofdm.ResourceGridMapper(grid)(data),
        torch.randn(3, 1, 5, 2, 2, 14, 16, dtype=torch.complex64),
    )
    seen = vfem.from_sionna(grid, (h * sent[:, None, None]).sum((3, 4)), torch.ones(3), h=h)
    close(seen.layout.place(data.flatten(1, 2)), sent.flatten(1, 2), 1e-6)
    close(seen.received, (seen.signatures * data.flatten(1, 2)[:, None]).sum(2), 1e-5)
