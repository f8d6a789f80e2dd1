"""Our detectors from the arguments of Sionna's."""

from torch import Tensor

from ..channel.observation import Observation
from ..detectors.base import Detector
from ..detectors.ep import EP
from ..detectors.gaussian import GaussianSISO
from ..detectors.tree import TreeSearch
from ..support.limits import MAX_ITERATIONS
from ..support.messages import count_within, one_of
from .block import Block

_QAM = {2: "qpsk", 4: "16qam", 6: "64qam", 8: "256qam"}
_LEAST_DAMPING = 1e-12  # `EP` needs some, for the sites that it leaves alone


def _qam(num_bits_per_symbol: int | None) -> str:
    if num_bits_per_symbol is None or int(num_bits_per_symbol) not in _QAM:
        raise ValueError(f"num_bits_per_symbol must be 2, 4, 6 or 8, got {num_bits_per_symbol}")
    return _QAM[int(num_bits_per_symbol)]


def published_ep(num_bits_per_symbol: int | None, cavities: int, beta: float) -> Detector:
    """Sionna counts the cavities, of which the last is followed by no update that matters."""
    modulation = _qam(num_bits_per_symbol)
    sweeps = count_within("l", cavities, 1, MAX_ITERATIONS + 1) - 1
    if not 0 <= beta <= 1:
        raise ValueError(f"beta must be from 0 to 1, got {beta}")
    if not sweeps or beta == 1:  # no site ever moves
        return GaussianSISO(modulation)
    return EP(modulation, sweeps=sweeps, damping=max(beta, _LEAST_DAMPING), damps="sites")


def tree_search(
    paths: int, constellation_type: str | None, num_bits_per_symbol: int | None, *others: object
) -> TreeSearch:
    """`others` are a `constellation` and a `list2llr`, for which it has no use."""
    if constellation_type != "qam" or any(each is not None for each in others):
        raise ValueError("give constellation_type='qam', and neither constellation nor list2llr")
    return TreeSearch(_qam(num_bits_per_symbol), paths=paths)


class BitDetector(Block):
    """One of our detectors, with Sionna's output."""

    def __init__(
        self,
        detector: Detector,
        output: str,
        *,
        hard_out: bool,
        precision: str | None,
        device: str | None,
    ) -> None:
        super().__init__(precision, device)
        one_of("output", output, ["bit"])
        self.detector = detector
        self.hard_out = hard_out

    def detect(self, seen: Observation) -> Tensor:
        """Bits or LLRs, [B, K, T*m]."""
        llr = self.detector(seen, free_energy=False).extrinsic
        return (llr < 0).to(llr.dtype) if self.hard_out else -llr
