"""Registration of the `vfem::` ops, and the choice between an op and its tensor twin.

A kernel gives values and first derivatives. Whatever else torch may ask for (forward mode,
`torch.func`, higher derivatives) is answered by the twin, which is plain torch.
"""

from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import FakeTensor  # private: it has no public home
from torch.autograd import forward_ad

from ..support.messages import one_of
from .availability import cpu_kernels_work

# `torch.library.custom_op` imports torch._dynamo at its first call, which costs seconds.
_LIBRARY = torch.library.Library("vfem", "FRAGMENT")
_PLAIN = Tensor, torch.nn.Parameter


def lazy(target: str) -> Callable[..., Any]:
    """The function "module:name" of this package, imported when it is first called."""
    module, name = target.split(":")
    found: list[Callable[..., Any]] = []

    def run(*args: Any, **keywords: Any) -> Any:
        if not found:
            found.append(getattr(import_module(f"{__package__}.{module}"), name))
        return found[0](*args, **keywords)

    return run


def _in_forward_mode() -> bool:
    return forward_ad._current_level >= 0  # private: there is no public way to ask


def _in_func_transform() -> bool:
    return torch._C._are_functorch_transforms_active()  # private: likewise


def is_transformed() -> bool:
    """Whether forward-mode differentiation or a `torch.func` transform is under way."""
    return _in_forward_mode() or _in_func_transform()


def _refusing_tangents(name: str, kernel: Callable[..., Any]) -> Callable[..., Any]:
    def run(*args: Any) -> Any:
        if _in_forward_mode():  # torch would return a zero tangent without a word
            raise RuntimeError(f"the kernel vfem::{name} has no forward mode; its tensor twin has")
        return kernel(*args)

    return run


def define_op(schema: str, fake: Callable[..., Any], **kernels: Callable[..., Any]) -> Any:
    """Define an op from its schema, its shapes, and a kernel for each dispatch key."""
    name = schema.split("(")[0]
    _LIBRARY.define(schema, tags=(torch.Tag.pt2_compliant_tag,))
    for key, function in kernels.items():
        _LIBRARY.impl(name, _refusing_tangents(name, function), key)
    torch.library.register_fake(f"vfem::{name}", fake, lib=_LIBRARY)
    return getattr(torch.ops.vfem, name).default


def twin_gradients(
    twin: Callable[..., Any], inputs: Sequence[Any], gradients: Sequence[Tensor]
) -> list[Tensor | None]:
    """The gradient of each input through `twin`, itself differentiable."""
    places = [i for i, x in enumerate(inputs) if isinstance(x, Tensor) and x.is_floating_point()]

    def of_floats(*floats: Tensor) -> tuple[Tensor, ...]:
        given = dict(zip(places, floats, strict=True))
        outputs = twin(*[given.get(i, x) for i, x in enumerate(inputs)])
        return (outputs,) if isinstance(outputs, Tensor) else tuple(outputs)

    pull_back = torch.func.vjp(of_floats, *[inputs[i] for i in places])[1]
    found = dict(zip(places, pull_back(tuple(gradients)), strict=True))
    return [found.get(i) for i in range(len(inputs))]


def needs_twin_gradient() -> bool:
    """In a backward pass: whether its result will be differentiated or transformed again."""
    return torch.is_grad_enabled() or is_transformed()


def define_gradient(
    op: Any, backward: Callable[..., Any], twin: Callable[..., Any], *, keep_outputs: bool = False
) -> None:
    """Register `backward(inputs, outputs, *output_gradients)` as the gradient of `op`.

    The op's tensors come before its other arguments, and `twin` takes the same.
    """

    def setup(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        tensors = [x for x in inputs if isinstance(x, Tensor)]
        ctx.options = inputs[len(tensors) :]
        ctx.tensors = len(tensors)
        ctx.save_for_backward(*tensors, *(output if keep_outputs else ()))

    def run(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors
        inputs = (*saved[: ctx.tensors], *ctx.options)
        if needs_twin_gradient():
            return tuple(twin_gradients(twin, inputs, gradients))
        results = backward(inputs, saved[ctx.tensors :], *gradients)
        return (*results, *[None] * (len(inputs) - len(results)))

    torch.library.register_autograd(op, run, setup_context=setup, lib=_LIBRARY)


def has_values(tensor: Tensor) -> bool:
    """False while tracing or transforming, when a tensor's values must not steer the code."""
    if torch.compiler.is_compiling() or isinstance(tensor, FakeTensor) or tensor.is_meta:
        return False
    return not (_in_func_transform() or torch.jit.is_tracing())


def is_free_to_read(tensor: Tensor) -> bool:
    """Whether its values may steer the code without a wait. If not, work for all frames is best."""
    return tensor.is_cpu and has_values(tensor)


def is_slow_to_read(tensor: Tensor) -> bool:
    """Whether it has values on a GPU, so that several decisions should share one wait."""
    return not tensor.is_cpu and has_values(tensor)


def is_surely_none(flags: Tensor) -> bool:
    """Whether work for the flagged frames may be skipped. Asking waits for the device."""
    return has_values(flags) and not flags.any()


def is_plainly_none(flags: Tensor) -> bool:
    """The same where it needs no wait. On a GPU, a little work is quicker than to ask."""
    return is_free_to_read(flags) and not flags.any()


def flagged_frames(flags: Tensor) -> Tensor:
    """The indices of `flags` [B] that are True, or all of them while they have no values."""
    if has_values(flags):
        return flags.nonzero()[:, 0]
    return torch.arange(flags.shape[0], device=flags.device)


def needs_gradient(*tensors: Tensor) -> bool:
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


BACKENDS = ("auto", "tensor", "cpu")
_OLD_BACKENDS = {"numba": "cpu"}


def backend_name(backend: str) -> str:
    """Today's spelling of a back end."""
    return _OLD_BACKENDS.get(backend, backend)


def checked_backend(backend: str, choices: Sequence[str] = BACKENDS) -> str:
    """`backend` as it is spelt, because stored counts are keyed by that spelling."""
    one_of("backend", backend_name(str(backend)), choices)
    return backend


def has_kernels(backend: str, device: torch.device) -> bool:
    """Whether `backend` means the CPU kernels on this device."""
    return backend != "tensor" and device.type == "cpu" and cpu_kernels_work()


def use_kernel(backend: str, tensor: Tensor) -> bool:
    """Whether `backend` means the CPU kernel for this tensor, rather than the twin."""
    if not tensor.is_cpu and backend_name(backend) == "cpu":
        raise ValueError(f"backend {backend!r} needs CPU tensors, got {tensor.device}")
    return backend != "tensor" and tensor.is_cpu and not is_transformed() and cpu_kernels_work()


def runs_untaped(backend: str, *tensors: Tensor) -> bool:
    """Whether a kernel may run that is no op: nothing traces it, and no gradient passes it."""
    if not (use_kernel(backend, tensors[0]) and has_values(tensors[0])) or needs_gradient(*tensors):
        return False
    is_watched = torch._C._len_torch_dispatch_stack()  # private: there is no public way to ask
    return not is_watched and all(type(tensor) in _PLAIN for tensor in tensors)
