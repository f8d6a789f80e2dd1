"""The shortcuts of a grid's expansion, against sums over its basis."""

import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import close

import unfolded_vfem as vfem
from unfolded_vfem.estimation.pilots import expansion_cache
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


def seen_on(grid):
    return grid.observe(torch.randn(1, 1, 14, grid.subcarriers, dtype=torch.complex64), 1.0)


def test_a_pickled_m_step_keeps_its_expansion_unless_the_prior_was_edited():
    grid = vfem.OFDMGrid.comb(1, 12)
    seen = seen_on(grid)
    step = vfem.ChannelEM(vfem.ChannelPrior.generic(grid))
    step.expansion(seen).marked = True
    for is_kept in True, False:
        copied_step, copied_seen = pickle.loads(pickle.dumps((step, seen)))
        assert hasattr(copied_step.expansion(copied_seen), "marked") == is_kept
        step.prior.tolerance.mul_(2)


def test_an_m_step_keeps_the_expansions_of_as_many_grids_as_fit(monkeypatch):
    monkeypatch.setattr(expansion_cache, "_KEPT_PLACES", 2 * 14 * 24)
    monkeypatch.setattr(expansion_cache, "_SHARED_PLACES", 0)
    slots = [seen_on(vfem.OFDMGrid.comb(users, 24)) for users in (1, 2, 3)]
    step = vfem.ChannelEM()
    first, second, third = map(step.expansion, slots)
    assert step.expansion(slots[1]) is second and step.expansion(slots[2]) is third
    assert step.expansion(slots[0]) is not first


def test_grids_of_any_width_share_the_eigenvectors_of_equal_priors_alone():
    def eigen(subcarriers, doppler=100):
        grid = vfem.OFDMGrid.comb(1, subcarriers)
        prior = vfem.ChannelPrior.generic(grid, max_doppler=doppler)
        return vfem.ChannelEM(prior).expansion(seen_on(grid)).eigen

    assert eigen(96) is eigen(960) is eigen(959)
    assert eigen(96) is not eigen(96, 101)
