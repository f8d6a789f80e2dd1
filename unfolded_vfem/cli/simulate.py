"""`vfem simulate`."""

import argparse

from ..tasks.simulate import simulate_capture
from .flags import given_settings


def run(options: argparse.Namespace) -> None:
    settings = given_settings(options)
    arrays = simulate_capture(
        options.experiment, out=options.out, overwrite=options.overwrite, **settings
    )
    frames = len(arrays["received"])
    noise_var = arrays["noise_var"].mean()
    print(f"{frames} frames with a noise variance of {noise_var:.4g} are in {options.out}")
