"""Users' classes, named in settings."""

import importlib
import importlib.util
import sys
from functools import cache
from pathlib import Path

from torch import nn


@cache
def import_class(path: str) -> type[nn.Module]:
    """The nn.Module subclass "package.module:Class" or "folder/file.py:Class"."""
    where, _, name = path.rpartition(":" if ":" in path else ".")
    if where.endswith(".py"):
        spec = importlib.util.spec_from_file_location(f"_vfem_plugin_{Path(where).stem}", where)
        assert spec is not None and spec.loader is not None  # as for any name that ends in .py
        module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
    else:
        if "" not in sys.path:  # a console script does not look in the current folder
            sys.path.append("")
        module = importlib.import_module(where)
    found = getattr(module, name, None)
    if not (isinstance(found, type) and issubclass(found, nn.Module)):
        raise ValueError(f"{where} has no nn.Module class named {name!r}")
    return found
