import numpy as np
import pytest
import torch
from reference import BITS, close, patterns, random_problem, remade, symbols_of
from scipy.stats import norm

import unfolded_vfem as vfem


@pytest.mark.parametrize("modulation", BITS)
def test_constellations_are_those_of_3gpp_with_unit_energy_and_gray_labels(modulation):
    bits = patterns(BITS[modulation])
    symbols = vfem.modulate(torch.tensor(bits, dtype=torch.float64), modulation)
    close(symbols, symbols_of(bits, modulation), 1e-12)
    close(symbols.abs().square().mean(), 1.0)
    distance = (symbols - symbols.T).abs().numpy()
    neighbours = np.isclose(distance, distance[distance > 0].min())
    assert ((bits[:, None] != bits).sum(-1)[neighbours] == 1).all()


@pytest.mark.parametrize(
    ("modulation", "ebn0_db"),
    [("bpsk", 3), ("qpsk", 3), ("16qam", 7), ("64qam", 11), ("256qam", 15)],
)
def test_uncoded_ber_equals_the_closed_form(modulation, ebn0_db):
    from reference import settings_of

    from unfolded_vfem.simulation.simulator import Simulator

    raw = {"users": 1, "code": "none", "info_bits": 2400, "iterations": 1}
    counts = Simulator(settings_of(raw | {"modulation": modulation, "ebn0_db": ebn0_db})).run(
        0, 200
    )
    depth = max(1, BITS[modulation] // 2)
    levels = 2**depth  # Cho and Yoon's sum for Gray PAM
    step = np.sqrt(6 * depth * 10 ** (ebn0_db / 10) / (levels**2 - 1))
    expected = sum(
        (-1) ** (i * 2**k // levels)
        * (2**k - int(i * 2**k / levels + 0.5))
        * 2
        * norm.sf((2 * i + 1) * step)
        for k in range(depth)
        for i in range(levels - levels // 2 ** (k + 1))
    ) / (levels * depth)
    assert counts["bit_errors"][0] / 480_000 == pytest.approx(expected, rel=0.04)


def test_unbatched_forms_broadcast():
    seen, prior = random_problem(frames=1)
    bare = vfem.Observation(
        seen.received.repeat(3, 1, 1), seen.signatures[0], seen.amplitudes[0].tolist(), 0.4
    )
    close(
        vfem.GaussianSISO()(bare, prior[0]).extrinsic[2],
        vfem.GaussianSISO()(seen, prior).extrinsic[0],
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"signatures": torch.ones(4, 3)}, r"\[B, 3, K\].*got \[4, 3\]"),
        ({"signatures": torch.ones(5, 3, 3)}, "1 or 2 frames, got 5"),
        ({"signatures": torch.ones(3, 2000)}, "limit"),
        ({"signatures": torch.ones(3, 3, dtype=torch.complex64)}, "must be complex too"),
        ({"amplitudes": torch.ones(2)}, r"\[B, 3\], got \[2\]"),
        ({"noise_var": -1.0}, "positive, got -1"),
        ({"noise_var": torch.ones(2, 3)}, r"\[B\], or .*; got \[2, 3\]"),
        ({"received": torch.full((2, 3, 4), torch.nan)}, "received contains NaN"),
        ({"received": torch.ones(2, 3, 4).int()}, "float32"),
        ({"taps": torch.ones(3, 3, 2)}, "either signatures or taps"),
    ],
)
def test_bad_observations_name_their_cause(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        remade(random_problem()[0], **change)
