"""Keeps autocast out of our arithmetic: LLRs and small solves need all of float32's digits."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor


def _is_autocasting(device: torch.device) -> bool:
    return (kind := device.type) != "meta" and torch.is_autocast_enabled(kind)


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    """A context without autocast."""
    return torch.autocast(device.type, enabled=False) if _is_autocasting(device) else nullcontext()


def widened(value: Any) -> Any:
    """What a user's network gave under autocast, as float32. Anything else stays as it is."""
    is_half = isinstance(value, Tensor) and value.dtype in (torch.float16, torch.bfloat16)
    return value.float() if is_half and _is_autocasting(value.device) else value
