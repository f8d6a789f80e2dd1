"""Typesets a table with the real LaTeX, and reads it back."""

import shutil
import subprocess

import pytest

needs_latex = pytest.mark.skipif(
    not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="no LaTeX"
)


def typeset(folder, name):
    """The text of a document around the table."""
    document = rf"\documentclass{{article}}\pdfpagewidth=50cm\begin{{document}}\input{{{name}}}"
    (folder / "paper.tex").write_text(document + r"\end{document}")
    latex = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper.tex"]
    done = subprocess.run(latex, cwd=folder, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout
    reading = ["pdftotext", "-layout", "paper.pdf", "-"]
    return subprocess.run(reading, cwd=folder, capture_output=True, text=True, check=True).stdout
