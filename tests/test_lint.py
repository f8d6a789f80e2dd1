import runpy
from graphlib import TopologicalSorter
from pathlib import Path

import grimp
from reference import ROOT


def test_private_names_are_refused_across_packages_only(tmp_path, monkeypatch):
    offences = runpy.run_path(str(ROOT / ".ci" / "check_private.py"))["offences"]
    monkeypatch.chdir(tmp_path)
    files = {
        "top/a/x.py": "_N = 1\nclass X:\n    def _hidden(self): pass\n",
        "top/a/y.py": "from .x import _N\nthing._hidden()\n",
        "top/b/z.py": "from ..a.x import _N\nthing._hidden()\nrow._replace()\nlib._x  # private: why\n",
    }
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)
    found = [line.split(" is ")[0] for line in offences([Path(name) for name in files])]
    assert found == ["top/b/z.py:1: _N", "top/b/z.py:2: _hidden"]


def test_no_modules_import_each_other_in_a_circle():
    """Also for their annotations alone."""
    graph = grimp.build_graph("unfolded_vfem", cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    imports["unfolded_vfem"] = set()  # it names everything for type checkers
    order = list(TopologicalSorter(imports).static_order())  # it raises for a circle
    assert order.index("unfolded_vfem.nr.dmrs") < order.index("unfolded_vfem.nr.pusch")
