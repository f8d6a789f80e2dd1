"""Ops that treat each symbol alone. One function gives both their CPU kernel and its gradient."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .library import define_gradient, define_op, lazy, use_kernel

_launch = lazy("simd.symbolwise:forward")
_launch_backward = lazy("simd.symbolwise:backward")


class SymbolwiseOp:
    """Its tensors are [B or 1, rows, T or 1, group], and its last argument is a text of options.

    Args:
        program: "module:function" of the kernel; see simd/symbolwise.py.
        twin: the same in plain torch, from the inputs to a tuple of outputs.
        empty: from the inputs to uninitialised outputs.
    """

    def __init__(
        self,
        name: str,
        inputs: Sequence[str],
        outputs: int,
        *,
        program: str,
        twin: Callable[..., Any],
        empty: Callable[..., Any],
    ) -> None:
        self.program = program
        self.twin = twin
        self.empty = empty
        self.count = len(inputs)
        tensors = [f"Tensor {each}" for each in inputs]
        gradients = [f"Tensor gradient_{index}" for index in range(outputs)]

        def schema(name: str, arguments: list[str], results: int) -> str:
            returned = ", ".join(["Tensor"] * results)
            return f"{name}({', '.join(arguments)}, str options) -> ({returned})"

        self.op = define_op(
            schema(name, tensors, outputs), lambda *x: _bare(empty(*x)), CPU=self._forward
        )
        self.backward_op = define_op(
            schema(f"{name}_backward", tensors + gradients, len(inputs)),
            lambda *x: _bare(self._empty_gradients(x)),
            CPU=self._backward,
        )
        define_gradient(self.op, self._gradient, twin)

    def _empty_gradients(self, arguments: Sequence[Any]) -> list[Tensor]:
        return [tensor.new_empty(tensor.shape) for tensor in arguments[: self.count]]

    def _forward(self, *arguments: Any) -> Any:
        outputs = self.empty(*arguments)
        _launch(self.program, arguments[-1], arguments[:-1], outputs)
        return _bare(outputs)

    def _backward(self, *arguments: Any) -> Any:
        results = self._empty_gradients(arguments)
        count = self.count
        wanted = [result if result.numel() else None for result in results]
        _launch_backward(
            self.program, arguments[-1], arguments[:count], arguments[count:-1], wanted
        )
        return _bare(results)

    def _gradient(self, inputs: Any, _: Any, *gradients: Tensor) -> Any:
        return _listed(self.backward_op(*inputs[:-1], *gradients, inputs[-1]))

    def __call__(self, *arguments: Any, backend: str) -> tuple[Tensor, ...]:
        if use_kernel(backend, arguments[0]):
            return _listed(self.op(*arguments))
        return self.twin(*arguments)


def as_pairs(values: Tensor) -> Tensor:
    """Complex values, with their two parts as the group."""
    return torch.view_as_real(values.resolve_conj())


def from_pairs(pairs: Tensor) -> Tensor:
    return torch.complex(pairs[..., 0], pairs[..., 1])


def _bare(tensors: Sequence[Tensor]) -> Any:
    return tensors[0] if len(tensors) == 1 else tuple(tensors)


def _listed(result: Any) -> tuple[Tensor, ...]:
    return (result,) if isinstance(result, Tensor) else tuple(result)
