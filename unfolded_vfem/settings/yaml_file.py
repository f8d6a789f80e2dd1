"""YAML whose scalars stay the text that was typed. Tags construct nothing."""

import re
import warnings
from pathlib import Path

import yaml

from ..support.limits import MAX_YAML_BYTES, MAX_YAML_DEPTH, MAX_YAML_NODES
from ..support.text import read_text


def _check_depth(text: str) -> None:
    """From the parser's events, because composing nodes recurses."""
    depth = 0
    for event in yaml.parse(text, yaml.BaseLoader):
        depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(
            event, yaml.CollectionEndEvent
        )
        if depth > MAX_YAML_DEPTH:
            raise ValueError(f"it is nested deeper than the limit of {MAX_YAML_DEPTH}")


def _refuse_decimal_commas(node: yaml.SequenceNode) -> None:
    """In `[2,5, 3]` YAML sees three numbers where the writer meant two."""
    gaps = [
        (right.start_mark.index - left.end_mark.index, f"{left.value},{right.value}")
        for left, right in zip(node.value, node.value[1:], strict=False)
        if isinstance(left, yaml.ScalarNode) and isinstance(right, yaml.ScalarNode)
    ]
    tight = [pair for gap, pair in gaps if gap == 1 and pair.replace(",", "").lstrip("-").isdigit()]
    if (
        node.flow_style
        and tight
        and (any(gap > 1 for gap, _ in gaps) or any(";" in p for _, p in gaps))
    ):
        raise ValueError(
            f"line {node.start_mark.line + 1}: {tight[0]} may be one number or two; in a list "
            "write a decimal point, or a space after every comma"
        )


class _Builder:
    def __init__(self) -> None:
        self.nodes = 0

    def build(self, node: yaml.Node, depth: int = 0) -> object:
        self.nodes += 1
        if self.nodes > MAX_YAML_NODES or depth > MAX_YAML_DEPTH:
            raise ValueError(
                f"it expands to more than {MAX_YAML_NODES} values or {MAX_YAML_DEPTH} levels"
            )
        if isinstance(node, yaml.ScalarNode):
            return node.value
        if isinstance(node, yaml.SequenceNode):
            _refuse_decimal_commas(node)
            return [self.build(item, depth + 1) for item in node.value]
        return self.mapping(node, depth)

    def mapping(self, node: yaml.Node, depth: int) -> dict[str, object]:
        own: dict[str, object] = {}
        for key, value in node.value:
            if not isinstance(key, yaml.ScalarNode) or key.value in own:
                problem = (
                    f"{key.value!r} stands twice"
                    if isinstance(key, yaml.ScalarNode)
                    else "a key must be a name"
                )
                raise ValueError(f"line {key.start_mark.line + 1}: {problem}")
            own[key.value] = self.build(value, depth + 1)
        inherited = own.pop("<<", [])
        for parent in inherited if isinstance(inherited, list) else [inherited]:
            if not isinstance(parent, dict):
                raise ValueError(f"line {node.start_mark.line + 1}: << must name a mapping")
            own = parent | own
        return own


def read_yaml(path: Path) -> dict[str, object]:
    """Nested dicts, lists and strings."""
    typed = read_text(path, MAX_YAML_BYTES)
    text = typed.expandtabs(4)
    tab = re.search(r"(?m)^ *\t[ \t]*[^\s#]", typed)
    advice = ""
    if tab:
        number = typed.count("\n", 0, tab.start()) + 1
        advice = f"line {number} is indented with a tab, which counts as four spaces; use spaces"
    if tab and re.search(r"(?m)^ +[^\s#]", typed):
        warnings.warn(f"{path} mixes tabs and spaces: {advice}", stacklevel=2)
    try:
        _check_depth(text)
        root = yaml.compose(text, yaml.BaseLoader)
        if not isinstance(root, yaml.MappingNode):
            raise ValueError("expected `key: value` lines")
        return _Builder().mapping(root, 0)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else "?"
        cause = f"{error.problem}; {advice}" if advice else error.problem
        raise ValueError(f"{path}, line {line}: not valid YAML: {cause}") from None
    except (yaml.YAMLError, ValueError, OverflowError) as error:
        raise ValueError(f"{path}: {str(error).splitlines()[0]}") from None
