"""The table of a shift register's trellis; tensor.py describes the format."""

from collections.abc import Sequence

import torch
from torch import Tensor


def shift_register_table(
    memory: int,
    feedback: int,
    generators: Sequence[int],
    *,
    starts_in_zero: bool,
    ends_in_zero: bool,
) -> Tensor:
    """Bit i of a polynomial taps the register's input i steps ago."""
    states = 1 << memory
    polynomials = [feedback, *generators]
    labels = [
        sum(((register & taps).bit_count() & 1) << bit for bit, taps in enumerate(polynomials))
        for register in range(2 * states)
    ]
    arriving = [state + side * states for state in range(states) for side in range(2)]
    ends = [1, 1] + [int(not starts_in_zero), int(not ends_in_zero)] * (states - 1)
    rows = [
        [register % states for register in range(2 * states)],
        labels,
        [register // 2 for register in arriving],
        [labels[register] for register in arriving],
        ends,
    ]
    return torch.tensor(rows, device="cpu").view(5, states, 2)


def tail_biting_table(table: Tensor) -> Tensor:
    """A copy of the trellis for each start state, in which it must also end. That is exact."""
    states = table.shape[1]
    index = torch.arange(states * states, device="cpu").unsqueeze(-1)
    copies = table.repeat(1, states, 1)
    copies[[0, 2]] += index // states * states
    copies[4] = index // states == index % states
    return copies
