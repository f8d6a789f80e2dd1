"""The pieces of the model with interferers and spoiled places, each against a known answer."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import unfolded_vfem as vfem
from unfolded_vfem.estimation.pilots.disturbances import discovery, spoiled
from unfolded_vfem.estimation.pilots.disturbances.region import Region

GRID = vfem.OFDMGrid.comb(1, 96)


def slot_of(grid, frames=1, antennas=4):
    """The region of all its symbols, and a belief whose noise is far above the expansion's."""
    samples = torch.randn(frames, antennas, 14, grid.subcarriers, dtype=torch.complex128)
    seen = grid.observe(samples)
    step = vfem.PilotLMMSE()
    return Region.of_slot(step.expansion(seen)), step.start(seen).belief


@given(st.integers(1, 300))
def test_cells_are_the_resource_blocks_in_bands_of_any_width(width):
    region, _ = slot_of(vfem.OFDMGrid.comb(1, width), antennas=1)
    expansion = region.expansion
    counts = region.from_cells(region.cell_sums(region.counted[None]))
    bands = torch.arange(width) // region.width
    cells = bands * 100 + torch.arange(width) // 12
    expected = (cells[:, None] == cells).sum(1).expand(14, -1)
    assert torch.equal(expansion.on_grid(counts)[0, 0].long(), expected)


def test_the_grams_are_weighted_sums_of_the_basis():
    region = Region.of_pilots(slot_of(GRID)[0].expansion)
    weights = torch.rand(2, 192, dtype=torch.float64)
    expected = (region.basis.conj() * weights[:, None]) @ region.basis.T
    torch.testing.assert_close(region.grams(weights), expected)


@pytest.mark.parametrize("antennas", [2, 8])
def test_white_noise_of_any_powers_shows_no_direction(antennas):
    region, users = slot_of(GRID, 200, antennas)
    noise = torch.randn(200, 1, antennas, 1, 14 * 96, dtype=torch.complex128)
    noise = noise * (1 + 5 * torch.rand(14, 1)).expand(-1, 96).flatten()
    free = torch.ones(200)
    assert discovery.direction_scores(region, noise, users, free).max() < discovery.CLEAR_SCORE
    interferer = (
        3 * torch.randn_like(noise[:, :, :, :, :1]).sgn() * torch.randn_like(noise[:, :, :1])
    )
    scores = discovery.direction_scores(region, noise + interferer, users, free)
    assert scores.min() > discovery.CLEAR_SCORE


def test_the_first_channel_has_the_interferers_covariance():
    region, _ = slot_of(GRID)
    paths = torch.exp(-2j * torch.pi * torch.tensor([[0.0], [0.01]]) * torch.arange(96)).cdouble()
    channel = 5 * torch.randn(20, 4, 2, dtype=torch.complex128) @ paths
    symbols = torch.randn(20, 1, 14, 96, dtype=torch.complex128).sgn()
    samples = channel.unsqueeze(2) * symbols + torch.randn(20, 4, 14, 96, dtype=torch.complex128)
    found = discovery.strongest_channel(region, samples.flatten(2)[:, None, :, None])[:, 0]
    covariances = [x.unsqueeze(1) * x.unsqueeze(2).conj() for x in (found, channel)]
    assert (covariances[0] - covariances[1]).norm() < 0.2 * covariances[1].norm()


@pytest.mark.parametrize(
    "places",
    [
        (4, slice(None)),
        (slice(None), 17),
        (slice(None), slice(24, 60)),
        (slice(0, 8), slice(None)),
        (5, 50),
    ],
    ids=["symbol", "subcarrier", "blocks", "most symbols", "element"],
)
def test_a_loud_group_gets_its_own_variance_and_the_rest_keep_theirs(places):
    region, users = slot_of(GRID, 20)
    variance = torch.full((14, 96), 2.0, dtype=torch.float64)
    variance[places] = 2000
    energies = variance * torch.randn(20, 1, 14, 96, 4, dtype=torch.complex128).abs().square().sum(
        -1
    )
    counted = torch.ones_like(variance)[None]
    seen = spoiled.Energies(energies, 4 * counted.expand_as(energies), counted)
    level, factors = spoiled.level_and_factors(region, seen, users, 1.0)
    assert level.mean() == pytest.approx(2, rel=0.03)
    assert factors[:, 0, variance > 2].mean() == pytest.approx(1000, rel=0.5)
    assert factors[:, 0, variance == 2].mean() < 1.1


def test_only_antennas_that_differ_clearly_get_a_factor():
    variances = torch.tensor([[1.0, 1.1, 0.9, 10, 0.01]])
    factors = spoiled.antenna_factors(variances, torch.full((1, 5), 200.0), 1.0)
    torch.testing.assert_close(factors, torch.tensor([[1.0, 1, 1, 10, 0.01]]), rtol=0.01, atol=0)
