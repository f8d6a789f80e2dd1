"""Checks of tensors that enter the public modules."""

import warnings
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


_FROM_HARD_BITS = "convert hard bits with (1 - 2 * bits.float()) * confidence"
_FROM_BYTES = "convert offset bytes with values.float() - 127.5, negated if a high byte is a one"


def _conversion(values: Tensor) -> str:
    if values.dtype == torch.bool or (has_values(values) and ((values == 0) | (values == 1)).all()):
        return _FROM_HARD_BITS
    return _FROM_BYTES if values.dtype == torch.uint8 else "convert them with .float()"


def warn_of_hard_bits(name: str, llr: Tensor) -> None:
    """LLRs have both signs. Bits or bytes in their place would decode to zeros without a word."""
    if not (llr.is_cpu and has_values(llr)) or llr.numel() < 16:
        return
    values = llr.numpy(force=True)[(0,) * (llr.dim() - 1)][:128]
    if len(values) < 12 or min(values[:12].tolist()) < 0:  # the usual case, which must be quick
        return
    if not 0 <= values.min() < values.max():
        return
    if ((values == 0) | (values == 1)).all():
        advice = _FROM_HARD_BITS
    elif (values == values.round()).all() and values.min() < 128 <= values.max() < 256:
        advice = _FROM_BYTES
    else:
        return
    message = (
        f"{name} is read as LLRs, but none is negative, so it says that every bit is 0; {advice}"
    )
    warnings.warn(message, stacklevel=5)


def checked_llr(name: str, llr: Any, *, look_for_nan: bool = True) -> Tensor:
    """Refuse all but float32 or float64 LLRs, and NaN where that needs no device round trip."""
    check_tensor(name, llr)
    llr = widened(llr)
    if not llr.is_floating_point() and not llr.is_complex():
        raise TypeError(f"{name} must hold LLRs as floats, got {llr.dtype}; {_conversion(llr)}")
    if llr.dtype not in (torch.float32, torch.float64):
        raise TypeError(f"{name} must be float32 or float64, got {llr.dtype}")
    if llr.dim() == 0:
        raise ValueError(f"{name} needs an axis of bits, got a single number")
    if (
        look_for_nan
        and llr.is_cpu
        and has_values(llr)
        and llr.numel()
        and llr.detach().amax().isnan()
    ):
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
