"""How far the report of a `PUSCHReceiver` can be trusted: `is_silent` and `sinr_db`.

For each link it finds the SNR of 10 % BLER, and counts the grants there that are taken as silent.
It counts the grants that are taken as sent, on noise and under another cell's user. And it compares
the SINR with that of each slot's true channel.
"""

import argparse
import dataclasses
import warnings
from typing import NamedTuple

import numpy as np
import torch

import unfolded_vfem as vfem
from unfolded_vfem.support.memory import tune_memory

BATCH = 100
SNRS_DB = (0, 10, 20, 30)


class Case(NamedTuple):
    user: vfem.PUSCH
    antennas: int
    profile: str = "C300"


class Slots(NamedTuple):
    """Each is [slots]."""

    has_failed: np.ndarray
    is_silent: np.ndarray
    sinr_error: np.ndarray


CASES = (
    Case(vfem.PUSCH(25, 14), 2),
    Case(vfem.PUSCH(8, 4), 4),
    Case(vfem.PUSCH(5, 0, transform_precoding=True), 2),
    Case(vfem.PUSCH(4, 9), 1),
    Case(vfem.PUSCH(2, 0), 1, "A30"),
)


def receive(case: Case, snr_db: float, count: int, *, sender: vfem.PUSCH | None = None) -> Slots:
    """The receiver is not told the noise."""
    receiver = vfem.PUSCHReceiver(case.user)
    link = vfem.build_link(
        vfem.PUSCHReceiver(sender or case.user),
        antennas=case.antennas,
        profiles=[case.profile],
        snr_db=snr_db,
    )
    grid = link.layout
    assert isinstance(grid, vfem.OFDMGrid)
    parts = []
    for _ in range(0, count, BATCH):
        frames = link.draw(BATCH)
        out = receiver(grid.samples_of(frames.observation))
        power = frames.truth.response.abs().square().mean((1, 2, 3))
        error = out.report.sinr_db[:, 0] - 10 * (power / frames.truth.known_noise()).log10()
        parts.append(torch.stack([~out.crc_ok[:, 0], out.report.is_silent[:, 0], error]))
    return Slots._make(torch.cat(parts, 1).numpy())


def threshold_db(case: Case, count: int) -> float:
    low, high = -12.0, 20.0
    while high - low > 0.25:
        middle = (low + high) / 2
        if receive(case, middle, count).has_failed.mean() > 0.1:
            low = middle
        else:
            high = middle
    return (low + high) / 2


def row_of(case: Case, count: int) -> list[str]:
    snr_db = threshold_db(case, count // 5)
    stranger = dataclasses.replace(case.user, cell_id=77)
    errors = [receive(case, level, count // 10).sinr_error for level in SNRS_DB]
    return [
        f"{case.user}, {case.antennas} antennas, TDL-{case.profile}",
        f"{snr_db:.1f} dB",
        f"{receive(case, snr_db, count).is_silent.mean():.2%}",
        f"{1 - receive(case, -100, count).is_silent.mean():.2%}",
        f"{1 - receive(case, 10, count, sender=stranger).is_silent.mean():.2%}",
        *(f"{error.mean():+.1f} ± {error.std():.1f}" for error in errors),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--slots", type=int, default=2000, help="for each rate")
    options = parser.parse_args()
    tune_memory()
    warnings.simplefilter("ignore")  # of the many slots that are meant to fail
    names = ["link", "10 % BLER", "taken as silent", "noise as sent", "another cell as sent"]
    print(*names, *(f"SINR error at {level} dB" for level in SNRS_DB), sep=" | ")
    with torch.inference_mode():
        for case in CASES:
            print(*row_of(case, options.slots), sep=" | ", flush=True)


if __name__ == "__main__":
    main()
