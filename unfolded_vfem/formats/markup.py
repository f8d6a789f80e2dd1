"""Tables in Markdown and LaTeX. Whatever a label holds, it comes out as that text."""

import re
from collections.abc import Sequence

from pylatexenc.latexencode import RULE_DICT, UnicodeToLatexConversionRule, UnicodeToLatexEncoder

Cells = Sequence[Sequence[str]]  # rows, each with its label first

# The default font prints the first two as other signs. The others would join the sign after them,
# or the \\ before them.
_KEPT_APART = {"|": r"\textbar{}", '"': r"\texttt{\char34}", "[": "{[}", "*": "{*}", "`": "{`}"}
_ENCODER = UnicodeToLatexEncoder(
    conversion_rules=[
        UnicodeToLatexConversionRule(RULE_DICT, {ord(x): to for x, to in _KEPT_APART.items()}),
        "defaults",
    ],
    unknown_char_warning=False,
)


def _one_line(text: str) -> str:
    return " ".join(re.sub(r"[\x00-\x1f\x7f]", " ", text).split())


def as_markdown(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|~&$]", r"\\\g<0>", _one_line(text))


def as_latex(text: str) -> str:
    """A script that LaTeX has no commands for, such as Chinese, stays as it is."""
    return re.sub(r"-(?=-)", "-{}", _ENCODER.unicode_to_latex(_one_line(text)))


def markdown_table(header: Sequence[str], body: Cells) -> str:
    """Of cells that are Markdown already."""
    widths = [max(3, *map(len, column)) for column in zip(header, *body, strict=True)]
    rule = ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])]
    lines = []
    for label, *numbers in header, rule, *body:
        padded = [label.ljust(widths[0]), *map(str.rjust, numbers, widths[1:])]
        lines.append(f"| {' | '.join(padded)} |\n")
    return "".join(lines)


def latex_table(header: Cells, body: Cells) -> str:
    """Of cells that are LaTeX already. It needs no package."""
    lines = [r"\begin{tabular}{l" + "r" * (len(header[0]) - 1) + "}", r"\hline"]
    for rows in header, body:
        lines += [" & ".join(row) + r" \\" for row in rows]
        lines.append(r"\hline")
    return "\n".join([*lines, r"\end{tabular}", ""])
