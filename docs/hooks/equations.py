"""Turns the equations into MathML while the site is built, so it needs no script from the web."""

import html
import re

from latex2mathml.converter import convert

_FENCED = re.compile(r"^```math\n(.*?)^```", re.S | re.M)  # the form that GitHub shows too
_MARKED = re.compile(r'(class="arithmatex">)\\([(\[])(.*?)\\[)\]](?=</(?:span|div)>)', re.S)


def on_page_markdown(markdown: str, **_: object) -> str:
    return _FENCED.sub(r"$$\n\1$$", markdown)


def on_page_content(content: str, **_: object) -> str:
    return _MARKED.sub(_as_mathml, content)


def _as_mathml(match: re.Match[str]) -> str:
    tag, bracket, latex = match.groups()
    mathml = convert(html.unescape(latex), display="block" if bracket == "[" else "inline")
    if "\\" in mathml:
        raise ValueError(f"this equation has an unknown command: {latex}")
    return tag + mathml
