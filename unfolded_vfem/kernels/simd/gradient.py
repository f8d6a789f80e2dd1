"""Reverse-mode differentiation of straight-line kernel code, at compile time."""

from collections.abc import Sequence

from .lanes import Lanes


def pull_back(
    outputs: Sequence[Lanes], gradients: Sequence[Lanes], inputs: Sequence[Lanes]
) -> list[Lanes]:
    """Write the code for the gradients of `inputs`. Loads and `Cell`s count as constants."""
    ends = {vector.serial for vector in inputs}
    made: dict[int, Lanes] = {}
    pending = list(outputs)
    while pending:
        vector = pending.pop()
        if vector.serial not in made and vector.serial not in ends:
            made[vector.serial] = vector
            pending.extend(source for source, _ in vector.rules)
    totals: dict[int, Lanes] = {}

    def add(vector: Lanes, share: Lanes) -> None:
        known = totals.get(vector.serial)
        totals[vector.serial] = vector.kind(share) if known is None else known + share

    for vector, gradient in zip(outputs, gradients, strict=True):
        add(vector, gradient)
    for serial in sorted(made, reverse=True):
        for source, rule in made[serial].rules if serial in totals else ():
            if source.rules or source.serial in ends:
                add(source, rule(totals[serial]))
    return [totals.get(vector.serial, vector.kind(0)) for vector in inputs]
