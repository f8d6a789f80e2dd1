"""`vfem ber`."""

import argparse
import sys

from ..settings.experiment_file import experiment_path
from ..settings.schema import FIELDS
from ..support.files import shipped
from ..support.memory import tune_memory
from ..support.text import read_text
from ..tasks.ber import Stopped, simulate_ber
from .flags import given_settings
from .summary import print_summary


def run(options: argparse.Namespace) -> int:
    if options.print:
        texts = [read_text(path) for name in options.experiments if (path := experiment_path(name))]
        print("---\n".join(texts) or "\n".join(shipped("eval", ".yaml")) + "\n", end="")
        return 0
    settings = given_settings(options)
    if options.sweep:
        settings["sweep"] = {
            key: values[0] if len(values) == 1 else values for key, *values in options.sweep
        }
    tunes_only = all(
        key in FIELDS and FIELDS[key].metadata["section"] in ("run", "stop") for key in settings
    )
    if options.target_ser:
        settings["ser"] = True
    tune_memory()
    try:
        rows = simulate_ber(
            options.experiments or ("paper" if tunes_only else None),
            out=options.out,
            effort=options.effort,
            device=options.device,
            threads=options.threads,
            processes=options.processes,
            tensorboard=options.tensorboard,
            bler=bool(options.target_bler),
            cost=options.cost,
            **settings,
        )
    except Stopped as stopped:
        print_summary(stopped.rows, options)
        message = f"Stopped. The counts so far are in {options.out}; the same command goes on."
        print(message, file=sys.stderr)
        return 128 + stopped.number
    if rows:  # under torchrun, only rank 0 has any
        print_summary(rows, options)
        print(f"Results and plots are in {options.out}")
    return 0
