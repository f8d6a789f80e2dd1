"""Every public name has an example that a reader can paste, and all docstrings' examples run."""

import doctest
from importlib import import_module

import pytest
from reference import ROOT

PUBLIC_MODULES = ["", ".plot", ".sionna.fec", ".sionna.mimo", ".sionna.nr", ".sionna.ofdm"]
PUBLIC = [
    f"unfolded_vfem{module}.{name}"
    for module in PUBLIC_MODULES
    for name in import_module(f"unfolded_vfem{module}").__all__
]
WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in sorted(ROOT.glob("unfolded_vfem/**/*.py"))
    if ">>>" in path.read_text()
]


@pytest.mark.parametrize("path", PUBLIC)
def test_a_public_name_has_an_example(path):
    module, name = path.rsplit(".", 1)
    value = getattr(import_module(module), name)
    _, _, section = value.__doc__.partition("Examples:\n")
    examples = doctest.DocTestParser().get_examples(section)
    assert any(name in each.source for each in examples) and any(each.want for each in examples)
    assert value.__module__ in WITH_EXAMPLES


def test_the_reference_has_every_public_name():
    pages = "".join(page.read_text() for page in ROOT.glob("docs/reference/api/*.md"))
    assert [path for path in PUBLIC if f"::: {path}\n" not in pages] == []


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_examples_of(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tests = [each for each in doctest.DocTestFinder().find(import_module(name)) if each.examples]
    assert tests
    for test in tests:
        if "sionna" in test.docstring:
            pytest.importorskip("sionna")
        if "Examples:" in test.docstring:  # those of the reference bring their own imports
            test.globs.clear()
        assert not doctest.DocTestRunner().run(test).failed
