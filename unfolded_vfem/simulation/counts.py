"""Additive counts of a run of frames."""

from dataclasses import dataclass

import numpy as np

# The rows of `Counts.table`. The first four count errors; the rest are sums over frames.
ROWS = (
    "bit_errors",
    "squared_errors",  # of each frame's count of bit errors
    "frame_errors",
    "most_errors",  # in one frame
    "energy_frames",  # those whose free energy was taken
    "free_energy",
    "noise_error",
    "channel_error",
    "block_errors",  # wrong codewords
    "squared_block_errors",
    "symbol_errors",
    "squared_symbol_errors",
    # Of 5G slots, over all transmissions. Every iteration's column has the whole receiver's.
    "slots",
    "lost_blocks",
    "delivered_bits",
)
OPTIONAL_ROWS = ROWS[ROWS.index("block_errors") :]  # NaN where they were not counted
INTEGER_ROWS = 5


@dataclass(frozen=True)
class Counts:
    frames: int
    table: np.ndarray  # float64 [len(ROWS), iterations]

    @classmethod
    def empty(cls, iterations: int) -> "Counts":
        return cls(0, np.zeros((len(ROWS), iterations)))

    def __getitem__(self, row: str) -> np.ndarray:
        return self.table[ROWS.index(row)]

    def __add__(self, other: "Counts") -> "Counts":
        table = self.table + other.table
        table[ROWS.index("most_errors")] = np.maximum(self["most_errors"], other["most_errors"])
        return Counts(self.frames + other.frames, table)
