"""`vfem simulate`."""

import argparse

from ..io.capture import write_capture
from ..limits import MAX_ELEMENTS
from ..link.link import Link
from ..settings.experiment_file import read_one_point
from .common import experiment_path
from .flags import given_settings


def run(options: argparse.Namespace) -> None:
    settings, stop, _ = read_one_point(experiment_path(options.experiment), given_settings(options))
    link, count = Link(settings), stop.frames or 100
    if count * link.frame_elements > MAX_ELEMENTS:
        raise ValueError(f"{count} frames exceed the limit of {MAX_ELEMENTS} elements in an array")
    write_capture(options.out, link.draw(0, count), settings, options.overwrite)
    print(f"{count} frames at Eb/N0 = {settings.ebn0_db:g} dB are in {options.out}")
