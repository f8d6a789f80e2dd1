"""In place of the detectors of `sionna.phy.mimo`. Their `output` must be "bit"."""

import torch
from torch import Tensor

from ..channel.arguments import Numbers
from ..channel.observation import Observation
from .detection import BitDetector, published_ep, tree_search

__all__ = ["EPDetector", "KBestDetector"]


class _VectorDetector(BitDetector):
    def forward(self, y: Numbers, h: Numbers, s: Numbers) -> Tensor:
        """From y [..., M], h [..., M, K] and the covariance s [..., M, M] to [..., K, m]."""
        y, h, s = map(self.as_tensor, (y, h, s))
        leading = torch.broadcast_shapes(y.shape[:-1], h.shape[:-2], s.shape[:-2])

        def by_vector(matrices: Tensor) -> Tensor:
            return matrices.expand(*leading, -1, -1).reshape(-1, *matrices.shape[-2:])

        seen = Observation(by_vector(y.unsqueeze(-1)), by_vector(h), noise_cov=by_vector(s))
        return self.detect(seen).reshape(*leading, h.shape[-1], -1)


class EPDetector(_VectorDetector):
    """`EP` as published, with `l` iterations and the damping `beta`.

    Examples:
        >>> import torch
        >>> from unfolded_vfem.sionna.mimo import EPDetector
        >>> h = torch.eye(2, dtype=torch.complex64)
        >>> detector = EPDetector("bit", 2, hard_out=True)
        >>> detector(torch.tensor([[1 + 1j, -1 + 1j]]), h, 0.1 * h).tolist()
        [[[0.0, 0.0], [1.0, 0.0]]]
    """

    def __init__(
        self,
        output: str,
        num_bits_per_symbol: int,
        hard_out: bool = False,
        l: int = 10,  # noqa: E741
        beta: float = 0.9,
        precision: str | None = None,
        device: str | None = None,
    ) -> None:
        detector = published_ep(num_bits_per_symbol, l, beta)
        super().__init__(detector, output, hard_out=hard_out, precision=precision, device=device)


class KBestDetector(_VectorDetector):
    """`TreeSearch` with `k` paths, always on real dimensions. Its LLRs need no clipping.

    Examples:
        >>> import torch
        >>> from unfolded_vfem.sionna.mimo import KBestDetector
        >>> h = torch.eye(2, dtype=torch.complex64)
        >>> detector = KBestDetector("bit", 2, 8, "qam", 2, hard_out=True)
        >>> detector(torch.tensor([[1 + 1j, -1 + 1j]]), h, 0.1 * h).tolist()
        [[[0.0, 0.0], [1.0, 0.0]]]
    """

    def __init__(
        self,
        output: str,
        num_streams: int,
        k: int,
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
        super().__init__(search, output, hard_out=hard_out, precision=precision, device=device)
