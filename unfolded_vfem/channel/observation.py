"""What a receiver sees."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..kernels.checks import check_tensor
from ..kernels.library import has_values
from ..kernels.precision import widened
from ..support.limits import MAX_CHIPS, MAX_TAPS, MAX_USERS
from ..support.messages import one_of
from .doubts import warn_of_second_readings
from .noise import by_sample, checked_sample_noise, split_covariance, whitening_matrix

_DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)
_PER_FRAME = (
    "received",
    "response",
    "amplitudes",
    "noise_var",
    "noise_correlation",
    "amplitude_error",
    "channel_error",
    "pilot_received",
    "pilot_noise",
    "channel_var",
    "error_axes",
)
_UNCHECKED = ("belief", "noise_correlation", *_PER_FRAME[-4:])


def map_tensors(change: Callable[[Tensor], Tensor], value: Any) -> Any:
    """Change a tensor, or those inside tuples, lists and dicts."""
    if isinstance(value, dict):
        return {key: map_tensors(change, item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        items = [map_tensors(change, item) for item in value]
        return type(value)(*items) if hasattr(value, "_fields") else type(value)(items)
    return change(value) if isinstance(value, Tensor) else value


def _real_tensor(name: str, value: Any, received: Tensor) -> Tensor:
    dtype = received.real.dtype
    if isinstance(value, int | float):
        return received.new_full((), value, dtype=dtype)
    tensor = value if isinstance(value, Tensor) else torch.as_tensor(value)
    if tensor.is_complex():
        raise TypeError(f"{name} must be real, got {tensor.dtype}; put phases into the signatures")
    exact = tensor if isinstance(value, Tensor) else torch.as_tensor(value, dtype=dtype)
    return exact.to(received.device, dtype)


def with_amplitudes(response: Tensor, amplitudes: Tensor) -> Tensor:
    """S A, from a `response` [B, N, K, ...] and `amplitudes` [B, K]."""
    return response * amplitudes[:, None, :, None]


class Observation:
    """A batch of frames of r_t = S A b_t + n_t, with what is known of the channel.

    Every argument may leave out the batch axis B, and is stored with it.

    Args:
        received: r, [B, N, T], real or complex. Its precision and device are the outputs'.
        signatures: S, [B, N, K], or [B, N, K, T] when it varies in time (then B stays, as 1 or B).
        amplitudes: the diagonal of A, [B, K], real; ones by default.
        noise_var: E|n|^2 of one sample, [B]; or [B, N, T], of which any axis may have length one,
            for each antenna and time. Leave it out if the receiver estimates it.
        taps: in place of `signatures`, S_l [B, N, K, L] of r_t = sum_l S_l A b_(t-l) + n_t.
            `received` then holds the whole response to T symbols, [B, N, T + L - 1].
        amplitude_error: the standard deviation of the error in `amplitudes`, [B], for the M step.
        channel_error: the same for each entry of `signatures` or `taps`.
        tail: False if the last L - 1 samples of the response to `taps` are cut off.
        noise_cov: in place of `noise_var`, E n n' across the antennas, [B, N, N]. It is stored as
            `noise_var`, its mean diagonal, times `noise_correlation`.

    An M step may keep tensors of its own in `belief`, each with the frames on its first axis.
    `OFDMGrid.observe` and `Preamble.observe` give the observation of a frame with pilots. Its
    `received` are the data's samples alone.

    >>> Observation(torch.zeros(5, 2, 7), torch.eye(2), noise_var=0.1).amplitudes.shape
    torch.Size([5, 2])
    """

    layout: Any = None  # the grid or preamble
    knows_channel = True  # if not, `response` is zero until an M step replaces it
    pilot_received: Any = None  # [B, N, P]
    pilot_noise: Any = None  # [B, 1 or N, P], if `noise_var` changes in time
    channel_var: Any = None  # E |(S - its estimate) b|^2, [B, 1 or N, 1 or T]
    error_axes: Any = None  # [B, N, N]: its rows belong to these eigenvectors of the noise

    def __init__(
        self,
        received: Tensor,
        signatures: Tensor | None = None,
        amplitudes: Any = None,
        noise_var: Any = None,
        *,
        taps: Tensor | None = None,
        amplitude_error: Any = None,
        channel_error: Any = None,
        tail: bool = True,
        noise_cov: Tensor | None = None,
    ) -> None:
        check_tensor("received", received)
        received = widened(received)
        if received.dtype not in _DTYPES:
            raise TypeError(f"received must be float32, float64 or complex, got {received.dtype}")
        if received.dim() not in (2, 3) or 0 in received.shape:
            raise ValueError(f"received must have shape [B, N, T], got {list(received.shape)}")
        if (signatures is None) == (taps is None):
            raise ValueError("give either signatures or taps")
        if noise_var is not None and noise_cov is not None:
            raise ValueError("give either noise_var or noise_cov")
        self.has_memory = taps is not None
        self.tail = tail
        self.received = received if received.dim() == 3 else received.unsqueeze(0)
        self.response = self._read_response(signatures if taps is None else taps)
        users = self.response.shape[2]
        self.amplitudes = self._read("amplitudes", 1.0 if amplitudes is None else amplitudes, users)
        self.noise_var: Any = self._read("noise_var", noise_var)
        self.noise_correlation: Tensor | None = None
        if noise_cov is not None:
            self.noise_var, self.noise_correlation = split_covariance(noise_cov, self.received)
        self.amplitude_error: Any = self._read("amplitude_error", amplitude_error)
        self.channel_error: Any = self._read("channel_error", channel_error)
        self.belief: Any = None
        if has_values(received) and self.received.shape[0] == 1:
            warn_of_second_readings(
                self.received, signatures, self.noise_var, self.response.shape[0]
            )
        self._broadcast()
        if has_values(received):
            self._check_values()

    @property
    def _response_name(self) -> str:
        return "taps" if self.has_memory else "signatures"

    @property
    def signatures(self) -> Tensor | None:
        return None if self.has_memory else self.response.squeeze(-1)

    @property
    def taps(self) -> Tensor | None:
        return self.response if self.has_memory else None

    @property
    def times(self) -> int:
        """T, the symbols that each user sends."""
        has_tail = self.has_memory and self.tail
        return self.received.shape[-1] - (self.response.shape[-1] - 1 if has_tail else 0)

    def known_noise(self) -> Tensor:
        """`noise_var`, or an error if there is none."""
        if self.noise_var is None:
            raise ValueError(
                "noise_var is missing: give it, or use a receiver with estimate='noise'"
            )
        return self.noise_var

    def sample_noise(self) -> Tensor:
        """`noise_var` as [B, 1 or N, 1 or T]."""
        return by_sample(self.known_noise())

    def scaled_response(self) -> Tensor:
        """S A, [B, N, K, 1 or T or L]."""
        return with_amplitudes(self.response, self.amplitudes)

    def decorrelated(self) -> tuple[Tensor, Tensor]:
        """`response` and `received`, mixed so that the antennas' noises are independent."""
        if self.noise_correlation is None:
            return self.response, self.received
        mixing = whitening_matrix(self.noise_correlation)
        return (mixing @ self.response.flatten(2)).view(self.response.shape), mixing @ self.received

    def with_error_as_noise(self, weight: Tensor | None = None) -> "Observation":
        """What a detector works on: `weight` times `channel_var` has joined the noise."""
        if self.channel_var is None:
            return self
        noise = self.sample_noise()
        changes = dict[str, Any](channel_var=None, error_axes=None)
        if (axes := self.error_axes) is not None and self.noise_correlation is not None:
            noise = noise * (axes.conj() * (self.noise_correlation @ axes)).sum(1).real[..., None]
            turned = (axes.mH @ self.response.flatten(2)).view(self.response.shape)
            changes |= {"received": axes.mH @ self.received, "response": turned}
            changes["noise_correlation"] = None
        error = self.channel_var if weight is None else weight * self.channel_var
        return self._copy(changes | {"noise_var": noise + error})

    def _read_response(self, given: Any) -> Tensor:
        """Signatures or taps as [B, N, K, 1 or T or L]."""
        name = self._response_name
        _, chips, times = self.received.shape
        check_tensor(name, given)
        response = given.unsqueeze(-1) if given.dim() in (2, 3) and not self.has_memory else given
        response = response.unsqueeze(0) if response.dim() == 3 else response
        fits = response.dim() == 4 and response.shape[1] == chips and 0 not in response.shape
        last = response.shape[-1] if fits else 0
        if not (
            fits and (last <= times or not self.tail if self.has_memory else last in (1, times))
        ):
            forms = f"[B, {chips}, K] or [B, {chips}, K, {times}]"
            forms = f"[B, {chips}, K, L <= {times}]" if self.has_memory else forms
            raise ValueError(
                f"{name} must have shape {forms} to match received {list(self.received.shape)}, "
                f"got {list(given.shape)}"
            )
        sizes = (chips, response.shape[2], last if self.has_memory else 1)
        if sizes[0] > MAX_CHIPS or sizes[1] > MAX_USERS or sizes[2] > MAX_TAPS:
            limits = f"{MAX_CHIPS} chips, {MAX_USERS} users and {MAX_TAPS} taps"
            raise ValueError(f"{name} of shape {list(given.shape)} exceed the limit of {limits}")
        if response.is_complex() and not self.received.is_complex():
            raise TypeError(f"{name} are complex, so received must be complex too")
        if response.device != self.received.device:
            raise ValueError(f"{name} are on {response.device}, received on {self.received.device}")
        return response.to(self.received.dtype)

    def _read(self, name: str, value: Any, *shape: int) -> Any:
        if value is None:
            return None
        tensor = _real_tensor(name, value, self.received)
        if name == "noise_var" and tensor.dim() > 1:
            return checked_sample_noise(tensor, self.received)
        if tensor.dim() > len(shape) + 1 or (
            shape and tensor.dim() and tensor.shape[-1] != shape[0]
        ):
            expected = ", ".join(["B", *map(str, shape)])
            raise ValueError(f"{name} must have shape [{expected}], got {list(tensor.shape)}")
        return tensor if tensor.dim() > len(shape) else tensor.expand(1, *shape)

    def _tensors(self) -> dict[str, Tensor]:
        return {name: getattr(self, name) for name in _PER_FRAME if getattr(self, name) is not None}

    def _broadcast(self) -> None:
        frames = 1
        for name, tensor in self._tensors().items():
            if frames != 1 and tensor.shape[0] not in (1, frames):
                label = self._response_name if name == "response" else name
                raise ValueError(f"{label} must have 1 or {frames} frames, got {tensor.shape[0]}")
            frames = max(frames, tensor.shape[0])
        for name, tensor in self._tensors().items():
            if tensor.shape[0] != frames:
                setattr(self, name, tensor.expand(frames, *tensor.shape[1:]))

    def _check_values(self) -> None:
        for name, tensor in self._tensors().items():
            label = self._response_name if name == "response" else name
            # The sum is a quick first look; finite values can overflow it.
            if not tensor.detach().sum().isfinite() and not tensor.isfinite().all():
                place = (~tensor.isfinite()).nonzero()[0].tolist()
                raise ValueError(f"{label} contains NaN or infinity, first at index {place}")
            if name == "noise_var" and tensor.min() <= 0:
                raise ValueError(f"noise_var must be positive, got {tensor.min().item():g}")
            if name.endswith("error") and tensor.min() < 0:
                raise ValueError(f"{name} must not be negative, got {tensor.min().item():g}")

    @classmethod
    def trusted(
        cls, received: Tensor, *, has_memory: bool, **tensors: Tensor | None
    ) -> "Observation":
        """From tensors in their stored form, with 1 or B frames, and without any check."""
        observation = cls.__new__(cls)
        vars(observation).update(dict.fromkeys((*_PER_FRAME, "belief")), **tensors)
        observation.received = received
        observation.has_memory = has_memory
        observation.tail = True
        observation._broadcast()
        return observation

    def _copy(self, changes: dict[str, Any]) -> "Observation":
        copy = Observation.__new__(Observation)
        copy.__dict__.update(self.__dict__)
        copy.__dict__.update(changes)
        return copy

    def replace(self, **changes: Any) -> "Observation":
        """A copy with other values for some of the constructor's arguments, or for `belief`.

        Shapes are checked and broadcast. Values are not, because that would wait for the device.
        """
        copy = self._copy({})
        users = self.response.shape[2]
        for name, value in changes.items():
            one_of(
                "field of an Observation",
                name,
                (*_PER_FRAME, self._response_name, "noise_cov", "belief"),
            )
            if name in _UNCHECKED:
                setattr(copy, name, value)
            elif name == "noise_cov":
                copy.noise_var, copy.noise_correlation = split_covariance(
                    value, self.received, check=False
                )
            elif name == "received":
                check_tensor(name, value)
                copy.received = value.to(self.received.dtype)
            elif name in ("response", self._response_name):
                copy.response = self._read_response(value)
                copy.knows_channel = True
            else:
                setattr(copy, name, self._read(name, value, *[users] * (name == "amplitudes")))
        changed = (getattr(copy, name, None) for name in (*changes, "noise_correlation"))
        if any(isinstance(x, Tensor) and x.shape[:1] != self.received.shape[:1] for x in changed):
            copy._broadcast()
        if copy.received.shape != self.received.shape or copy.response.shape[2] != users:
            raise ValueError(f"{', '.join(changes)} must keep the sizes of {self}")
        return copy

    def _map(self, change: Callable[[Tensor], Tensor]) -> "Observation":
        changed = {name: change(tensor) for name, tensor in self._tensors().items()}
        return self._copy({**changed, "belief": map_tensors(change, self.belief)})

    def select(self, frames: Tensor | slice) -> "Observation":
        """Some of the frames."""
        return self._map(lambda tensor: tensor[frames])

    def detach(self) -> "Observation":
        return self._map(Tensor.detach)

    def to(self, device: torch.device | str, non_blocking: bool = False) -> "Observation":
        """A copy on another device."""
        return self._map(lambda tensor: tensor.to(device=device, non_blocking=non_blocking))

    def __repr__(self) -> str:
        shapes = f"received={list(self.received.shape)}, users={self.response.shape[2]}"
        return f"Observation({shapes}, dtype={self.received.dtype})"
