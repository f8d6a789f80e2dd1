"""The default PUSCH receiver under interference, beside a genie that knows every channel.

All receivers get the same slots, and only the genie is told the noise. It prints the block error
rates of several kinds of interference, and plots those of one steady interferer.
"""

import argparse
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import unfolded_vfem as vfem
from unfolded_vfem.channel.records import NoiseShape
from unfolded_vfem.link.stages.base import StageDraws
from unfolded_vfem.nr.slot import slot_of
from unfolded_vfem.simulation.statistics import Interval, block_error_rate, required
from unfolded_vfem.support.memory import tune_memory
from unfolded_vfem.viz.style import bound_style, curve_style, finish, new_figure, save

BATCH = 16
USERS = 2
SNRS_DB = (4, 5, 6, 7, 8, 12, 20)  # of one user at one antenna
DOPPLERS = (230, 58)  # Hz: the root mean squares of shifts that are uniform up to 400 and 100
GENIE = "genie"


class InterfererChannel(vfem.Interferer):
    """Adds the channel itself, which the genie needs."""

    def sent(self, like: Tensor, random: StageDraws) -> Tensor:
        return torch.ones_like(like[:, :1])


def interferer(
    power_db: float, *, prbs: list[int] | None = None, symbols: list[int] | None = None
) -> InterfererChannel:
    return InterfererChannel(power_db, prbs=prbs, symbols=symbols, doppler=DOPPLERS[1])


class Case(NamedTuple):
    interferers: list[InterfererChannel]
    snr_db: float
    antennas: int = 4
    prbs: int = 8
    dmrs_additional: int = 1

    def users(self) -> list[vfem.PUSCH]:
        return [
            vfem.PUSCH(
                self.prbs, 14, rnti=1 + k, dmrs_ports=[2 * k], dmrs_additional=self.dmrs_additional
            )
            for k in range(USERS)
        ]


CASES = {
    "-5 dB": Case([interferer(-5)], 4),
    "+20 dB": Case([interferer(20)], 8),
    "+10 dB on 3 of the 8 PRBs": Case([interferer(10, prbs=[2, 3, 4])], 8),
    "+5 dB in symbols 4 to 8": Case([interferer(5, symbols=[4, 5, 6, 7, 8])], 8),
    "+5 dB, one DMRS symbol": Case([interferer(5)], 8, dmrs_additional=0),
    "two of +5 dB, 8 antennas, 4 PRBs": Case([interferer(5)] * 2, 4, antennas=8, prbs=4),
}


def receivers_of(users: list[vfem.PUSCH]) -> dict[str, vfem.PUSCHReceiver]:
    prior = slot_of(users).prior()
    plain = vfem.ChannelEM(prior, interferers=0, spoiled=False, narrow=False)
    classical = vfem.PilotLMMSE(prior, noise="covariance")
    return {
        "white noise assumed": vfem.PUSCHReceiver(users, estimate=plain),
        "one pass, covariance from the pilots": vfem.PUSCHReceiver(
            users, "gaussian", 1, estimate=classical
        ),
        "default receiver": vfem.PUSCHReceiver(users),
        GENIE: vfem.PUSCHReceiver(users),
    }


def interfered(
    clean: vfem.Observation, truth: vfem.Observation, case: Case
) -> tuple[vfem.Observation, vfem.Observation]:
    """What a receiver sees with the interferers, and what the genie does."""
    grid = clean.layout
    assert isinstance(grid, vfem.OFDMGrid)
    samples = grid.samples_of(clean)
    channels = torch.stack([each(torch.zeros_like(samples)) for each in case.interferers], 2)
    shape = channels[:, :1].shape
    symbols = vfem.modulate(torch.randint(2, (*shape[:-1], 4 * shape[-1])), "16qam")
    seen = grid.observe(samples + (channels * symbols).sum(2))
    noise = NoiseShape(torch.ones(1, 1, 1), channels.flatten(3)[..., grid.data_places])
    return seen, seen.replace(response=truth.response, noise_var=clean.noise_var, noise_shape=noise)


@torch.no_grad()
def error_rates(case: Case, slots: int) -> dict[str, Interval]:
    receivers = receivers_of(case.users())
    link = vfem.build_link(
        receivers[GENIE],
        antennas=case.antennas,
        profiles=["B100", "C300"],
        doppler=DOPPLERS,
        snr_db=case.snr_db + 10 * np.log10(USERS),  # a link's SNR counts all users
    )
    torch.manual_seed(0)
    errors: dict[str, list[int]] = {name: [] for name in receivers}
    for _ in range(0, slots, BATCH):
        frames = link.draw(BATCH)
        seen, told = interfered(frames.observation, frames.truth, case)
        for name, receiver in receivers.items():
            bits = torch.stack(receiver.receive(told if name == GENIE else seen).bits, 1)
            errors[name] += (bits != frames.bits).any(2).sum(1).tolist()
    return {name: rate_of(np.array(counts)) for name, counts in errors.items()}


def rate_of(counts: np.ndarray) -> Interval:
    return block_error_rate(counts.sum(), counts @ counts, len(counts), len(counts) * USERS)


def report_curves(points: list[dict[str, Interval]], path: Path) -> None:
    figure, (axes,) = new_figure(1)
    print(f"| receiver | BLER at {SNRS_DB} dB | SNR for 10 % |\n| --- | --- | --- |")
    for index, name in enumerate(points[0]):
        rates = [point[name] for point in points]
        values, low, high = zip(*rates, strict=True)
        needed = required(SNRS_DB, rates, 0.1)
        cell = "never" if needed is None else "{:.2f} [{:.2f}, {:.2f}]".format(*needed)
        print(f"| {name} | {', '.join(f'{value:.3f}' for value in values)} | {cell} |")
        style = bound_style(0) if name == GENIE else curve_style(index)
        axes.semilogy(SNRS_DB, [value or np.nan for value in values], label=name, **style)
        axes.fill_between(SNRS_DB, low, high, color=style["color"], alpha=0.13, linewidth=0)
    finish(axes, "SNR of one user (dB)", "transport block error rate").set_ylim(1e-3, 1.3)
    axes.set_title("2 users, 4 antennas, an interferer 5 dB above a user")
    axes.legend(loc="center right", fontsize=8)
    save(figure, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--slots", type=int, default=1024, help="of a point; each has two blocks")
    parser.add_argument("--out", type=Path, default=Path("results", "interference"))
    options = parser.parse_args()
    if options.slots < 1:
        parser.error("--slots must be 1 or more")
    options.out.mkdir(parents=True, exist_ok=True)
    tune_memory()
    warnings.filterwarnings("ignore", "slots fail|the channel does not fit")
    points = [error_rates(Case([interferer(5)], snr_db), options.slots) for snr_db in SNRS_DB]
    report_curves(points, options.out / "pusch-interference.png")
    print(f"\n| interference | SNR | {' | '.join(points[0])} |\n{'| --- ' * (2 + len(points[0]))}|")
    for name, case in CASES.items():
        cells = [f"{value:.3f}" for value, _, _ in error_rates(case, options.slots).values()]
        print(f"| {name} | {case.snr_db} dB | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
