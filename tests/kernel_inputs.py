"""Random inputs that the tests of several kernels share."""

import torch

from unfolded_vfem.kernels.normal.tensor import normal_equations

# Whole tiles, overlapping last tiles, tiles across frames, one symbol a frame, and unrolled.
SHAPES = [
    (1, 1, 1, 1),
    (2, 3, 4, 64),
    (3, 5, 9, 70),
    (5, 4, 2, 7),
    (37, 7, 18, 1),
    (3, 2, 6, 21),
    (20, 3, 3, 100),
]


def randn(*shape):
    return torch.randn(shape, dtype=torch.float64)


def gaussian_inputs(frames, chips, dims, times, varies):
    variance = torch.rand(frames, dims, times, dtype=torch.float64) + 0.01
    signals = randn(frames, chips, dims, times if varies else 1), randn(frames, chips, times)
    return *normal_equations(*signals), randn(frames, dims, times), variance
