"""Fills the page of settings and commands from their definitions."""

import argparse
import inspect
from dataclasses import Field, fields, is_dataclass

from unfolded_vfem.cli.flags import build_parser
from unfolded_vfem.settings import groups


def _default(field: Field) -> str:
    values = field.default if isinstance(field.default, tuple) else [field.default]
    return ", ".join(f"`{value}`" for value in values if value is not None)


def settings_text() -> str:
    lines = []
    for group in filter(is_dataclass, vars(groups).values()):
        title, _, notes = inspect.cleandoc(group.__doc__ or "").partition("\n\n")
        lines += [f"### {title.removesuffix('.')}\n", f"{notes}\n"]
        lines += ["| setting | default | meaning |", "| --- | --- | --- |"]
        for field in fields(group):
            meaning = field.metadata["help"].replace("|", r"\|")
            lines.append(f"| `{field.name}` | {_default(field)} | {meaning} |")
        lines.append("")
    return "\n".join(lines)


def _own_flags(parser: argparse.ArgumentParser) -> list[str]:
    actions = parser._actions  # private: argparse has no public list
    own = [each for each in actions if each.dest != "help" and not each.dest.startswith("=")]
    return [f"| `{', '.join(x.option_strings) or x.dest}` | {x.help or ''} |" for x in own]


def commands_text() -> str:
    lines = []
    for name, parser in build_parser().get_default("commands").items():
        if flags := _own_flags(parser):
            lines += [f"### vfem {name}\n", f"`vfem {name}`: {parser.description}.\n"]
            lines += ["| argument | meaning |", "| --- | --- |", *flags, ""]
    return "\n".join(lines)


def on_page_markdown(markdown: str, **_: object) -> str:
    for mark, text in ("<!-- settings -->", settings_text), ("<!-- commands -->", commands_text):
        if mark in markdown:
            markdown = markdown.replace(mark, text())
    return markdown
