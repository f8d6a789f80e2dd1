"""Fits a stored optimiser to a receiver whose parameters are more, or in another order."""

from collections.abc import Sequence
from typing import Any


def match_optimiser(checkpoint: dict[str, Any], names: Sequence[str]) -> None:
    """Renumber the optimiser's state in a Lightning `checkpoint` for parameters of these `names`.

    An optimiser knows its parameters only by their order, which is that of the stored weights.
    A run of an earlier release has no values for a wrapped part; those start without a history.
    """
    places = {name: place for place, name in enumerate(names)}
    stored = [name for name in checkpoint.get("state_dict", {}) if name in places]
    for optimiser in checkpoint.get("optimizer_states", []):
        groups = optimiser["param_groups"]
        if len(groups) == 1 and len(groups[0]["params"]) == len(stored):
            history = optimiser["state"]
            optimiser["state"] = {places[stored[old]]: state for old, state in history.items()}
            groups[0]["params"] = list(range(len(names)))
