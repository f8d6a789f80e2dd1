"""Tells whether a user's code would notice if a module were bypassed by a faster equivalent."""

from collections.abc import Callable

from torch import nn
from torch.nn.modules import module as torch_module

_OUR_PACKAGES = "torch.", "unfolded_vfem."


def is_users(kind: type) -> bool:
    return not kind.__module__.startswith(_OUR_PACKAGES)


def _has_hooks(module: nn.Module) -> bool:
    hooks = (
        module._forward_hooks,  # private: torch has no public way to ask for hooks
        module._forward_pre_hooks,  # private: likewise
        module._backward_hooks,  # private: likewise
        module._backward_pre_hooks,  # private: likewise
        torch_module._global_forward_hooks,  # private: likewise
        torch_module._global_forward_pre_hooks,  # private: likewise
    )
    return "forward" in module.__dict__ or any(len(each) for each in hooks)


def runs_only(module: nn.Module, forward: Callable[..., object]) -> bool:
    """Whether calling `module` runs `forward` alone: it is not overridden, and there is no hook."""
    return type(module).forward is forward and not _has_hooks(module)


def is_watched(module: nn.Module) -> bool:
    """Whether it, or any module inside it, is of a user's class or has a hook."""
    return any(is_users(type(inner)) or _has_hooks(inner) for inner in module.modules())
