"""The PUSCH requirements of 3GPP TS 38.104, 8.2.1.2, and the margin of our default receiver.

A row asks for 70 % of the peak throughput at a stated SNR, with up to four transmissions of each
block. The margin is how far below that SNR we still reach it. This is a simulation, without a
radio's losses. The counts are kept in OUT, so a run that is stopped goes on from there.
"""

import argparse
import csv
import statistics
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import unfolded_vfem as vfem
from unfolded_vfem.support.memory import tune_memory

REQUIREMENTS = Path(__file__).with_name("pusch-requirements.csv")
NEEDED_SHARE = 0.7
FIRST_GUESS_DB = 3.0  # of the margin
STEP_DB = 1.5
MOST_STEPS = 12
FEWEST_BLOCKS = 48
LINE = "{:10} {:>3} {:12} {:>3} {:>4} {:>7} {:9} {:>8} {:>10} {:>7}"


class Requirement(NamedTuple):
    table: str
    row: int
    reference_channel: str
    layers: int
    antennas: int
    profile: str
    doppler_hz: int
    spacing_khz: int
    prbs: int
    mcs: int
    payload_bits: int
    required_snr_db: float

    def fields(self) -> dict[str, int]:
        """Of its `PUSCH`. The test's DMRS is the default one."""
        sizes = {"prbs": self.prbs, "mcs": self.mcs, "layers": self.layers}
        return sizes | {"subcarrier_spacing": 1000 * self.spacing_khz}


def requirements() -> list[Requirement]:
    kinds = Requirement.__annotations__
    with open(REQUIREMENTS, encoding="ascii", newline="") as file:
        rows = list(csv.DictReader(file))
    return [Requirement._make(kind(row[name]) for name, kind in kinds.items()) for row in rows]


def share_of_peak(test: Requirement, snr_db: float, *, options: argparse.Namespace) -> float:
    """A wide slot fades less as a whole, so it gets fewer blocks."""
    rows = vfem.simulate_ber(
        pusch=test.fields(),
        antennas=test.antennas,
        profiles=[test.profile],
        doppler=[test.doppler_hz],
        redundancy_versions=[0, 2, 3, 1],
        snr_db=round(snr_db, 2),
        frames=max(FEWEST_BLOCKS, options.blocks * 25 // test.prbs),
        out=options.out / f"{test.table}-row-{test.row}" / f"{snr_db:.1f}dB",
        threads=options.threads,
        progress=False,
    )
    last = rows[-1]._asdict()
    return last["throughput"] / last["peak_throughput"]


def threshold(share_at: Callable[[float], float], start: float) -> float:
    """The SNR for the needed share, between the first two steps that enclose it. Else NaN."""
    snr = start
    excess = share_at(snr) - NEEDED_SHARE
    step = -STEP_DB if excess >= 0 else STEP_DB
    for _ in range(MOST_STEPS):
        following = share_at(snr + step) - NEEDED_SHARE
        if (following >= 0) != (excess >= 0):
            return snr + step * excess / (excess - following)
        snr += step
        excess = following
    return float("nan")


def parse_flags() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--prbs", type=int, nargs="+", help="only the rows of these widths")
    parser.add_argument("--blocks", type=int, default=256, help="of a point, at 25 PRBs")
    parser.add_argument("--no-margins", action="store_true", help="only the required SNR")
    parser.add_argument("--out", type=Path, default=Path("results", "conformance"))
    parser.add_argument("--threads", type=int)
    options = parser.parse_args()
    widths = {test.prbs for test in requirements()}
    if not set(options.prbs or ()) <= widths:
        parser.error(f"--prbs must be among {sorted(widths)}")
    if options.threads is not None and options.threads < 1:
        parser.error("--threads must be 1 or more")
    return options


def main() -> int:
    options = parse_flags()
    tune_memory()
    tests = [test for test in requirements() if test.prbs in (options.prbs or [test.prbs])]
    heads = "table", "row", "FRC", "kHz", "PRBs", "tx x rx", "TDL", "SNR (dB)", "throughput"
    print(LINE.format(*heads, "margin"))
    shares = []
    margins = []
    for test in tests:
        share_at = partial(share_of_peak, test, options=options)
        required = test.required_snr_db
        shares.append(share_at(required))
        if not options.no_margins:
            margins.append(required - threshold(share_at, required - FIRST_GUESS_DB))
        place = test.table, test.row, test.reference_channel, test.spacing_khz, test.prbs
        link = f"{test.layers}x{test.antennas}", f"{test.profile}-{test.doppler_hz}"
        found = f"{shares[-1]:.1%}", f"{margins[-1]:.1f}" if margins else "-"
        print(LINE.format(*place, *link, required, *found), flush=True)
    passed = sum(share >= NEEDED_SHARE for share in shares)
    print(f"{passed} of {len(tests)} rows pass, in a simulation without a radio's losses.")
    if margins:
        extremes = f"{min(margins):.1f} to {max(margins):.1f} dB"
        print(f"The margins are {extremes}, and {statistics.mean(margins):.2f} dB on average.")
    return int(passed < len(tests))


if __name__ == "__main__":
    try:
        raise SystemExit(main())
    except KeyboardInterrupt:
        raise SystemExit("Stopped. The counts are kept, and the same command goes on.") from None
    except OSError as error:
        raise SystemExit(f"error: {error}") from None
