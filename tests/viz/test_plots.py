from pathlib import Path

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from reference import FIXTURES, settings_of
from scipy.integrate import quad
from scipy.stats import norm

from unfolded_vfem.plot import plot_results, read_results
from unfolded_vfem.simulation.diagnostics import mutual_information
from unfolded_vfem.simulation.exit_chart import measure_exit
from unfolded_vfem.simulation.simulator import Simulator

RUN = FIXTURES / "run-1"


@pytest.mark.parametrize(
    ("kind", "column"),
    [
        ("ber", "ber"),
        ("fer", "fer"),
        ("iterations", "ber"),
        ("free-energy", "free_energy"),
        ("estimation", "channel_error"),
    ],
)
def test_draws_the_saved_numbers_on_the_callers_axes(kind, column):
    rows, axes = (
        [row for row in read_results(RUN) if row.curve == "EP with EM"],
        Figure().subplots(),
    )
    assert plot_results(rows, axes, kind, at=2) is axes
    chosen = [row for row in rows if (row.iteration == 2 if kind in ("ber", "fer") else row.x == 2)]
    assert list(axes.lines[0].get_ydata()) == [getattr(row, column) for row in chosen]


def test_a_clean_point_is_an_upper_bound_and_curves_differ_in_greyscale():
    rows = [row._replace(style="last") for row in read_results(RUN)]
    axes = plot_results([*rows, rows[-1]._replace(x=9.0, ber=0.0, ber_low=0.0, ber_high=1e-5)])
    assert np.isnan(axes.lines[-1].get_ydata()[-1])
    assert axes.collections[-2].get_offsets().tolist()[-1] == [9, 1e-5]
    assert (
        len({line.get_marker() for line in axes.lines})
        == len({line.get_linestyle() for line in axes.lines})
        == 3
    )


def test_overlay_keeps_labels_as_text(vfem_command):
    Path("other.csv").write_text(
        (RUN / "results.csv").read_text().replace("EP with EM", r"_$\broken{$ [/b] <&>")
    )
    line = ["plot", str(RUN), "other.csv", "--out", "p.svg", "--title", "$x^"]
    assert r"_$\broken{$ [/b] <&>" in vfem_command(line)
    assert r"_$\broken{$ [/b] &lt;&amp;&gt;" in Path("p.svg").read_text()
    assert "--overwrite" in vfem_command(line, 1)


def capacity(variance):
    return 1 - quad(
        lambda x: norm.pdf(x, variance / 2, variance**0.5) * np.logaddexp(0, -x), -50, 80
    )[0] / np.log(2)


def test_mutual_information_is_that_of_the_channel_even_if_llrs_are_misscaled():
    bits = torch.randint(2, (200_000,))
    llr = 2.0 * (1 - 2 * bits) + 2 * torch.randn(200_000)
    assert mutual_information(7 * llr, bits) == pytest.approx(capacity(4), abs=0.01)


def test_exit_chart_ends_at_the_single_user_channel_and_encloses_the_trajectory(vfem_command):
    simulator = Simulator(settings_of({"ebn0_db": 4, "info_bits": 1024}))
    chart = measure_exit(simulator, 8)
    assert chart.detector[-1][1] == pytest.approx(
        capacity(4 / simulator.link.noise_var(4)), abs=0.015
    )
    assert np.trapezoid(*np.transpose(chart.decoder)) == pytest.approx(
        0.5, abs=0.03
    )  # the area is 1 - rate
    for given, detected in chart.trajectory[1::2]:
        assert detected == pytest.approx(np.interp(given, *np.transpose(chart.detector)), abs=0.03)
    assert (
        "from the decoder" in vfem_command("exit --detector ep --frames 4 --out e.pdf")
        and Path("e.pdf").exists()
    )
