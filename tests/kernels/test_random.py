"""The random kernels against their twins and their distributions."""

from collections import Counter

import pytest
import torch
from reference import close
from scipy import stats

from unfolded_vfem.kernels.random import op as random

CPU = torch.device("cpu")


@pytest.mark.parametrize("count", [1, 2, 7, 300])
def test_random_kernels_equal_their_twins(count):
    words = random.FrameRandom(2**64 - 5, 10**12, 9, CPU).words(0, count)
    close(words, random.words_tensor(2**64 - 5, 10**12, 9, count, CPU), 0)
    close(random._cpu_shuffle(words), random.shuffle_tensor(words), 0)


def test_random_draws_have_their_distributions():
    source = random.FrameRandom(1, 0, 24_000, CPU)
    real, complex_ = (
        source.normal(0, 9, dtype=torch.float32),
        source.normal(1, 4, dtype=torch.complex128),
    )
    assert stats.kstest(real.flatten(), "norm").pvalue > 1e-3
    assert stats.kstest(complex_.abs().square().flatten(), "expon").pvalue > 1e-3
    columns = torch.cat([real, real.roll(1, 0), complex_.real, complex_.imag], 1)
    close(columns.T.corrcoef(), torch.eye(26), 0.03)
    orders = Counter(map(tuple, source.permutations(2, 4).tolist()))
    assert len(orders) == 24 and stats.chisquare(list(orders.values())).pvalue > 1e-3
