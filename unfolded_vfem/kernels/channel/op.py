"""Runs these kernels. Each takes its arguments, and then the frames that it is to work on."""

from collections.abc import Callable
from functools import partial

from ..library import lazy

_in_threads = lazy("simd.jit:in_threads")
prepared = lazy("simd.jit:Prepared")


def _over_frames(place: str) -> Callable[..., None]:
    kernel = lazy(f"channel.{place}")

    def run(*arguments: object, frames: int, cost: int) -> None:
        """`cost` is the multiplications of one frame."""
        _in_threads(partial(kernel, *arguments), frames, 1, frames * cost)

    return run


complete_prior = _over_frames("cpu_solve:complete_prior")
solve = _over_frames("cpu_solve:solve")
take_turns = _over_frames("cpu_solve:take_turns")
open_frames = _over_frames("cpu_opening:open_frames")
screen = _over_frames("cpu_screen:screen")
write_estimates = _over_frames("cpu_estimates:write_estimates")
refit = _over_frames("cpu_refit:refit")
find_loud_data = _over_frames("cpu_leftovers:find_loud_data")
