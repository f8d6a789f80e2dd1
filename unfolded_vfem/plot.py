"""Results on a figure: `from unfolded_vfem.plot import plot_results, read_results`."""

from .io.results_file import read_results
from .viz.plots import plot_results

__all__ = ["plot_results", "read_results"]
