"""What an amplifier costs 256-QAM, and how much of that `PUSCHReceiver.adapt` wins back.

The link is that of pusch-amplifier.yaml. All curves and SNRs have the same bits, channels and
noise, so the gaps between curves are far more exact than each curve. An amplifier is learned once,
from other slots, without their bits.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

import unfolded_vfem as vfem
from unfolded_vfem.link.frames import Frames
from unfolded_vfem.simulation.statistics import Interval, block_error_rate, required
from unfolded_vfem.support.memory import tune_memory
from unfolded_vfem.viz.style import curve_style, finish, new_figure, save

LINK = "pusch-amplifier"
USER = vfem.PUSCH(8, 22, mcs_table=2)
BATCH = 64
LESSON_SLOTS = 32
LESSON_SNR_DB = 24
NEAR = (21, 22, 23, 24)  # SNRs in dB
WIDE = (*NEAR, 27, 35)
HIGH = (23, 27, 31, 33, 35)


class Curve(NamedTuple):
    label: str
    stages: list[nn.Module]  # of the link
    receiver: vfem.PUSCHReceiver
    snrs_db: Sequence[float]


def slots_of(frames: Frames) -> Tensor:
    grid = frames.observation.layout
    assert isinstance(grid, vfem.OFDMGrid)
    return grid.samples_of(frames.observation)


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def learner() -> vfem.PUSCHReceiver:
    return vfem.PUSCHReceiver([USER], amplifiers=[vfem.Amplifier.learnable()])


def adapted_to(stages: list[nn.Module]) -> vfem.PUSCHReceiver:
    """It prints the report, and the time of adapting over that of decoding the same slots."""
    link = vfem.build_link(LINK, impairments=stages)
    received = slots_of(link.draw(LESSON_SLOTS, snr_db=LESSON_SNR_DB))

    @torch.no_grad()
    def decoding(receiver: vfem.PUSCHReceiver) -> float:
        return min(seconds(lambda: receiver(received)) for _ in range(3))

    adapted = learner()
    print(adapted.adapt(received))
    adapting = min(seconds(lambda: learner().adapt(received)) for _ in range(3))
    others = {"default": vfem.PUSCHReceiver([USER]), "untaught": learner(), "adapted": adapted}
    ratios = [f"{adapting / decoding(x):.1f} times the {name}" for name, x in others.items()]
    print(f"adapting takes {', '.join(ratios)} receiver's decoding\n")
    return adapted


def curves_of(name: str, stage: nn.Module, default_snrs_db: Sequence[float]) -> list[Curve]:
    return [
        Curve(f"{name}, default receiver", [stage], vfem.PUSCHReceiver([USER]), default_snrs_db),
        Curve(f"{name}, known", [stage], vfem.PUSCHReceiver([USER], amplifiers=[stage]), NEAR),
        Curve(f"{name}, adapted", [stage], adapted_to([stage]), WIDE),
    ]


@torch.no_grad()
def error_rate(curve: Curve, snr_db: float, slots: int) -> Interval:
    link = vfem.build_link(LINK, impairments=curve.stages)
    errors = 0
    for first in range(0, slots, BATCH):
        frames = link.frames_at(first, min(BATCH, slots - first), ebn0_db=link.as_ebn0_db(snr_db))
        (bits,) = curve.receiver(slots_of(frames), frames.observation.noise_var).bits
        errors += int((bits != frames.bits[:, 0]).any(1).sum())
    return block_error_rate(errors, errors, slots, slots)


def report(curves: Sequence[Curve], slots: int, path: Path) -> None:
    figure, (axes,) = new_figure(1)
    print("| curve | BLER at each SNR | SNR for 10 % |\n| --- | --- | --- |")
    for index, curve in enumerate(curves):
        rates = [error_rate(curve, snr_db, slots) for snr_db in curve.snrs_db]
        values = [value for value, _, _ in rates]
        points = [f"{x} dB: {value:.4f}" for x, value in zip(curve.snrs_db, values, strict=True)]
        needed = required(curve.snrs_db, rates, 0.1)
        cell = "never" if needed is None else "{:.2f} [{:.2f}, {:.2f}]".format(*needed)
        print(f"| {curve.label} | {', '.join(points)} | {cell} |", flush=True)
        shown = [value or np.nan for value in values]
        axes.semilogy(curve.snrs_db, shown, label=curve.label, **curve_style(index))
    finish(axes, "SNR (dB)", "transport block error rate").set_ylim(3e-3, 1.3)
    axes.set_title("256-QAM on 8 PRBs, TDL-B100, 2 antennas")
    axes.legend(loc="lower right", fontsize=8)
    save(figure, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--slots", type=int, default=2048, help="of a point; each has one block")
    parser.add_argument("--out", type=Path, default=Path("results", "amplifier"))
    parser.add_argument(
        "--measured",
        nargs=2,
        metavar=("SENT", "AMPLIFIED"),
        help="two I,Q files of an amplifier, to take in place of Rapp's",
    )
    options = parser.parse_args()
    if options.slots < 1:
        parser.error("--slots must be 1 or more")
    options.out.mkdir(parents=True, exist_ok=True)
    tune_memory()
    warnings.filterwarnings("ignore", "slots fail|the channel does not fit")
    if options.measured:
        curves = curves_of("measured", vfem.Amplifier.fit(*options.measured), WIDE)
    else:
        curves = [
            Curve("linear, default receiver", [], vfem.PUSCHReceiver([USER]), NEAR),
            Curve("linear, adapted", [], adapted_to([]), NEAR),
            *curves_of("Rapp", vfem.Amplifier.rapp(backoff_db=4), HIGH),
        ]
    report(curves, options.slots, options.out / "pusch-amplifier.png")


if __name__ == "__main__":
    main()
