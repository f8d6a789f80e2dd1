"""The uplink's codebooks."""

from collections import defaultdict
from functools import cache
from pathlib import Path

import numpy as np

_ENTRIES = {"0": 0, "+": 1, "-": -1, "j": 1j, "k": -1j}
_TURNED_AT_LAST_PORT = (12, 14, 17, 19, 20, 22, 25, 27)  # where Table 6.3.1.5-2 differs from -3


def _matrix(text: str) -> np.ndarray:
    """Scaled so that the busiest antenna port sends 1 / ports of the power."""
    matrix = np.array([[_ENTRIES[entry] for entry in row] for row in text.split("/")], complex)
    return matrix / np.sqrt(len(matrix) * np.count_nonzero(matrix, axis=1).max())


@cache
def codebooks(*, transform_precoding: bool = False) -> dict[tuple[int, int], list[np.ndarray]]:
    """By (layers, antenna ports), the matrices [ports, layers] in the order of their TPMI."""
    found: dict[tuple[int, int], list[np.ndarray]] = defaultdict(list)
    for line in Path(__file__).with_name("codebooks.txt").read_text("ascii").splitlines():
        if not line.startswith("#"):
            layers, ports, *matrices = line.split()
            found[int(layers), int(ports)] += map(_matrix, matrices)
    if transform_precoding:
        for tpmi in _TURNED_AT_LAST_PORT:
            found[1, 4][tpmi][-1] *= -1
    return dict(found)
