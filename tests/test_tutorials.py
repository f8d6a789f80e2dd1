"""The notebooks run in a Jupyter kernel, which talks over local sockets."""

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from jupyter_core.utils import run_sync
from nbclient import NotebookClient
from reference import ROOT


@pytest.fixture(scope="module")
def kernel(tmp_path_factory):
    """One for all notebooks, since imports take most of their time."""
    folder = tmp_path_factory.mktemp("kernel")
    manager = AsyncKernelManager(transport="ipc", ip=str(folder / "socket"))
    run_sync(manager.start_kernel)(cwd=folder)
    yield manager
    run_sync(manager.shutdown_kernel)(now=True)


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("docs/tutorials/*.ipynb")), ids=lambda p: p.stem)
def test_tutorial(path, kernel):
    notebook = nbformat.read(path, 4)
    if "sionna" in path.read_text():
        pytest.importorskip("sionna")
    notebook.cells.insert(0, nbformat.v4.new_code_cell("%reset -f"))
    NotebookClient(notebook, km=kernel, timeout=300).execute()
    shown = [out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", [])]
    if "simulate_ber" in path.read_text():
        assert any("points" in data.get("text/plain", "") for data in shown)  # the progress
    if "plot_results" in path.read_text():
        assert any("image/png" in data for data in shown)
