"""The public demapper."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import BITS, bit_llrs, close, patterns, symbols_of

import unfolded_vfem as vfem


@given(st.sampled_from([*BITS, "points"]), st.booleans(), st.floats(0.01, 10))
def test_it_equals_a_sum_over_the_points(modulation, is_complex, noise):
    bits = BITS.get(modulation, 3)
    labels = patterns(bits)
    is_complex = is_complex or modulation != "bpsk"
    if modulation == "points":
        modulation = points = torch.randn(8, dtype=torch.complex128).numpy()
    else:
        points = symbols_of(labels, modulation)[:, 0]
    symbols = torch.randn(2, 3, dtype=torch.complex128 if is_complex else torch.float64)
    noise_var = noise * (1 + torch.rand(3, dtype=torch.float64))
    prior = 2 * torch.randn(2, 3 * bits, dtype=torch.float64)
    found = vfem.demap(symbols, noise_var, modulation, prior).view(2, 3, bits)
    for row, time in np.ndindex(2, 3):
        own = prior.view(2, 3, bits)[row, time].numpy()
        distance = abs(symbols[row, time].item() - points) ** 2 / noise_var[time].item()
        weights = (1 - 2 * labels) @ own / 2 - distance / (1 if is_complex else 2)
        close(found[row, time], bit_llrs(weights, labels) - own)


@pytest.mark.parametrize(("modulation", "bits"), [("64qam-802.11", 6), ("8psk", 3)])
def test_it_undoes_modulate_whatever_a_bits_own_prior(modulation, bits):
    sent = torch.randint(2, (2, 3, 5 * bits))
    symbols = vfem.modulate(sent, modulation)
    close(vfem.demap(symbols, 0.01, modulation) < 0, sent.bool())
    certain = vfem.demap(symbols, 0.01, modulation, prior=torch.inf * (1 - 2 * sent))
    assert certain.isfinite().all() and torch.equal(certain < 0, sent.bool())
    assert vfem.demap(symbols[:0], 0.01, modulation).shape == (0, 3, 5 * bits)


def test_gradients():
    inputs = (
        torch.randn(3, dtype=torch.complex128),
        torch.rand(3).double() + 0.2,
        torch.randn(12).double(),
    )
    assert torch.autograd.gradcheck(
        lambda symbols, noise, prior: vfem.demap(symbols, noise, "16qam", prior),
        [x.requires_grad_() for x in inputs],
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((torch.ones(4), 0.1, "qpsk"), "needs complex symbols"),
        ((torch.ones(4), 0.0), "positive and finite"),
        ((torch.ones(4), torch.ones(3)), r"noise_var must broadcast to \[4\]"),
        ((torch.ones(4) + 0j, 1.0, "qpsk", torch.ones(4)), r"prior must broadcast to \[8\]"),
        ((torch.ones(4).long(), 1.0), "single or double precision"),
        ((torch.ones(4) * torch.nan, 1.0), "NaN"),
    ],
)
def test_mistakes_name_their_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        vfem.demap(*arguments)
