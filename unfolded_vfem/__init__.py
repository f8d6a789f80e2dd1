"""Exact, differentiable and fast turbo receivers from variational free-energy minimisation."""

from importlib import import_module as _import_module
from importlib.util import find_spec as _find_spec
from typing import TYPE_CHECKING

__version__ = "0.1.0"

if TYPE_CHECKING:
    from ._api import *  # noqa: F403
else:

    def __getattr__(name: str) -> object:
        # Importing torch takes seconds, and `vfem --help` should not wait for it.
        if name == "__all__" or not (name.startswith("_") or _find_spec(f"{__name__}.{name}")):
            api = _import_module("._api", __name__)
            globals().update({key: getattr(api, key) for key in ("__all__", *api.__all__)})
        if name not in globals():
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return [*__getattr__("__all__"), "__version__"]
