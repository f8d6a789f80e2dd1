"""In place of the detectors and the channel estimator of `sionna.phy.ofdm`."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..channel.arguments import Numbers
from ..channel.observation import Observation
from ..channel.sionna_axes import check_axes, from_sionna, grid_of, with_five_axes
from ..detectors.base import Detector
from ..estimation.pilots.channel_em import PilotLMMSE
from ..estimation.pilots.prior import BAND, ChannelPrior
from ..estimation.pilots.whole_slot import whole_slot
from .block import Block
from .detection import BitDetector, published_ep, tree_search

if TYPE_CHECKING:
    from sionna.phy.mimo import StreamManagement
    from sionna.phy.ofdm import ResourceGrid

__all__ = ["EPDetector", "KBestDetector", "LMMSEChannelEstimator"]

_NO_NOISE = 1e-7  # of the samples' power: what stands in for a noise of zero


def _used_subcarriers(resource_grid: "ResourceGrid") -> Tensor:
    return torch.as_tensor(resource_grid.effective_subcarrier_ind).cpu().long()


def _never_zero(noise: Tensor, y: Tensor) -> Tensor:
    power = y.detach().abs().square().mean()
    return noise.where(noise != 0, _NO_NOISE * power.where(power > 0, 1))


class _GridDetector(BitDetector):
    """Each receiver detects all streams, also those of other receivers, and keeps its own."""

    def __init__(
        self,
        detector: Detector,
        output: str,
        grid: "ResourceGrid",
        stream_management: "StreamManagement",
        *,
        hard_out: bool,
        precision: str | None,
        device: str | None,
    ) -> None:
        super().__init__(detector, output, hard_out=hard_out, precision=precision, device=device)
        self.used = _used_subcarriers(grid)
        is_data = torch.as_tensor(grid.pilot_pattern.mask).cpu().flatten(0, 1).flatten(1) == 0
        self.data_places = is_data.any(0).nonzero()[:, 0]  # among the used subcarriers
        by_stream = is_data[:, self.data_places].nonzero()[:, 1]
        self.own_places = by_stream.view(len(is_data), -1)  # among `data_places`
        wanted = torch.as_tensor(stream_management.detection_desired_ind).cpu()
        self.streams = wanted[torch.as_tensor(stream_management.stream_ind).cpu()]

    def _of_data(self, values: Tensor) -> Tensor:
        """From [batch, num_rx, ..., symbols, used subcarriers] to [B, ..., T]."""
        places = self.data_places.to(values.device)
        return values.flatten(-2).index_select(-1, places).flatten(0, 1)

    def forward(self, y: Numbers, h_hat: Numbers, err_var: Numbers, no: Numbers) -> Tensor:
        """To bits or LLRs [batch, num_tx, streams, n]. The arguments are Sionna's."""
        y, h_hat, err_var, no = map(self.as_tensor, (y, h_hat, err_var, no))
        check_axes(y, h_hat)
        y = y.index_select(-1, self.used.to(y.device))
        if h_hat.shape[-2:] != y.shape[-2:]:
            shapes = f"{list(y.shape[-2:])}, got {list(h_hat.shape)}"
            raise ValueError(f"h_hat must end in the symbols and the used subcarriers, {shapes}")
        errors = err_var.to(y.real).expand(h_hat.shape).sum((3, 4))
        noise = errors + with_five_axes(no.to(y.real))
        seen = Observation(
            self._of_data(y),
            self._of_data(h_hat).flatten(2, 3),
            noise_var=_never_zero(self._of_data(noise), y),
        )
        found = self.detect(seen).unflatten(-1, (len(self.data_places), -1))
        streams = self.streams.to(y.device).unsqueeze(1)
        of_all_receivers = found.unflatten(0, y.shape[:2]).flatten(1, 2)
        own = of_all_receivers[:, streams, self.own_places.to(y.device)]
        return own.flatten(2).unflatten(1, h_hat.shape[3:5])


class EPDetector(_GridDetector):
    """`EP` as published, with `l` iterations and the damping `beta`. `output` must be "bit".

    Examples:
        >>> import torch
        >>> import numpy
        >>> from sionna.phy import mimo, ofdm
        >>> from unfolded_vfem.sionna.ofdm import EPDetector
        >>> grid = ofdm.ResourceGrid(4, 8, 30e3)
        >>> streams = mimo.StreamManagement(numpy.ones((1, 1)), 1)
        >>> h = torch.randn(5, 1, 2, 1, 1, 4, 8, dtype=torch.complex64)
        >>> EPDetector("bit", grid, streams, 2)(h[:, :, :, 0, 0], h, 0.0, 0.1).shape
        torch.Size([5, 1, 1, 64])
    """

    def __init__(
        self,
        output: str,
        resource_grid: "ResourceGrid",
        stream_management: "StreamManagement",
        num_bits_per_symbol: int | None = None,
        hard_out: bool = False,
        l: int = 10,  # noqa: E741
        beta: float = 0.9,
        precision: str | None = None,
        device: str | None = None,
    ) -> None:
        detector = published_ep(num_bits_per_symbol, l, beta)
        super().__init__(
            detector,
            output,
            resource_grid,
            stream_management,
            hard_out=hard_out,
            precision=precision,
            device=device,
        )


