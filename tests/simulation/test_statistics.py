"""The 95 % intervals must cover at least 93 % of the time, under the stop rule."""

import numpy as np
import pytest
import torch
from reference import settings_of

from unfolded_vfem.simulation.simulator import Simulator
from unfolded_vfem.simulation.statistics import (
    bit_error_rate,
    block_error_rate,
    frame_error_rate,
    gain,
    required,
)

RULES = [(5, 64), (10, 4096), (30, 4096), (200, 4096), (10**9, 16)]  # frame errors, cap on frames


def measure(errors, stop_at, batch=16):
    failed = np.cumsum(errors > 0)[batch - 1 :: batch]
    errors = (
        errors[: batch * (np.argmax(failed >= stop_at) + 1)] if failed[-1] >= stop_at else errors
    )
    frames, failures = len(errors), (errors > 0).sum()
    sums = errors.sum(), (errors**2).sum(), failures, errors.max()
    return bit_error_rate(*map(float, sums), frames, 512 * frames, 128), frame_error_rate(
        failures, frames
    )


def assert_covers(population):
    random, truth = np.random.default_rng(0), (population.mean() / 512, (population > 0).mean())
    for stop_at, cap in RULES:
        runs = [measure(random.choice(population, cap), stop_at) for _ in range(1000)]
        coverage = np.mean(
            [[i.low <= true <= i.high for i, true in zip(run, truth)] for run in runs], 0
        )
        print(f"stop at {stop_at}, cap {cap}: BER and FER covered {coverage}")
        assert (coverage >= 0.93).all()


@pytest.mark.parametrize("fer", [1e-3, 0.05, 0.5, 1.0])
@pytest.mark.parametrize("shape", ["single", "geometric", "rare bursts"])
def test_intervals_cover_clustered_errors(fer, shape):
    random = np.random.default_rng(1)
    sizes = random.geometric({"single": 1.0}.get(shape, 0.25), 200_000)
    if shape == "rare bursts":
        sizes = np.where(
            random.random(len(sizes)) < 0.03, random.integers(30, 90, len(sizes)), sizes
        )
    assert_covers(sizes * (random.random(len(sizes)) < fer))


@pytest.mark.parametrize(
    "raw", [{"ebn0_db": 3}, {"ebn0_db": 4}, {"ebn0_db": 4.5, "detector": "ddf-aided"}]
)
def test_intervals_cover_a_real_receivers_errors(raw):
    simulator = Simulator(settings_of(raw))
    frames = simulator.link.frames_at(0, 2000)
    with torch.no_grad():
        info = simulator.receiver(frames.observation, frames.interleaver, free_energy=False).info[
            -1
        ]
    assert_covers(((info < 0) != frames.bits).sum((1, 2)).numpy())


def test_with_many_errors_intervals_are_near_the_normal_ones():
    errors = np.random.default_rng(0).geometric(0.25, 4096) * (np.arange(4096) % 4 == 0)
    for interval, rates in zip(measure(errors, 10**9), (errors / 512, errors > 0)):
        assert interval.high - interval.low == pytest.approx(2 * 1.96 * rates.std() / 64, rel=0.1)
    clean = bit_error_rate(0, 0, 0, 0, 1000, 512_000, 128)
    assert clean.value == clean.low == 0 and clean.high == pytest.approx(
        -np.log(0.025) * 32 / 512_000
    )


def test_required_ebn0_and_gain_cover_the_truth():
    random, xs = np.random.default_rng(0), np.arange(5.0)

    def needed(shift):
        chances = 10 ** (-(xs - shift) / 2 - 0.5)  # reaches 2e-2 at 2.398 + shift
        runs = [
            measure(random.geometric(0.25, 4096) * (random.random(4096) < p), 30) for p in chances
        ]
        return required(xs, [fer for _, fer in runs], 2e-2), required(
            xs, [ber for ber, _ in runs], 2e-2 * 4 / 512
        )

    hits = []
    for _ in range(200):
        for worse, better in zip(needed(0.5), needed(0)):
            lead = gain(worse, better)
            hits.append(
                [
                    better.low <= 2.398 <= better.high,
                    lead.low <= 0.5 <= lead.high,
                    lead.high - lead.low < 2.5,
                ]
            )
    assert (np.mean(hits, 0) >= 0.93).all()
    assert required([1, 2], [frame_error_rate(50, 100), frame_error_rate(0, 100)], 0.1) is None


@pytest.mark.parametrize("together", [0.0, 0.5, 1.0])
@pytest.mark.parametrize("rate", [0.005, 0.1])
def test_block_intervals_cover_when_a_frames_blocks_fail_together(together, rate):
    random = np.random.default_rng(0)
    own, shared = random.random((500, 400, 4)) < rate, random.random((500, 400, 1)) < rate
    counts = np.where(random.random((500, 400, 1)) < together, shared, own).sum(2)
    found = [block_error_rate(n.sum(), (n * n).sum(), 400, 1600) for n in counts]
    assert np.mean([each.low <= rate <= each.high for each in found]) > 0.93
