"""Users' classes, named in settings."""

import importlib
import importlib.util
import sys
from functools import cache
from pathlib import Path
from types import ModuleType

from torch import nn

# Settings hold text, so a channel or a stage that a Python call hands over waits here under a name.
_HANDED_OBJECTS: dict[str, object] = {}
_HANDED = "__handed_"
_OF_FILE = "_vfem_plugin_"


@cache
def _import(path: str) -> object:
    """What "package.module:name" or "folder/file.py:name" stands for."""
    where, name = _split(path)
    if where.endswith(".py"):
        spec = importlib.util.spec_from_file_location(_OF_FILE + Path(where).stem, where)
        assert spec is not None and spec.loader is not None  # as for any name that ends in .py
        module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
    else:
        if "" not in sys.path:  # a console script does not look in the current folder
            sys.path.append("")
        module = importlib.import_module(where)
    if not hasattr(module, name):
        raise ValueError(f"{where} has no class named {name!r}")
    return getattr(module, name)


def modules_of_files() -> list[ModuleType]:
    """Those that were loaded by their path, and so cannot be imported by their name."""
    return [module for name, module in sys.modules.copy().items() if name.startswith(_OF_FILE)]


def _split(path: str) -> tuple[str, str]:
    where, _, name = path.rpartition(":" if ":" in path else ".")
    return where, name


def import_class(path: str) -> type[nn.Module]:
    """The nn.Module subclass "package.module:Class" or "folder/file.py:Class"."""
    where, name = _split(path)
    found = _import(path)
    if not (isinstance(found, type) and issubclass(found, nn.Module)):
        raise ValueError(f"{where} has no nn.Module class named {name!r}")
    return found


def name_of(handed: object) -> str:
    """A name by which `find` finds this class or instance, in this process."""
    for name, known in _HANDED_OBJECTS.items():
        if known is handed:
            return name
    kind = handed if isinstance(handed, type) else type(handed)
    name = f"{kind.__module__}:{kind.__name__}{_HANDED}{len(_HANDED_OBJECTS)}"
    _HANDED_OBJECTS[name] = handed
    return name


def class_name(name: str) -> str:
    """Of a user's object, without what depends on this process or on the file's folder."""
    return _split(name)[1].partition(_HANDED)[0]


def find(name: str) -> object:
    """What was handed over under this name, or else what it imports."""
    return _HANDED_OBJECTS[name] if name in _HANDED_OBJECTS else _import(name)


def find_channel(name: str) -> object:
    """A user's channel class, or an instance that was handed over."""
    found = find(name)
    if not callable(getattr(found, "draw", None)):
        raise ValueError(f"the channel {class_name(name)} needs a method draw(random, symbols)")
    return found
