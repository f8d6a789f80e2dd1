"""Tables that never change. They are made on the CPU, and each device gets one copy."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch._subclasses.fake_tensor import unset_fake_temporarily  # private: it has no public home
from torch.utils.weak import WeakIdKeyDictionary

from .library import has_values

Numbers = float | tuple["Numbers", ...]
_COPIES = WeakIdKeyDictionary()  # of each table, by device and type; they go when the table does


@contextmanager
def _unrecorded() -> Iterator[None]:
    """`torch.export` would record how a table is made, and refuse to look at its values."""
    if not torch.compiler.is_exporting():
        yield
        return
    from torch.fx.experimental.proxy_tensor import disable_proxy_modes_tracing  # a slow import

    with disable_proxy_modes_tracing():
        yield


@contextmanager
def making_tables() -> Iterator[None]:
    """The tensors that are made inside can be kept, whatever mode torch is in."""
    # Training could not use one of inference mode, and nothing could use a fake one.
    with torch.inference_mode(False), torch.no_grad(), unset_fake_temporarily(), _unrecorded():
        yield


def as_table(values: np.ndarray) -> Tensor:
    with torch.inference_mode(False):
        table = torch.from_numpy(values)
    if type(table) is Tensor:
        return table
    with making_tables():  # which takes far longer
        return torch.from_numpy(values)


def placed(table: Tensor, device: torch.device | str, dtype: torch.dtype | None = None) -> Tensor:
    """`table.to(device, dtype)`, which is kept. Neither of the two may be written to."""
    key = torch.device(device), dtype or table.dtype
    if key == (table.device, table.dtype):
        return table
    if not has_values(table):
        return table.to(*key)
    copies = _COPIES.setdefault(table, {})
    if key in copies:
        return copies[key]
    with torch.inference_mode(False):  # or training could not use it later
        copy = table.to(*key)
    return copies.setdefault(key, copy) if has_values(copy) else copy


def placed_like(table: Tensor, like: Tensor) -> Tensor:
    return placed(table, like.device, like.dtype)


def constant(numbers: Numbers, like: Tensor) -> Tensor:
    """A few of them, in the type and on the device of `like`. It must not be written to."""
    if not has_values(like):
        return torch.tensor(numbers, dtype=like.dtype).to(like.device)
    return _constant(numbers, like.dtype, like.device)


@lru_cache(maxsize=256)
def _constant(numbers: Numbers, dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.tensor(numbers, dtype=dtype, device="cpu").to(device)


def identity_like(matrices: Tensor) -> Tensor:
    """One of their size. It must not be written to."""
    if not has_values(matrices):
        return torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)
    return _identity(matrices.shape[-1], matrices.dtype, matrices.device)


@lru_cache(maxsize=32)
def _identity(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.eye(size, dtype=dtype, device=device)
