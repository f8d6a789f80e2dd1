"""Whether a run has done harm."""

import math
from collections.abc import Mapping

Measures = Mapping[str, float]  # "loss", "BER" and "BLER", as far as they are known
_LOSS_MARGIN = 0.03  # of its size
_RATE_FACTOR = 1.25
_RATE_MARGINS = {"BER": 1e-3, "BLER": 0.02}  # what a few frames can add by chance


def doubt_about(start: Measures, end: Measures) -> str | None:
    """A warning if the receiver at the `end` of a run is clearly worse on the same frames."""
    worse = [name for name in start if _is_worse(name, start[name], end.get(name, math.inf))]
    if worse:
        changes = [f"{x} from {start[x]:.4g} to {end.get(x, math.nan):.4g}" for x in worse]
        return (
            f"the receiver is worse than before this run, which took its {' and '.join(changes)}. "
            "Try a lower learning_rate, and for a network in front of the decoder loss='detector'"
        )
    if "loss" not in start and start.get("BLER") == end.get("BLER") == 1:
        return (
            "no block of the slots that were checked passes its CRC, and slots without their bits "
            "teach only by those that do. Check the users' fields, or record a lower MCS"
        )
    return None


def _is_worse(name: str, start: float, end: float) -> bool:
    if name in _RATE_MARGINS:
        return end > _RATE_FACTOR * start + _RATE_MARGINS[name]
    return math.isfinite(start) and not end <= start + _LOSS_MARGIN * abs(start)
