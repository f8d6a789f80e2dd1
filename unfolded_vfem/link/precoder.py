"""Between the senders' layers and their antenna ports."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor


class Precoder(NamedTuple):
    """A channel model draws the ports' channels, and a receiver sees the layers'."""

    matrix: Tensor | None  # [ports, layers] in complex128; None if each layer is a port
    # The user, in the order of `powers_db`, that each belongs to.
    layer_owners: Sequence[int]
    port_owners: Sequence[int]

    def to_ports(self, sent: Tensor) -> Tensor:
        """From [B, layers, S, F] to [B, ports, S, F]."""
        if self.matrix is None:
            return sent
        return (self.matrix.to(sent) @ sent.flatten(-2)).unflatten(-1, sent.shape[-2:])

    def layers_channel(self, response: Tensor) -> Tensor:
        """From [B, N, ports, S, F] to [B, N, layers, S, F]."""
        if self.matrix is None:
            return response
        layers = self.matrix.to(response).mT @ response.flatten(-2)
        return layers.unflatten(-1, response.shape[-2:])

    def layers_energies(self, of_ports: Tensor) -> Tensor:
        """Of channels that are independent from port to port."""
        return of_ports if self.matrix is None else of_ports @ self.matrix.abs().square()
