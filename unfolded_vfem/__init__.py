"""Exact, differentiable and fast turbo receivers from variational free-energy minimisation.

The names that this package, `plot` and the four modules of `sionna` export are public. Everything
else may change.
"""

import ast as _ast
from importlib import import_module as _import_module
from pathlib import Path as _Path
from typing import TYPE_CHECKING

__version__ = "0.3.0"

if TYPE_CHECKING:
    from ._api import *  # noqa: F403
else:
    # Each name is imported at its first use: `vfem --help` should not wait for torch, nor a decoder
    # for Lightning.
    _LISTING = _ast.parse(_Path(__file__).with_name("_api.py").read_bytes())
    _IMPORTS = [line for line in _LISTING.body if isinstance(line, _ast.ImportFrom)]
    _HOME = {each.name: line.module for line in _IMPORTS for each in line.names}
    __all__ = sorted(_HOME)

    def __getattr__(name: str) -> object:
        if name == "plot":
            return _import_module(".plot", __name__)
        if name not in _HOME:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(_import_module(f".{_HOME[name]}", __name__), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
