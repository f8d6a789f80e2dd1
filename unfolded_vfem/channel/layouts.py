"""What the layouts of pilots, `OFDMGrid` and `Preamble`, share."""

import numpy as np
from torch import Tensor

from ..kernels.library import has_values
from .arguments import Numbers, is_finite
from .observation import Observation
from .records import Pilots


def checked_array(name: str, values: Numbers, axes: str) -> np.ndarray:
    """A finite copy of `values`, which must have these `axes`, such as "K, P"."""
    array = np.array(values.numpy(force=True) if isinstance(values, Tensor) else values)
    if array.dtype.kind not in "buifc" or array.ndim != len(axes.split()) or not array.size:
        raise ValueError(f"{name} must be numbers of shape [{axes}], got {list(array.shape)}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} contains NaN or infinity")
    return array


def why_inseparable(columns: np.ndarray) -> str | None:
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


def with_pilots(seen: Observation, pilots: Pilots) -> Observation:
    """The observation of a frame's data, joined by its `pilots` once those are checked."""
    if not pilots.knows_channel and pilots.layout.ambiguity:
        cause = pilots.layout.ambiguity
        raise ValueError(f"the pilots cannot separate the users' channels: {cause}")
    if has_values(pilots.received) and not is_finite(pilots.received):
        raise ValueError("received contains NaN or infinity among the pilots' samples")
    return seen.replace(pilots=pilots._replace(received=pilots.received.to(seen.received.dtype)))
