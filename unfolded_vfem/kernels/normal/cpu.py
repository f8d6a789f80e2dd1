"""One symbol's normal equations, on vectors."""

from collections.abc import Sequence

from ..simd.lanes import DOUBLE, Lanes, fma

Number = Sequence[Lanes]  # its real part, and perhaps its imaginary one


def _add_product(total: list[Lanes], a: Number, b: Number) -> None:
    """total += conj(a) b, as far as `total` has parts."""
    for x, y in zip(a, b, strict=True):
        total[0] = fma(x, y, total[0])
    if len(total) == 2:
        total[1] = fma(-a[1], b[0], fma(a[0], b[1], total[1]))


def equations(options: str, *inputs: list[Lanes]) -> list[list[Lanes]]:
    response, received, whitening, amplitudes = inputs
    parts, size = map(int, options.split())  # of a symbol, and of a sample
    users = len(amplitudes)
    zero = DOUBLE(0)
    # Column `users` is the received signal.
    sums = {
        (i, j): [zero] * (1 if i == j else parts)
        for i in range(users + 1)
        for j in range(i, users + 1)
    }
    for chip in range(len(received) // size):
        scale = DOUBLE(whitening[chip % len(whitening)])
        row = response[chip * users * size :][: users * size] + received[chip * size :][:size]
        scaled = [scale * x for x in row]
        for (i, j), total in sums.items():
            _add_product(total, scaled[i * size :][:size], scaled[j * size :][:size])
    dims = users * parts
    gains = [*map(DOUBLE, amplitudes), DOUBLE(1)]
    gram = [zero] * dims * dims
    matched = []
    energy = sums.pop((users, users))
    for (i, j), total in sums.items():
        real, *imaginary = (gains[i] * gains[j] * x for x in total)
        if j == users:
            matched += [real, *imaginary]
            continue
        block = {(p, p): real for p in range(parts)}
        block |= {(0, 1): -imaginary[0], (1, 0): imaginary[0]} if imaginary else {}
        for (p, q), value in block.items():
            a = i * parts + p
            b = j * parts + q
            gram[a * dims + b] = gram[b * dims + a] = value
    return [gram, matched, energy]
