"""The values that a receiver can learn for `ChannelEM`."""

import math
from dataclasses import replace

from ...parts.learnable import WIDEST_FACTOR, Learnable, factor
from .eigenbasis import DECADES

# Logarithms of factors on the prior's eigenvalues, at each decade in time and in frequency.
PRIOR_PROFILE = Learnable(
    "prior_profile",
    -2 * math.log(WIDEST_FACTOR),
    2 * math.log(WIDEST_FACTOR),
    start=0,
    shape=(2 * DECADES,),
    group="prior",
    used_by="start",
    slope=2,
)
PRIOR_WEIGHT = factor("prior_weight", "prior", used_by="start")
ERROR_WEIGHT = factor("error_weight", "channel", used_by="for_detection")
MESSAGE_WEIGHT = factor("message_weight", "channel", used_by="bit_beliefs")
DECODED_WEIGHT = factor("decoded_weight", "channel", used_by="bit_beliefs")
DATA_WEIGHT = factor("data_weight", "channel")
VARIANCE_WEIGHT = factor("variance_weight", "channel")


def _of_disturbances(name: str, used_by: str = "forward") -> Learnable:
    """Apart from "all", whose stored weights and optimiser states have no place for it."""
    return replace(factor(name, "disturbance", used_by=used_by), in_all=False)


PILOT_THRESHOLD = _of_disturbances("pilot_threshold", "start")
PILOT_TOLL = _of_disturbances("pilot_toll", "start")
INTERFERER_THRESHOLD = _of_disturbances("interferer_threshold")
SPOILED_TOLL = _of_disturbances("spoiled_toll")
CELL_WEIGHT = _of_disturbances("cell_weight")
INTERFERENCE_WEIGHT = _of_disturbances("interference_weight", "for_detection")
