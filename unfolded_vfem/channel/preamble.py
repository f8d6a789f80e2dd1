"""Pilots that are sent before the data."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..kernels.checks import check_tensor
from ..support.limits import MAX_TAPS, MAX_USERS
from ..support.messages import count_within
from .arguments import Numbers
from .layouts import checked_array, why_inseparable, with_pilots
from .model import transmit
from .observation import Observation
from .records import Pilots
from .spreading import Spreading


class Preamble:
    """Known symbols `pilots` [K, P] before the data, on a channel of `taps` that stays the same.

    One tap is block fading.

    Examples:
        >>> import torch, unfolded_vfem as vfem
        >>> preamble = vfem.Preamble(torch.tensor([[1.0, -1.0, 1.0]]))
        >>> received = 0.5 * preamble.place(torch.ones(1, 1, 4))
        >>> vfem.PilotLS().start(preamble.observe(received, noise_var=0.1)).response.flatten()
        tensor([0.5000])
    """

    spreading: Spreading | None = None

    def __init__(self, pilots: Numbers, taps: int = 1) -> None:
        values = checked_array("pilots", pilots, "K, P")
        self.pilots = torch.from_numpy(values.astype(complex if np.iscomplexobj(values) else float))
        self.users, self.length = values.shape
        self.taps = count_within("taps", taps, 1, MAX_TAPS)
        count_within("users times taps", self.users * taps, 1, MAX_USERS)
        copies = [pad(self.pilots, (lag, 0))[:, : self.length] for lag in range(taps)]
        self.columns = torch.stack(copies, 1)  # [K, L, P]: on the samples that no data reaches
        self.ambiguity = why_inseparable(self.columns.numpy())

    def place(self, symbols: Tensor) -> Tensor:
        """The users' data [..., K, T] after their pilots, as [..., K, P + T]."""
        wide = symbols.dtype.to_complex() if self.pilots.is_complex() else symbols.dtype
        pilots = self.pilots.to(symbols.device, wide).expand(*symbols.shape[:-1], -1)
        return torch.cat([pilots, symbols.to(wide)], -1)

    def without_echo(self, samples: Tensor, response: Tensor) -> Tensor:
        """The data's `samples`, less what the last pilots put on them through `response`."""
        if self.taps == 1:
            return samples
        echo = transmit(response, self.pilots.to(response)[None], has_memory=True)[
            ..., self.length :
        ]
        return samples - pad(echo, (0, samples.shape[-1] - echo.shape[-1]))

    def observe(
        self,
        received: Tensor,
        noise_var: Numbers | None = None,
        *,
        channel: Tensor | None = None,
        noise_cov: Tensor | None = None,
    ) -> Observation:
        """As a grid's, for `received` [B, N, P + T + L - 1] and `channel` [B, N, K, L]."""
        check_tensor("received", received)
        if received.dim() not in (2, 3) or received.shape[-1] < self.length + self.taps:
            expected = f"[B, N, {self.length} + T + {self.taps - 1}]"
            raise ValueError(f"received must have shape {expected}, got {list(received.shape)}")
        if self.pilots.is_complex() and not received.is_complex():
            raise TypeError("the pilots are complex, so received must be complex too")
        if noise_var is not None and np.ndim(noise_var) == 3 and np.shape(noise_var)[-1] > 1:
            raise ValueError("with a preamble, noise_var cannot change in time")
        samples = received if received.dim() == 3 else received[None]
        shape = samples.shape[1], self.users, self.taps
        response = samples.new_zeros(1, *shape) if channel is None else channel
        check_tensor("channel", response)
        if response.dim() != 4 or response.shape[1:] != shape:
            raise ValueError(
                f"channel must have shape [B, *{list(shape)}], got {list(response.shape)}"
            )
        seen = Observation(
            samples[..., self.length :],
            signatures=response if self.taps == 1 else None,
            taps=response if self.taps > 1 else None,
            noise_var=noise_var,
            noise_cov=noise_cov,
        )
        seen = seen.replace(received=self.without_echo(seen.received, seen.response))
        pilots = Pilots(self, samples[..., : self.length], knows_channel=channel is not None)
        return with_pilots(seen, pilots)

    def __repr__(self) -> str:
        return f"Preamble(users={self.users}, length={self.length}, taps={self.taps})"
