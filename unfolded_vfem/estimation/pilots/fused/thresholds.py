"""Gathers the thresholds that the kernels share with their twins."""

from functools import cache

from ....kernels.channel import op
from ....kernels.channel.thresholds import Thresholds
from .. import misfit, narrowing, near_far
from ..disturbances import discovery, signs
from ..offsets import acquisition


@cache
def thresholds() -> object:
    """`Thresholds`, which are looked through only once."""
    owners = acquisition, discovery, signs, misfit, near_far, narrowing
    return op.prepared(Thresholds._make(owner.THRESHOLDS for owner in owners))
