"""What the layouts of pilots, `OFDMGrid` and `Preamble`, share."""

from typing import Any

import numpy as np
from torch import Tensor

from ..kernels.library import has_values
from .observation import Observation


def checked_array(name: str, values: Any, axes: str) -> Any:
    array = np.array(values.numpy(force=True) if isinstance(values, Tensor) else values)
    if array.dtype.kind not in "buifc" or array.ndim != len(axes.split()) or not array.size:
        raise ValueError(f"{name} must be numbers of shape [{axes}], got {list(array.shape)}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} contains NaN or infinity")
    return array


def why_inseparable(columns: Any) -> str | None:
    """`columns` [K, unknowns of a user, samples] is what each unknown puts on the pilots."""
    energies = np.square(np.abs(columns)).sum(-1)
    if (silent := np.flatnonzero(energies.min(1) == 0)).size:
        return f"user {silent[0]} has too few pilots, or none"
    rows = (columns / np.sqrt(energies)[..., None]).reshape(energies.size, -1)
    values, vectors = np.linalg.eigh(rows @ rows.conj().T)
    if values[0] > 1e-6:
        return None
    users = np.flatnonzero(np.abs(vectors[:, 0]).reshape(energies.shape).max(1) > 1e-3)
    return f"those of the users {users[:8].tolist()} are linearly dependent"


def with_pilots(seen: Observation, layout: Any, samples: Tensor, *, is_known: bool) -> Observation:
    if not is_known and layout.ambiguity:
        raise ValueError(f"the pilots cannot separate the users' channels: {layout.ambiguity}")
    if has_values(samples) and not samples.isfinite().all():
        raise ValueError("received contains NaN or infinity among the pilots' samples")
    seen = seen.replace(pilot_received=samples.to(seen.received.dtype))
    seen.layout = layout
    seen.knows_channel = is_known
    return seen
