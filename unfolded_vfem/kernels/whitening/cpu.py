"""tensor.py for one time, on vectors."""

from ..simd.complex import inner, less, pairs
from ..simd.functions import exp, log_ratio, total
from ..simd.lanes import Lanes, maximum, minimum


def whitened(_: str, *inputs: list[Lanes]) -> list[list[Lanes]]:
    received, response, others = map(pairs, inputs[:3])
    noise = inputs[3]
    antennas = len(received)
    users = len(response) // antennas
    count = len(others) // antennas
    scales = [1 / variance.sqrt() for variance in noise]
    columns = [
        [x.scaled(scales[n % len(scales)]) for n, x in enumerate(column)]
        for column in (
            *(others[i::count] for i in range(count)),
            received,
            *(response[k::users] for k in range(users)),
        )
    ]
    log_noise = total([log_ratio(variance, 1) for variance in noise]) / len(noise)
    for _index in range(count):
        first, *columns = columns
        size = 1 + total([x.real_inner(x) for x in first])
        shrink = 1 / (size + size.sqrt())
        columns = [less(column, first, inner(first, column).scaled(shrink)) for column in columns]
        log_noise = log_noise + log_ratio(size, 1) / antennas
    deviation = exp(0.5 * minimum(log_noise, 0)) / exp(-0.5 * maximum(log_noise, 0))
    samples, *channels = ([x.scaled(deviation) for x in column] for column in columns)
    return [
        [part for x in samples for part in x],
        [part for row in zip(*channels, strict=True) for x in row for part in x],
        [deviation * deviation],
    ]
