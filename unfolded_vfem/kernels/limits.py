"""The finite numbers that stand in for certainty, the same in every back end."""

import torch

LARGEST_INPUT = 1e30
"""LLRs beyond this, infinite ones included, are read as this."""

CERTAIN = 1e12
"""Stands in for infinite LLRs where they are scaled and subtracted."""

KNOWN = CERTAIN / 1000
"""An input from here on is infinite, less any learned scale."""

UNDECIDED = torch.finfo(torch.float32).eps
"""An LLR up to this size decides nothing."""

OFFSET_STEP = 1e-3
"""A check's offset gets its mean slope over this step. Rounding decides a tiny message's sign."""

IMPOSSIBLE = -1e36
"""The log-weight of a state that cannot be reached. Minus infinity would give NaN gradients."""

FLOAT32_INFLATION = 30.0
"""Rounding that a solve magnifies more than this could cost an LLR its 1e-3."""


def llr_limit(dtype: torch.dtype) -> float:
    """Where the decoder's outputs saturate."""
    return 1e6 if dtype == torch.float64 else 300.0


def variance_floor(dtype: torch.dtype) -> float:
    """The smallest prior variance of a unit-energy symbol, far below any usable noise."""
    return 1e-30 if dtype == torch.float64 else 1e-12


# Float64 holds e^-708. While every trellis step's total weight stays above e^-230, whatever
# underflowed is too small to move an LLR of up to 400.
LEAST_WEIGHT = 1e-100
LARGEST_EXACT_LLR = 400.0
