"""`vfem exit`."""

import argparse

from ..settings.experiment_file import read_one_point
from ..simulation.devices import checked_device, using_threads
from ..simulation.exit_chart import measure_exit
from ..simulation.simulator import Simulator
from ..support.files import refuse_existing
from ..viz.plots import plot_exit
from ..viz.style import literal, new_figure, save
from .flags import given_settings


def run(options: argparse.Namespace) -> None:
    if not options.overwrite:
        refuse_existing(options.out)
    settings, stop, *_ = read_one_point(options.experiment, given_settings(options))
    simulator = Simulator(settings, checked_device(options.device))
    with using_threads(options.threads):
        chart = measure_exit(simulator, stop.frames or simulator.default_batch())
    figure, (axes,) = new_figure()
    title = (
        f"{settings.detector}, {settings.channel} channel, Eb/N0 = {simulator.link.ebn0_db:.4g} dB"
    )
    plot_exit(chart, axes).set_title(literal(title), fontsize=10)
    save(figure, options.out, options.overwrite)
    print("iteration  from the detector  from the decoder (bits)")
    for iteration, (decoded, detected) in enumerate(chart.trajectory[2::2], 1):
        print(f"{iteration:9}  {detected:17.3f}  {decoded:16.3f}")
