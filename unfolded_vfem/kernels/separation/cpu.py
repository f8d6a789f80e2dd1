"""tensor.py for one place, on vectors."""

from ..simd.complex import Column, inner, less, pairs
from ..simd.functions import total
from ..simd.lanes import Lanes, fma, maximum


def _gains(probe: Column, part: Column) -> list[Lanes]:
    return [a.real_inner(b) for a, b in zip(probe, part, strict=True)]


def _taken_out(parts: list[Column], probe: Column, column: int, variance: Lanes) -> list[Column]:
    shrink = 1 / fma(variance, total(_gains(probe, parts[column])), 1)
    own = [x.scaled(shrink) for x in parts[column]]
    return [
        own if index == column else less(part, own, inner(probe, part).scaled(variance))
        for index, part in enumerate(parts)
    ]


def separate(_: str, *inputs: list[Lanes]) -> list[list[Lanes]]:
    received, entries, means = map(pairs, inputs[:3])
    variances, precisions = inputs[3:]
    antennas = range(len(received))
    users = range(len(means))
    count = len(variances)
    others = range(len(users), count)
    weights = [precisions[n % len(precisions)] for n in antennas]
    channels = [entries[j::count] for j in range(count)]
    probes = [[column[n].scaled(weights[n]) for n in antennas] for column in channels]
    residual = received
    for k in users:
        residual = less(residual, channels[k], means[k])
    parts = [*channels, residual]
    for j in others:
        parts = _taken_out(parts, probes[j], j, variances[j])
    noise = parts.pop()
    gains = [_gains(probe, part) for probe, part in zip(probes, parts, strict=True)]
    heard = {j: inner(probes[j], noise) for j in others}
    zero = weights[0].kind(0)
    taken = [total([zero, *(gains[j][n] * variances[j] for j in others)]) for n in antennas]
    resolved = {j: total(gains[j]) * variances[j] for j in others}

    scales = list(variances)
    for k in users:
        scales[k] = variances[k] / maximum(fma(-variances[k], total(gains[k]), 1), variances[k])
        parts = _taken_out(parts, probes[k], k, scales[k])
    spreads = [[x.scaled(scale) for x in part] for part, scale in zip(parts, scales, strict=True)]
    shares = [_gains(probe, spread) for probe, spread in zip(probes, spreads, strict=True)]
    means += [heard[j].scaled(variances[j]) for j in others]
    cleaned = []
    pull = []
    energy = []
    for n in antennas:
        cleaned += [y - r + x for y, r, x in zip(received[n], residual[n], noise[n], strict=True)]
        for mean, spread in zip(means, spreads, strict=True):
            pull += [
                (x - y) * weights[n] for x, y in zip(mean.inner(noise[n]), spread[n], strict=True)
            ]
        doubt = total([share[n] for share in shares]) - taken[n]
        energy.append(fma(noise[n].real_inner(noise[n]), weights[n], doubt))
    powers = [
        fma(heard[j].real_inner(heard[j]), variances[j], resolved[j] - total(shares[j]))
        for j in others
    ]
    freedom = [1 - x for x in taken]
    return [cleaned, pull, [*energy, *freedom, *powers, *resolved.values()]]


def leftover(_: str, *inputs: list[Lanes]) -> list[list[Lanes]]:
    residual, entries, means = map(pairs, inputs[:3])
    variances, precisions = inputs[3:]

    def energy(column: Column) -> Lanes:
        return total(
            [x.real_inner(x) * precisions[n % len(precisions)] for n, x in enumerate(column)]
        )

    channels = [entries[user :: len(means)] for user in range(len(means))]
    for channel, mean in zip(channels, means, strict=True):
        residual = less(residual, channel, mean)
    doubts = [energy(h) * variance for h, variance in zip(channels, variances, strict=True)]
    return [[energy(residual), total(doubts)]]
