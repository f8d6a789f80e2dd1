"""In place of the detectors and the channel estimator of `sionna.phy.ofdm`."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from ..channel.arguments import Numbers
from ..channel.observation import Observation
from ..channel.sionna_axes import from_sionna, grid_of
from ..detectors.base import Detector
from ..estimation.pilots.channel_em import PilotLMMSE
from ..estimation.pilots.prior import BAND, ChannelPrior
from ..estimation.pilots.whole_slot import whole_slot
from .detection import BitDetector, published_ep, tree_search

if TYPE_CHECKING:
    from sionna.phy.mimo import StreamManagement
    from sionna.phy.ofdm import ResourceGrid

__all__ = ["EPDetector", "KBestDetector", "LMMSEChannelEstimator"]


def _used_subcarriers(resource_grid: "ResourceGrid") -> Tensor:
    return torch.as_tensor(resource_grid.effective_subcarrier_ind).cpu().long()


class _GridDetector(BitDetector):
    """Each receiver detects all streams, also those of other receivers, and keeps its own."""

    def __init__(
        self,
        detector: Detector,
        output: str,
        resource_grid: "ResourceGrid",
        stream_management: "StreamManagement",
        *,
        hard_out: bool,
    ) -> None:
        super().__init__(detector, output, hard_out=hard_out)
        self.grid = grid_of(resource_grid)
        is_data = ~self.grid.mask[:, _used_subcarriers(resource_grid)]
        self.data_places = is_data.flatten().nonzero()[:, 0]  # among the used subcarriers
        wanted = torch.as_tensor(stream_management.detection_desired_ind).cpu()
        self.streams = wanted[torch.as_tensor(stream_management.stream_ind).cpu()]

    def _of_data(self, values: Tensor) -> Tensor:
        return values.flatten(-2).index_select(-1, self.data_places.to(values.device))

    def forward(self, y: Tensor, h_hat: Tensor, err_var: Numbers, no: Numbers) -> Tensor:
        """To bits or LLRs [batch, num_tx, streams, n]. The arguments are Sionna's."""
        heard = from_sionna(self.grid, y, no)
        errors = torch.as_tensor(err_var).to(h_hat.real).expand(h_hat.shape).sum((3, 4))
        seen = Observation(
            heard.received,
            self._of_data(h_hat).flatten(3, 4).flatten(0, 1),
            noise_var=heard.sample_noise() + self._of_data(errors).flatten(0, 1),
        )
        found = self.detect(seen)
        by_stream = found.reshape(len(y), -1, found.shape[-1])[:, self.streams.to(y.device)]
        return by_stream.unflatten(1, h_hat.shape[3:5])


class EPDetector(_GridDetector):
    """`EP` as published, with `l` iterations and the damping `beta`. `output` must be "bit"."""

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
        super().__init__(detector, output, resource_grid, stream_management, hard_out=hard_out)


class KBestDetector(_GridDetector):
    """`TreeSearch` with `k` paths, always on real dimensions. `output` must be "bit"."""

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
        super().__init__(search, output, resource_grid, stream_management, hard_out=hard_out)


class LMMSEChannelEstimator(nn.Module):
    """`PilotLMMSE`, which solves for time and frequency at once and adapts its prior to the slot.

    Without the two covariances it starts from `ChannelPrior.generic`. It has no use for
    `cov_mat_space` and `order`. Users may share pilots, as the ports of 5G NR do.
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
        super().__init__()
        if (cov_mat_time is None) != (cov_mat_freq is None):
            raise ValueError("give both cov_mat_time and cov_mat_freq, or neither")
        prior = None
        if cov_mat_time is not None and cov_mat_freq is not None:
            prior = ChannelPrior(cov_mat_time, cov_mat_freq[:BAND, :BAND])
        self.step = PilotLMMSE(prior)
        self.grid = grid_of(resource_grid)
        self.used = _used_subcarriers(resource_grid)
        self.streams = resource_grid.num_tx, resource_grid.num_streams_per_tx

    def forward(self, y: Tensor, no: Numbers) -> tuple[Tensor, Tensor]:
        """h_hat and err_var, [batch, num_rx, num_rx_ant, num_tx, streams, symbols, subcarriers]."""

        def as_sionnas(values: Tensor) -> Tensor:
            used = values.index_select(-1, self.used.to(y.device))
            return used.unflatten(2, self.streams).unflatten(0, y.shape[:2])

        estimate = whole_slot(self.step, from_sionna(self.grid, y, no))
        return as_sionnas(estimate.mean), as_sionnas(estimate.variance)
