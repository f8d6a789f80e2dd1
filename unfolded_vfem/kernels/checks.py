"""Checks of tensors that enter the public modules."""

from typing import Any

import torch
from torch import Tensor

from .library import has_values
from .precision import widened


class NotFinite(ValueError):
    """NaN where numbers were expected."""


def check_tensor(name: str, value: Any) -> None:
    if not isinstance(value, Tensor):
        kind = type(value).__name__
        raise TypeError(f"{name} must be a torch.Tensor, got {kind}; use torch.as_tensor({name})")


def checked_llr(name: str, llr: Any) -> Tensor:
    """Refuse all but float32 or float64 LLRs, and NaN where that needs no device round trip."""
    check_tensor(name, llr)
    llr = widened(llr)
    if not llr.is_floating_point() and not llr.is_complex():
        raise TypeError(
            f"{name} must hold LLRs as floats, got {llr.dtype}; convert hard bits with "
            "(1 - 2 * bits.float()) * confidence"
        )
    if llr.dtype not in (torch.float32, torch.float64):
        raise TypeError(f"{name} must be float32 or float64, got {llr.dtype}")
    if llr.dim() == 0:
        raise ValueError(f"{name} needs an axis of bits, got a single number")
    if llr.is_cpu and has_values(llr) and llr.numel() and llr.detach().amax().isnan():
        raise NotFinite(f"{name} contains NaN")
    return llr


def check_bits(bits: Any) -> None:
    check_tensor("bits", bits)
    if bits.dim() == 0 or bits.shape[-1] == 0:
        raise ValueError(f"bits must have shape [..., k] with k >= 1, got {list(bits.shape)}")
    if bits.dtype == torch.bool or not (bits.is_cpu and has_values(bits)):
        return
    if (bits * (bits - 1)).any():
        raise ValueError("bits must be 0 or 1; for symbols of +-1 pass (symbols < 0)")
