"""Takes back what learning has done."""

import torch
from torch import nn


class Snapshot:
    """The parameters and buffers of a module, as they are now."""

    def __init__(self, module: nn.Module) -> None:
        tensors = *module.parameters(), *module.buffers()
        self.pairs = [(tensor, tensor.detach().clone()) for tensor in tensors]

    def is_current(self) -> bool:
        return all(torch.equal(tensor, kept) for tensor, kept in self.pairs)

    @torch.no_grad()
    def restore(self) -> None:
        for tensor, kept in self.pairs:
            if not torch.equal(tensor, kept):  # writing to a prior would rebuild its tables
                tensor.copy_(kept)
