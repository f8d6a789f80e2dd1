"""Refuses the use of a `_private` name outside the package that defines it.

A line that needs one of a library's, for want of a public way, says so with `# private: why`.
"""

import ast
import sys
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

NAMED_TUPLE = {"_asdict", "_field_defaults", "_fields", "_make", "_replace"}


def is_private(name: str) -> bool:
    return name.startswith("_") and not name.endswith("__") and name not in NAMED_TUPLE


def package_of(path: Path) -> tuple[str, ...]:
    return path.parent.parts[:2]


def is_own(node: ast.Attribute) -> bool:
    return isinstance(node.value, ast.Name) and node.value.id in ("self", "cls")


def definitions(tree: ast.AST) -> Iterator[str]:
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and is_own(node):
            yield node.attr


def uses(tree: ast.AST, path: Path, defined: set[str]) -> Iterator[tuple[int, str]]:
    """(line, name) of what the file takes from other packages."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and node.attr not in defined:
            yield node.end_lineno or node.lineno, node.attr
        elif isinstance(node, ast.ImportFrom):
            parts = (node.module or "").split(".")
            source = path.parents[node.level - 1].joinpath(*parts) if node.level else Path(*parts)
            if package_of(source / "_" if source.is_dir() else source) != package_of(path):
                yield from ((node.lineno, name) for name in parts + [a.name for a in node.names])


def offences(paths: list[Path]) -> Iterator[str]:
    trees = {path: ast.parse(path.read_text()) for path in paths}
    defined = defaultdict(set)
    for path, tree in trees.items():
        defined[package_of(path)].update(definitions(tree))
    for path, tree in trees.items():
        lines = path.read_text().splitlines()
        for line, name in uses(tree, path, defined[package_of(path)]):
            if is_private(name) and "# private: " not in lines[line - 1]:
                yield f"{path}:{line}: {name} is private to another package"


if __name__ == "__main__":
    found = list(offences([path for root in sys.argv[1:] for path in Path(root).rglob("*.py")]))
    sys.exit("\n".join(found) or None)
