"""What all our stand-ins for Sionna's blocks share."""

import torch
from torch import Tensor, nn

from ..channel.arguments import Numbers
from ..support.messages import one_of

_REAL_TYPES = {"single": torch.float32, "double": torch.float64}


class Block(nn.Module):
    def __init__(self, precision: str | None, device: str | None) -> None:
        super().__init__()
        self.precision = precision and one_of("precision", precision, _REAL_TYPES)
        self.device = device

    def as_tensor(self, values: Numbers) -> Tensor:
        """Real or complex, as the values are."""
        if not isinstance(values, Tensor):
            values = torch.as_tensor(values, device=self.device)
        elif self.precision is None and (values.is_floating_point() or values.is_complex()):
            return values
        real = _REAL_TYPES[self.precision or "single"]
        return values.to(real.to_complex() if values.is_complex() else real)
