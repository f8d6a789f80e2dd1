"""The manual's examples run, its links lead somewhere, and it lists every setting."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import nbformat
import pytest
import torch
from reference import FIXTURES, ROOT

import unfolded_vfem as vfem
from unfolded_vfem.cli.flags import build_parser
from unfolded_vfem.settings.schema import FIELDS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
NOTEBOOKS = sorted((ROOT / "docs" / "tutorials").glob("*.ipynb"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, vfem_command, tmp_path):
    text, names = page.read_text(), {}
    shutil.copytree(FIXTURES / "run-1", "results")
    for code in re.findall(r"```python\n(.*?)```", text, re.S):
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


def anchors_of(page):
    """The names that GitHub gives the page's headings."""
    prose = re.sub(r"```.*?```", "", page.read_text(), flags=re.S)
    headings = re.findall(r"^#+ (.*)", prose, re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES + NOTEBOOKS, ids=lambda page: page.name)
def test_links_lead_to_a_file_and_a_heading(page):
    for link in re.findall(r"\]\(([\w./#-]+)\)", page.read_text()):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert not anchor or anchor in anchors_of(target), link


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_a_notebook_is_stored_as_one_clean_run_with_its_plots(path):
    cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    outputs = [output for cell in cells for output in cell.outputs]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any(output.output_type == "error" for output in outputs)
    assert not any(output.get("name") == "stderr" for output in outputs)


def test_every_setting_is_documented():
    text = (ROOT / "docs" / "how-to" / "experiments.md").read_text()
    assert [name for name in FIELDS if f"`{name}`" not in text] == []


@pytest.mark.parametrize("example", ["own_model.py", "learned_constellation.py"])
@pytest.mark.slow
def test_an_example_learns_through_our_detector_and_decoder(example, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "examples" / example), run_name="__main__")
    first, *_, last = map(float, re.findall(r"BER (\S+)", capsys.readouterr().out))
    assert last < first / 2


def test_the_recording_of_the_manual_decodes_to_its_text(vfem_command):
    text = (ROOT / "docs" / "how-to" / "recordings.md").read_text()
    exec(re.findall(r"```python\n(.*?)```", text, re.S)[0], {})
    printed = vfem_command(re.findall(r"^vfem (decode pass.*)", text, re.M)[0])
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
