"""Checks the arguments of an `Observation`, and brings them into their stored form."""

import cmath
from collections.abc import Sequence
from functools import reduce

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..kernels.checks import check_tensor
from ..kernels.precision import widened
from ..support.limits import MAX_CHIPS, MAX_TAPS, MAX_USERS
from .noise import checked_sample_noise

Numbers = Tensor | ArrayLike
_DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)


def read_received(received: Tensor) -> Tensor:
    """As [B, N, T]."""
    check_tensor("received", received)
    received = widened(received)
    if received.dtype not in _DTYPES:
        raise TypeError(f"received must be float32, float64 or complex, got {received.dtype}")
    if received.dim() not in (2, 3) or 0 in received.shape:
        raise ValueError(f"received must have shape [B, N, T], got {list(received.shape)}")
    return received if received.dim() == 3 else received.unsqueeze(0)


def read_response(given: Tensor, received: Tensor, *, are_taps: bool, tail: bool) -> Tensor:
    """Signatures as [B, N, K, 1 or T], or taps as [B, N, K, L]."""
    name = "taps" if are_taps else "signatures"
    check_tensor(name, given)
    _, chips, times = received.shape
    response = given
    if not are_taps and response.dim() in (2, 3):
        response = response.unsqueeze(-1)
    if response.dim() == 3:
        response = response.unsqueeze(0)
    fits = response.dim() == 4 and response.shape[1] == chips and 0 not in response.shape
    if are_taps:
        fits = fits and (response.shape[3] <= times or not tail)
    else:
        fits = fits and response.shape[3] in (1, times)
    if not fits:
        of_signatures = f"[B, {chips}, K] or [B, {chips}, K, {times}]"
        forms = f"[B, {chips}, K, L <= {times}]" if are_taps else of_signatures
        raise ValueError(
            f"{name} must have shape {forms} to match received {list(received.shape)}, "
            f"got {list(given.shape)}"
        )
    taps = response.shape[3] if are_taps else 1
    if chips > MAX_CHIPS or response.shape[2] > MAX_USERS or taps > MAX_TAPS:
        limits = f"{MAX_CHIPS} chips, {MAX_USERS} users and {MAX_TAPS} taps"
        raise ValueError(f"{name} of shape {list(given.shape)} exceed the limit of {limits}")
    if response.is_complex() and not received.is_complex():
        raise TypeError(f"{name} are complex, so received must be complex too")
    if response.device != received.device:
        raise ValueError(f"{name} are on {response.device}, received on {received.device}")
    return response.to(received.dtype)


def _real_tensor(name: str, value: Numbers, received: Tensor) -> Tensor:
    dtype = received.real.dtype
    if isinstance(value, int | float):
        return received.new_full((), value, dtype=dtype)
    tensor = value if isinstance(value, Tensor) else torch.as_tensor(value)
    if tensor.is_complex():
        raise TypeError(f"{name} must be real, got {tensor.dtype}; put phases into the signatures")
    exact = tensor if isinstance(value, Tensor) else torch.as_tensor(value, dtype=dtype)
    return exact.to(received.device, dtype)


def read_amplitudes(value: Numbers | None, received: Tensor, users: int) -> Tensor:
    """As [B, K]; ones for None."""
    tensor = _real_tensor("amplitudes", 1.0 if value is None else value, received)
    if tensor.dim() > 2 or (tensor.dim() and tensor.shape[-1] != users):
        raise ValueError(f"amplitudes must have shape [B, {users}], got {list(tensor.shape)}")
    return tensor if tensor.dim() == 2 else tensor.expand(1, users)


def read_by_frame(name: str, value: Numbers | None, received: Tensor) -> Tensor | None:
    """One real number for each frame, [B]. `noise_var` may also have one for each sample."""
    if value is None:
        return None
    tensor = _real_tensor(name, value, received)
    if tensor.dim() <= 1:
        return tensor if tensor.dim() else tensor.expand(1)
    if name == "noise_var":
        return checked_sample_noise(tensor, received)
    raise ValueError(f"{name} must have shape [B], got {list(tensor.shape)}")


def is_finite(tensor: Tensor) -> bool:
    """It waits for the device."""
    # The sum is a quick first look; finite values can overflow it.
    return cmath.isfinite(tensor.detach().sum().item()) or bool(tensor.isfinite().all())


def _finite_if_good(name: str, tensor: Tensor) -> Tensor:
    if name == "noise_var":
        return tensor.log()
    return tensor.sqrt() if name.endswith("error") else tensor


def check_all(tensors: Sequence[tuple[str, Tensor]]) -> None:
    """`check_values` of each, by its name. On a GPU, good values need one wait in all."""
    if not tensors[0][1].is_cpu:
        totals = [_finite_if_good(name, tensor.detach()).sum() for name, tensor in tensors]
        if is_finite(reduce(torch.add, totals)):
            return
    for name, tensor in tensors:
        check_values(name, tensor)


def check_values(name: str, tensor: Tensor) -> None:
    """Refuse what no argument of this name can be. It waits for the device."""
    if not is_finite(tensor):
        place = (~tensor.isfinite()).nonzero()[0].tolist()
        raise ValueError(f"{name} contains NaN or infinity, first at index {place}")
    if name == "noise_var" and tensor.min() <= 0:
        raise ValueError(f"noise_var must be positive, got {tensor.min().item():g}")
    if name.endswith("error") and tensor.min() < 0:
        raise ValueError(f"{name} must not be negative, got {tensor.min().item():g}")
