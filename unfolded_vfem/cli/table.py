"""`vfem table`."""

import argparse

from ..simulation.measures import RATES
from ..support.files import refuse_existing
from ..viz.tables import check_ending, required_snr
from .selection import chosen_rows


def run(options: argparse.Namespace) -> None:
    for path in options.out or ():
        check_ending(path)
        if not options.overwrite:
            refuse_existing(path)
    targets = {metric: getattr(options, f"target_{metric}") for metric in RATES}
    rows = chosen_rows(options.results, options.curves)
    table = required_snr(rows, **targets, baseline=options.baseline)
    for path in options.out or ():
        table.save(path)
    print(table, end="")
