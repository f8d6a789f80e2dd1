"""Keeps `torch.compile` out of code that NumPy tables and the samples' values steer."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import torch

P = ParamSpec("P")
T = TypeVar("T")


def outside_graphs(function: Callable[P, T]) -> Callable[P, T]:
    """Under `torch.compile` it is one graph break, and runs as it would without.

    `torch.compiler.disable` as a decorator would import the compiler, which takes seconds.
    """

    @wraps(function)
    def run(*arguments: P.args, **keywords: P.kwargs) -> T:
        if torch.compiler.is_dynamo_compiling():
            return torch.compiler.disable(function)(*arguments, **keywords)
        return function(*arguments, **keywords)

    return run
