"""Interleavers."""

import torch
from torch import Tensor, nn

from ..channel.arguments import Numbers
from ..kernels.checks import check_tensor
from ..kernels.elementwise.op import permute
from ..kernels.library import has_values
from ..support.limits import MAX_ELEMENTS, MAX_USERS
from ..support.messages import count_within


def check_permutation(order: Tensor) -> None:
    length = order.shape[-1]
    expected = torch.arange(length, device=order.device)
    ordered = order.sort().values
    if (ordered == expected).all():
        return
    if (ordered == expected + 1).all():
        raise ValueError(f"the permutation counts from 1 to {length}; subtract 1")
    row = order.reshape(-1, length)[(ordered != expected).reshape(-1, length).any(-1)][0]
    missing = expected[~torch.isin(expected, row)][0].item()
    raise ValueError(f"not a permutation of 0 to {length - 1}: {missing} is missing")


class Interleaver(nn.Module):
    """Sends coded bit `permutation[..., i]` in place i.

    `permutation` counts from zero, and is [n] for all users, [K, n], or [B, K, n].

    Examples:
        >>> import torch, unfolded_vfem as vfem
        >>> vfem.Interleaver([2, 0, 1])(torch.tensor([10, 11, 12]))
        tensor([12, 10, 11])
    """

    permutation: Tensor

    def __init__(self, permutation: Numbers) -> None:
        super().__init__()
        order = torch.as_tensor(permutation)
        if order.is_floating_point() or order.is_complex() or order.dtype == torch.bool:
            raise TypeError(f"a permutation must hold integers, got {order.dtype}")
        if not 1 <= order.dim() <= 3 or 0 in order.shape:
            raise ValueError(f"a permutation is [n], [K, n] or [B, K, n], got {list(order.shape)}")
        if has_values(order):
            check_permutation(order.long())
        self.register_buffer("permutation", order.to(torch.int32, copy=True))

    @classmethod
    def random(
        cls, length: int, users: int = 1, generator: torch.Generator | None = None
    ) -> "Interleaver":
        """An independent, uniformly random permutation for each user."""
        users = count_within("users", users, 1, MAX_USERS)
        length = count_within("length", length, 1, MAX_ELEMENTS // users)
        device = None if generator is None else generator.device
        orders = [torch.randperm(length, generator=generator, device=device) for _ in range(users)]
        return cls(torch.stack(orders) if users > 1 else orders[0])

    @classmethod
    def trusted(cls, order: Tensor) -> "Interleaver":
        """From int32 permutations, without a check or a copy."""
        interleaver = cls.__new__(cls)
        nn.Module.__init__(interleaver)
        interleaver.register_buffer("permutation", order)
        return interleaver

    def order_for(self, shape: tuple[int, ...], device: torch.device) -> Tensor:
        """The permutation without leading axes of one, checked to end `shape`."""
        order = self.permutation
        while order.dim() > 1 and order.shape[0] == 1:
            order = order[0]
        if order.dim() == 3 and len(shape) >= 3 and order.shape[1] == 1:
            order = order.expand(-1, shape[-2], -1)
        if tuple(order.shape) != shape[-order.dim() :]:
            expected = list(self.permutation.shape)
            raise ValueError(f"the interleaver has shape {expected}, the bits {list(shape)}")
        return order.to(device)

    def forward(self, values: Tensor) -> Tensor:
        """From the code's order to the channel's, along the last axis."""
        check_tensor("values", values)
        return permute(values, self.order_for(tuple(values.shape), values.device), inverse=False)

    def inverse(self, values: Tensor) -> Tensor:
        """From the channel's order back to the code's."""
        check_tensor("values", values)
        return permute(values, self.order_for(tuple(values.shape), values.device), inverse=True)