class KBestDetector(_GridDetector):
    """`TreeSearch` with `k` paths, always on real dimensions. `output` must be "bit".

    Examples:
        >>> import torch
        >>> import numpy
        >>> from sionna.phy import mimo, ofdm
        >>> from unfolded_vfem.sionna.ofdm import KBestDetector
        >>> grid = ofdm.ResourceGrid(4, 8, 30e3)
        >>> streams = mimo.StreamManagement(numpy.ones((1, 1)), 1)
        >>> h = torch.randn(5, 1, 2, 1, 1, 4, 8, dtype=torch.complex64)
        >>> KBestDetector("bit", 1, 8, grid, streams, "qam", 2)(h[:, :, :, 0, 0], h, 0.0, 0.1).shape
        torch.Size([5, 1, 1, 64])
    """

    def __init__(
        self,
        output: str,
        num_streams: int,
        k: int,
        resource_grid: "ResourceGrid",
        stream_management: "StreamManagement",
        constellation_type: str | None = None,
        num_bits_per_symbol: int | None = None,
        constellation: None = None,
        hard_out: bool = False,
        use_real_rep: bool = False,
        list2llr: None = None,
        precision: str | None = None,
        device: str | None = None,
    ) -> None:
        search = tree_search(k, constellation_type, num_bits_per_symbol, constellation, list2llr)
        super().__init__(
            search,
            output,
            resource_grid,
            stream_management,
            hard_out=hard_out,
            precision=precision,
            device=device,
        )


class LMMSEChannelEstimator(Block):
    """`PilotLMMSE`, which solves for time and frequency at once and adapts its prior to the slot.

    Without the two covariances it starts from `ChannelPrior.generic`. It has no use for
    `cov_mat_space` and `order`. Users may share pilots, as the ports of 5G NR do.

    Examples:
        >>> import torch
        >>> from unfolded_vfem.sionna.ofdm import LMMSEChannelEstimator
        >>> from sionna.phy.ofdm import ResourceGrid
        >>> pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [1]}
        >>> grid = ResourceGrid(4, 8, 30e3, **pilots)
        >>> y = torch.randn(5, 1, 2, 4, 8, dtype=torch.complex64)
        >>> h_hat, err_var = LMMSEChannelEstimator(grid)(y, 1.0)
        >>> h_hat.shape
        torch.Size([5, 1, 2, 1, 1, 4, 8])
    """

    def __init__(
        self,
        resource_grid: "ResourceGrid",
        cov_mat_time: Tensor | None = None,
        cov_mat_freq: Tensor | None = None,
        cov_mat_space: Tensor | None = None,
        order: str = "t-f",
        precision: str | None = None,
        device: str | None = None,
    ) -> None:
        super().__init__(precision, device)
        if (cov_mat_time is None) != (cov_mat_freq is None):
            raise ValueError("give both cov_mat_time and cov_mat_freq, or neither")
        prior = None
        if cov_mat_time is not None and cov_mat_freq is not None:
            prior = ChannelPrior(cov_mat_time, cov_mat_freq[:BAND, :BAND])
        self.step = PilotLMMSE(prior)
        self.grid = grid_of(resource_grid)
        self.used = _used_subcarriers(resource_grid)
        self.streams = resource_grid.num_tx, resource_grid.num_streams_per_tx

    def forward(self, y: Numbers, no: Numbers) -> tuple[Tensor, Tensor]:
        """h_hat and err_var, [batch, num_rx, num_rx_ant, num_tx, streams, symbols, subcarriers]."""
        samples = self.as_tensor(y)
        noise = _never_zero(self.as_tensor(no).to(samples.real), samples)

        def as_sionnas(values: Tensor) -> Tensor:
            used = values.index_select(-1, self.used.to(samples.device))
            return used.unflatten(2, self.streams).unflatten(0, samples.shape[:2])

        estimate = whole_slot(self.step, from_sionna(self.grid, samples, noise))
        return as_sionnas(estimate.mean), as_sionnas(estimate.variance)
