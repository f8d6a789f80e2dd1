"""The manual's examples run, its links lead somewhere, and it lists every setting."""

import re
import runpy
import shlex
import shutil
import sys
from pathlib import Path
from types import ModuleType

import nbformat
import pytest
import torch
import yaml
from latex import needs_latex, typeset
from reference import FIXTURES, ROOT

import unfolded_vfem as vfem
from unfolded_vfem.cli.flags import build_parser
from unfolded_vfem.settings.schema import FIELDS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
NOTEBOOKS = sorted((ROOT / "docs" / "tutorials").glob("*.ipynb"))


def python_in(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.S)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_page(page, vfem_command, tmp_path):
    text, names = page.read_text(), {}
    shutil.copytree(FIXTURES / "run-1", "results")
    for code in python_in(page):
        exec(code, names)
    for experiment in re.findall(r"```yaml\n(title.*?)```", text, re.S):
        (tmp_path / "example.yaml").write_text(experiment)
        vfem_command("ber example.yaml --frames 2")
    for line in re.findall(
        r"^(?:vfem (?!train)|python eval/(?=ber))([^>\n]*)", text.replace("\\\n", ""), re.M
    ):
        assert not build_parser().parse_known_args(
            shlex.split(line.replace("ber.py", "ber"), comments=True)
        )[1]


@pytest.mark.parametrize("path", sorted(ROOT.glob("*.md")), ids=lambda path: path.name)
def test_links_from_outside_the_site_lead_to_a_file_and_a_heading(path):
    """`make docs` checks those inside it."""
    for link in re.findall(r"\]\(([\w./#-]+)\)", path.read_text()):
        name, _, anchor = link.partition("#")
        target = ROOT / name if name else path
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", x).replace(" ", "-") for x in headings], link


def test_the_files_that_the_manual_names_exist():
    sources = [*PAGES, ROOT / "CHANGELOG.md", *ROOT.glob("unfolded_vfem/**/*.py")]
    pattern = r"\b(?:docs|eval|examples|tests|train|unfolded_vfem)/[\w/-]+\.(?:py|md|yaml|csv)\b"
    names = {name for path in sources for name in re.findall(pattern, path.read_text())}
    assert names and [name for name in names if not (ROOT / name).exists()] == []


def test_the_version_is_the_same_everywhere():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == vfem.__version__
    assert re.search(r"^## (.*)", (ROOT / "CHANGELOG.md").read_text(), re.M)[1] == vfem.__version__


@pytest.mark.slow
@needs_latex
def test_a_short_program_ends_in_a_figure_and_a_table_that_compiles(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (program,) = python_in(ROOT / "docs" / "start" / "paper.md")
    assert len(program.splitlines()) < 30
    exec(program, {})
    assert (tmp_path / "ber.pdf").stat().st_size
    lines = [line for line in typeset(tmp_path, "table").splitlines() if "[" in line]
    assert len(lines) == 3 and "my canceller" in lines[1] and "n/a" not in "".join(lines)


def test_the_contributors_detector_passes_its_test(monkeypatch):
    part, test = python_in(ROOT / "CONTRIBUTING.md")
    module = ModuleType("unfolded_vfem.detectors.cancelling")
    module.__package__ = "unfolded_vfem.detectors"
    exec(part, vars(module))
    monkeypatch.setitem(sys.modules, module.__name__, module)
    names = {}
    exec(test, names)
    names["test_with_sure_priors_it_is_exact"]()


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_a_notebook_is_stored_as_one_clean_run_with_its_plots(path):
    cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    outputs = [output for cell in cells for output in cell.outputs]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any(output.output_type == "error" for output in outputs)
    assert not any(output.get("name") == "stderr" for output in outputs)


def test_the_reference_has_every_setting():
    text = runpy.run_path(str(ROOT / "docs" / "hooks" / "settings.py"))["settings_text"]()
    assert [name for name in FIELDS if f"| `{name}` |" not in text] == []


@pytest.mark.parametrize("example", ["own_model.py", "learned_constellation.py"])
@pytest.mark.slow
def test_an_example_learns_through_our_detector_and_decoder(example, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "examples" / example), run_name="__main__")
    first, *_, last = map(float, re.findall(r"BER (\S+)", capsys.readouterr().out))
    assert last < first / 2


def test_the_recording_of_the_manual_decodes_to_its_text(vfem_command):
    page = ROOT / "docs" / "how-to" / "recordings.md"
    exec(python_in(page)[0], {})
    printed = vfem_command(re.findall(r"^vfem (decode pass.*)", page.read_text(), re.M)[0])
    assert "warning" not in printed and Path("pass.bin").read_bytes().startswith(
        b"Hello from orbit"
    )


def test_the_example_detector_gives_each_user_the_noise_of_its_own_chip():
    canceller = runpy.run_path(str(ROOT / "examples" / "own_detector.py"))["SoftCanceller"]()
    swapped = torch.tensor([[0.0, 1.0], [1.0, 0.0]])
    received = torch.tensor([[[0.5, -1.0, 2.0], [1.5, 0.25, -0.5]]])
    noise_var = torch.tensor([[[0.2], [0.8]]])
    seen = vfem.Observation(received, swapped, noise_var=noise_var)
    extrinsic = canceller(seen, torch.zeros(1, 2, 3))
    torch.testing.assert_close(extrinsic, (2 * received / noise_var).flip(1))
