"""Our detectors from the arguments of Sionna's."""

from torch import Tensor, nn

from ..channel.observation import Observation
from ..detectors.base import Detector
from ..detectors.ep import EP
from ..detectors.tree import TreeSearch
from ..support.messages import one_of

_QAM = {2: "qpsk", 4: "16qam", 6: "64qam", 8: "256qam"}


def _qam(num_bits_per_symbol: int | None) -> str:
    if num_bits_per_symbol is None or int(num_bits_per_symbol) not in _QAM:
        raise ValueError(f"num_bits_per_symbol must be 2, 4, 6 or 8, got {num_bits_per_symbol}")
    return _QAM[int(num_bits_per_symbol)]


def published_ep(num_bits_per_symbol: int | None, cavities: int, beta: float) -> EP:
    """Sionna counts the cavities, of which the last is followed by no update that matters."""
    sweeps = max(1, cavities - 1)
    return EP(_qam(num_bits_per_symbol), sweeps=sweeps, damping=beta, damps="sites")


def tree_search(
    paths: int, constellation_type: str | None, num_bits_per_symbol: int | None, *others: object
) -> TreeSearch:
    """`others` are a `constellation` and a `list2llr`, for which it has no use."""
    if constellation_type != "qam" or any(each is not None for each in others):
        raise ValueError("give constellation_type='qam', and neither constellation nor list2llr")
    return TreeSearch(_qam(num_bits_per_symbol), paths=paths)


class BitDetector(nn.Module):
    """One of our detectors, with Sionna's output."""

    def __init__(self, detector: Detector, output: str, *, hard_out: bool) -> None:
        super().__init__()
        one_of("output", output, ["bit"])
        self.detector = detector
        self.hard_out = hard_out

    def detect(self, seen: Observation) -> Tensor:
        """Bits or LLRs, [B, K, T*m]."""
        llr = self.detector(seen, free_energy=False).extrinsic
        return (llr < 0).to(llr.dtype) if self.hard_out else -llr
