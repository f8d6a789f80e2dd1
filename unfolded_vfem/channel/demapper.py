"""The demapper."""

import torch
from torch import Tensor

from ..kernels.checks import check_tensor, checked_llr
from ..kernels.library import has_values
from ..kernels.mapping import op as mapping
from .arguments import Numbers
from .modulation import NameOrPoints, modulation_of


def demap(
    symbols: Tensor,
    noise_var: Numbers,
    modulation: NameOrPoints = "bpsk",
    prior: Tensor | None = None,
) -> Tensor:
    """Extrinsic LLRs [..., T*m] of noisy `symbols` y [..., T]. It is the way back from `modulate`.

        extrinsic_i = log sum_(x: bit i = 0) p(y | x) P(x's other bits) - the same for bit i = 1

    Args:
        noise_var: E|n|^2 of a symbol: a number, or a tensor that broadcasts to `symbols`.
        prior: LLRs that broadcast to the result; zeros by default. They may be infinite.

    Examples:
        >>> import torch, unfolded_vfem as vfem
        >>> vfem.demap(torch.tensor([0.5, -1.0]), 0.5)
        tensor([ 2., -4.])
        >>> vfem.demap(torch.tensor([3 + 1j]) / 10**0.5, 0.1, "16qam") < 0
        tensor([False, False,  True, False])
    """
    scheme = modulation_of(modulation)
    symbols = _checked_symbols(symbols)
    if scheme.parts == 2 and not symbols.is_complex():
        raise ValueError(f"{scheme.name} needs complex symbols, but these are real")
    sample_parts = 2 if symbols.is_complex() else 1
    precision = sample_parts / _checked_noise(noise_var, symbols)
    times = symbols.shape[-1]
    shape = (*symbols.shape[:-1], times * scheme.bits)
    if prior is None:
        prior = precision.new_zeros(shape)
    prior = _broadcast("prior", checked_llr("prior", prior).to(precision), shape)
    if not symbols.numel():
        return precision.new_zeros(shape)
    parts = [symbols.real, symbols.imag] if scheme.parts == 2 else [symbols.real]
    precision = precision.reshape(-1, 1, times)
    shift = torch.stack(parts, -2).reshape(-1, scheme.parts, times) * precision
    return mapping.demap(scheme, shift, precision, prior.reshape(len(shift), 1, -1)).reshape(shape)


def _broadcast(name: str, values: Tensor, shape: tuple[int, ...]) -> Tensor:
    sizes = zip(reversed(values.shape), reversed(shape), strict=False)
    if values.dim() > len(shape) or any(own not in (1, wanted) for own, wanted in sizes):
        raise ValueError(f"{name} must broadcast to {list(shape)}, got {list(values.shape)}")
    return values.expand(shape)


def _checked_symbols(symbols: Tensor) -> Tensor:
    check_tensor("symbols", symbols)
    if symbols.dim() == 0 or symbols.dtype.to_real() not in (torch.float32, torch.float64):
        found = f"{symbols.dtype} {list(symbols.shape)}"
        raise ValueError(f"symbols must be [..., T], in single or double precision; got {found}")
    if has_values(symbols) and not symbols.isfinite().all():
        raise ValueError("symbols contains NaN or infinity")
    return symbols


def _checked_noise(noise_var: Numbers, symbols: Tensor) -> Tensor:
    """In the shape of `symbols`."""
    if isinstance(noise_var, Tensor) and noise_var.is_complex():
        raise ValueError("noise_var must be real")
    noise = torch.as_tensor(noise_var, dtype=symbols.dtype.to_real(), device=symbols.device)
    if has_values(noise) and not ((noise > 0) & noise.isfinite()).all():
        raise ValueError("noise_var must be positive and finite")
    return _broadcast("noise_var", noise, tuple(symbols.shape))
