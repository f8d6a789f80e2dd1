"""From Sionna's resource grid and axes to ours. Sionna itself is not imported."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .arguments import Numbers
from .grid import OFDMGrid
from .observation import Observation

if TYPE_CHECKING:
    from sionna.phy.ofdm import ResourceGrid


def grid_of(resource_grid: "ResourceGrid") -> OFDMGrid:
    """Ours for a `sionna.phy.ofdm.ResourceGrid`."""
    pattern = resource_grid.pilot_pattern
    mask = torch.as_tensor(pattern.mask).cpu().flatten(0, 1).bool()  # [K, S, used subcarriers]
    if not (mask == mask[0]).all():
        raise ValueError("all streams must leave the same resource elements free of data")
    values = torch.as_tensor(pattern.pilots).cpu().flatten(0, 1)
    used = torch.as_tensor(resource_grid.effective_subcarrier_ind).cpu()
    shape = resource_grid.num_ofdm_symbols, resource_grid.fft_size
    pilots = values.new_zeros(len(mask), *shape)
    no_data = mask.new_ones(shape)
    pilots[..., used] = values.new_zeros(mask.shape).masked_scatter(mask, values)
    no_data[:, used] = mask[0]
    duration = float(resource_grid.ofdm_symbol_duration)
    return OFDMGrid(pilots, no_data, resource_grid.subcarrier_spacing, symbol_duration=duration)


def from_sionna(
    resource_grid: "ResourceGrid | OFDMGrid",
    y: Tensor,
    no: Numbers | None = None,
    *,
    h: Tensor | None = None,
) -> Observation:
    """The observation of a slot in Sionna's axes. Its `layout` is the `OFDMGrid`.

    Each receiver of Sionna's becomes a frame, and each stream a user. So a receiver's `info[-1]` is
    [batch * num_rx, num_tx * streams, k], and Sionna's bits are `info[-1] < 0`.

    Args:
        resource_grid: a `sionna.phy.ofdm.ResourceGrid`, or the `layout` of an earlier call, which
            saves preparing the estimator again.
        y: [batch, num_rx, num_rx_ant, num_ofdm_symbols, fft_size].
        no: a number, or a tensor with the first few of those axes.
        h: where it is known, [batch, num_rx, num_rx_ant, num_tx, streams, symbols, fft_size].

    Examples:
        >>> import torch, unfolded_vfem as vfem
        >>> from sionna.phy.ofdm import ResourceGrid
        >>> pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [1]}
        >>> grid = ResourceGrid(4, 8, 30e3, **pilots)
        >>> y = torch.randn(5, 1, 2, 4, 8, dtype=torch.complex64)
        >>> vfem.from_sionna(grid, y, no=0.1).received.shape
        torch.Size([5, 2, 24])
    """
    grid = resource_grid if isinstance(resource_grid, OFDMGrid) else grid_of(resource_grid)
    check_axes(y, h)
    channel = None if h is None else h.flatten(3, 4).flatten(0, 1)
    return grid.observe(y.flatten(0, 1), None if no is None else _noise_of(no, y), channel=channel)


def check_axes(y: Tensor, h: Tensor | None) -> None:
    if y.dim() != 5 or (h is not None and h.dim() != 7):
        shapes = [list(x.shape) for x in (y, h) if x is not None]
        raise ValueError(f"Sionna's y has 5 axes and its h has 7, got the shapes {shapes}")


def with_five_axes(noise: Tensor) -> Tensor:
    """Sionna's `no` has the first few axes of `y`. The others get the length one."""
    return noise.reshape(*noise.shape, *[1] * (5 - noise.dim()))


def _noise_of(no: Numbers, y: Tensor) -> Tensor:
    """A number, [B], or [B, N, S, F] with any axis of length one."""
    noise = torch.as_tensor(no)
    if not noise.dim():
        return noise
    noise = with_five_axes(noise).expand(*y.shape[:2], -1, -1, -1).flatten(0, 1)
    return noise.flatten() if noise[0].numel() == 1 else noise
