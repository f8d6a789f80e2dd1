"""The shortcuts of a grid's expansion, against sums over its basis."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import close

import unfolded_vfem as vfem
from unfolded_vfem.estimation.pilots.band_kinds import distinct_grams
from unfolded_vfem.estimation.pilots.grid_expansion import GridExpansion
from unfolded_vfem.nr.slot import slot_of


def randn(*shape):
    return torch.randn(*shape, dtype=torch.complex128)


def expansion_of(users, subcarriers):
    grid = vfem.OFDMGrid.comb(users, subcarriers)
    return GridExpansion(grid, vfem.ChannelPrior.generic(grid), torch.complex128)


@given(st.integers(1, 3), st.sampled_from([6, 24, 204]))
def test_gram_and_power_are_sums_over_the_basis(users, subcarriers):
    expansion = expansion_of(users, subcarriers)
    basis = expansion.basis
    mean = randn(2, expansion.bands, users, basis.shape[1])
    variance = torch.rand_like(mean.real)
    weights = torch.rand_like(variance[:, :, :1])
    second = torch.einsum("bckt,bclt->bctkl", mean.conj(), mean) + torch.diag_embed(variance.mT)
    second = second * weights.mT[..., None]
    gram = torch.einsum("bctkl,rst->bckrls", second, basis.conj()[:, None] * basis)
    close(expansion.gram(mean, variance, weights)[:, :, 0], gram.flatten(4).flatten(2, 3), 1e-9)
    root = randn(2, expansion.rank, expansion.rank)
    close(expansion.power(root @ root.mH), (root.mT @ basis).abs().square().sum(1), 1e-9)


@pytest.mark.parametrize("fields", [{}, {"cdm_groups": 1}])
def test_the_data_channel_is_the_whole_one_on_the_data(fields):
    grid = slot_of(vfem.PUSCH(17, 4, **fields)).grid
    expansion = GridExpansion(grid, vfem.ChannelPrior.generic(grid), torch.complex128)
    coefficients = randn(2, expansion.bands, 3, expansion.rank)
    whole = expansion.whole_channel(coefficients, None).flatten(-2)
    found = expansion.with_channel(None, coefficients, None)["response"]
    close(found, whole[..., grid.data_places], 1e-12)


def test_bands_are_of_one_kind_only_if_their_grams_are_equal():
    first, second = randn(2, 1, 5, 3).numpy()
    turned = np.exp(1j * np.arange(5))[:, None] * first  # other pilots of the same powers
    design = np.stack([first, second, turned, first * (1 + 1e-9)])
    grams, kinds = distinct_grams(design)
    assert kinds.of_band.tolist() == [0, 1, 0, 2]
    by_kind = torch.from_numpy(grams)[None]
    expected = torch.from_numpy(design.conj().swapaxes(2, 3) @ design)[None]
    close(kinds.by_band(by_kind), expected, 1e-12)
    close(kinds.total(by_kind), expected.sum(1), 1e-12)
