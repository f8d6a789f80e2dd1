"""Tells whether a module may be bypassed by a faster equivalent."""

from collections.abc import Callable

from torch import nn
from torch.nn.modules import module as torch_module


def runs_only(module: nn.Module, forward: Callable[..., object]) -> bool:
    """Whether calling `module` runs `forward` alone: it is not overridden, and there is no hook."""
    if type(module).forward is not forward or "forward" in module.__dict__:
        return False
    hooks = (
        module._forward_hooks,  # private: torch has no public way to ask for hooks
        module._forward_pre_hooks,  # private: likewise
        module._backward_hooks,  # private: likewise
        module._backward_pre_hooks,  # private: likewise
        torch_module._global_forward_hooks,  # private: likewise
        torch_module._global_forward_pre_hooks,  # private: likewise
    )
    return not any(len(each) for each in hooks)
