"""The trellis table of a convolutional code; kernels/trellis/tensor.py describes the format."""

import numpy as np
import torch
from torch import Tensor

from .convolutional import ConvCode


def trellis_table(code: ConvCode) -> Tensor:
    """A tail-biting code gets a copy of the trellis for each start state, which keeps it exact."""
    states = 1 << code.memory
    registers = np.arange(2 * states)  # bit i is the register's input i steps ago
    parity = np.array([register.bit_count() & 1 for register in range(2 * states)])
    all_taps = [code._feedback_taps, *code._taps]
    labels = sum(parity[registers & taps] << bit for bit, taps in enumerate(all_taps))
    ends = np.zeros((states, 2), np.int64)
    ends[:, 1] = code.termination == "none"
    ends[0] = 1
    table = np.stack(
        [
            (registers % states).reshape(-1, 2),
            np.reshape(labels, (-1, 2)),
            (registers // 2).reshape(2, -1).T,
            np.reshape(labels, (2, -1)).T,
            ends,
        ]
    )
    if code.termination == "tail-biting":
        start, state = np.divmod(np.arange(states * states), states)
        table = np.tile(table, (1, states, 1))
        table[[0, 2]] += (start * states)[:, None]
        table[4] = (start == state)[:, None]
    return torch.tensor(np.ascontiguousarray(table), dtype=torch.int64)
