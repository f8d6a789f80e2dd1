"""Shapes of one frame that are valid as they stand, and were likely meant another way."""

import warnings

from torch import Tensor


def warn_of_second_readings(
    received: Tensor, signatures: Tensor | None, noise_var: Tensor | None, channels: int
) -> None:
    """`received` is [1, N, T], and `channels` counts the frames of the signatures or taps."""
    _, chips, times = received.shape
    shape = [] if signatures is None else list(signatures.shape)
    if len(shape) == 3 and shape[0] == chips and shape[2] == times > 1 and times > chips:
        warnings.warn(
            f"signatures {shape} are read as {shape[0]} frames of {times} users. For one frame "
            "whose channel [N, K, T] changes in time, pass signatures[None]",
            stacklevel=3,
        )
    if len(shape) == 2 and shape[1] == times > 2 * chips:
        warnings.warn(
            f"signatures {shape} are read as {times} users. For one user with a gain for each "
            "sample, pass signatures[None, :, None]",
            stacklevel=3,
        )
    frames = 1 if noise_var is None or noise_var.dim() > 1 else noise_var.shape[0]
    if channels == 1 < frames and frames in (chips, times):
        each, index = ("antenna", "None, :, None") if frames == chips else ("time", "None, None, :")
        warnings.warn(
            f"the {frames} values of noise_var are read as {frames} frames with the same samples. "
            f"For one frame with a variance for each {each}, pass noise_var[{index}]",
            stacklevel=3,
        )
