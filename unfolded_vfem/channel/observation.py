"""What a receiver sees."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..kernels.checks import check_tensor
from ..kernels.library import has_values
from ..support.messages import one_of
from .arguments import (
    Numbers,
    check_all,
    read_amplitudes,
    read_by_frame,
    read_received,
    read_response,
)
from .doubts import warn_of_second_readings
from .noise import by_sample, split_covariance, whitening_matrix
from .records import (
    ChannelUncertainty,
    Distortion,
    Disturbances,
    Layout,
    NoiseShape,
    Offsets,
    Pilots,
    in_a_row,
    map_tensors,
    only_frames,
    with_frames,
)
from .spreading import Spreading
from .whitening import Signals, mixed

_BY_FRAME = ("noise_var", "amplitude_error", "channel_error")
_TENSORS = ("received", "response", "amplitudes", "noise_correlation", "nulls", *_BY_FRAME)
_RECORDS = ("pilots", "uncertainty", "noise_shape", "distortion", "offsets", "disturbances")
# Programs also read and replace the records' fields by these flat names: (record, field).
_FLAT_NAMES = {
    "pilot_received": ("pilots", "received"),
    "pilot_noise": ("pilots", "noise_var"),
    "channel_var": ("uncertainty", "variance"),
    "error_axes": ("uncertainty", "axes"),
}
_REPLACEABLE = (*_TENSORS, *_RECORDS, *_FLAT_NAMES, "noise_cov", "belief")


def with_amplitudes(response: Tensor, amplitudes: Tensor) -> Tensor:
    """S A, from a `response` [B, N, K, ...] and `amplitudes` [B, K]."""
    return response * amplitudes[:, None, :, None]


def _flat_property(name: str) -> property:
    record, field = _FLAT_NAMES[name]
    return property(
        lambda seen: getattr(getattr(seen, record), field, None),
        lambda seen, value: seen._set(name, value),
    )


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

    Attributes:
        pilots: of a frame from `OFDMGrid.observe` or `Preamble.observe`. Its `received` are then
            the data's samples alone.
        uncertainty: of a channel that an M step has estimated from pilots.
        noise_shape: the interferers and the noisy samples that an M step has found.
        distortion: what the receiver expects of the senders' amplifiers. `received` still has it.
        offsets: on a grid, each user's `delay`, `carrier_offset` and `phase`, as estimated.
        disturbances: on a grid, what `noise_shape` holds, in a form to look at.
        belief: tensors that an M step keeps for itself, each with the frames on its first axis.

    Examples:
        >>> import torch, unfolded_vfem as vfem
        >>> seen = vfem.Observation(torch.zeros(5, 2, 7), torch.eye(2), noise_var=0.1)
        >>> seen.signatures.shape, seen.times
        (torch.Size([5, 2, 2]), 7)
    """

    noise_var: Tensor | None = None
    noise_correlation: Tensor | None = None
    amplitude_error: Tensor | None = None
    channel_error: Tensor | None = None
    pilots: Pilots | None = None
    nulls: Tensor | None = None  # a simulated grid's samples where nothing is sent, [B, N, Z]
    uncertainty: ChannelUncertainty | None = None
    noise_shape: NoiseShape | None = None
    distortion: Distortion | None = None
    offsets: Offsets | None = None
    disturbances: Disturbances | None = None
    belief: Any = None

    pilot_received = _flat_property("pilot_received")
    pilot_noise = _flat_property("pilot_noise")
    channel_var = _flat_property("channel_var")
    error_axes = _flat_property("error_axes")

    def __init__(
        self,
        received: Tensor,
        signatures: Tensor | None = None,
        amplitudes: Numbers | None = None,
        noise_var: Numbers | None = None,
        *,
        taps: Tensor | None = None,
        amplitude_error: Numbers | None = None,
        channel_error: Numbers | None = None,
        tail: bool = True,
        noise_cov: Tensor | None = None,
    ) -> None:
        self.received = read_received(received)
        response = signatures if taps is None else taps
        if response is None or (signatures is not None and taps is not None):
            raise ValueError("give either signatures or taps")
        if noise_var is not None and noise_cov is not None:
            raise ValueError("give either noise_var or noise_cov")
        self.has_memory = taps is not None
        self.tail = tail
        self.response = read_response(response, self.received, are_taps=self.has_memory, tail=tail)
        self.amplitudes = read_amplitudes(amplitudes, self.received, self.response.shape[2])
        self.noise_var = read_by_frame("noise_var", noise_var, self.received)
        if noise_cov is not None:
            self.noise_var, self.noise_correlation = split_covariance(noise_cov, self.received)
        self.amplitude_error = read_by_frame("amplitude_error", amplitude_error, self.received)
        self.channel_error = read_by_frame("channel_error", channel_error, self.received)
        if has_values(received) and self.received.shape[0] == 1:
            channels = self.response.shape[0]
            warn_of_second_readings(self.received, signatures, self.noise_var, channels)
        self._broadcast()
        if has_values(received):
            check_all(self._labelled_tensors())

    @classmethod
    def trusted(cls, received: Tensor, *, has_memory: bool, **tensors: Tensor) -> "Observation":
        """From tensors in their stored form, with 1 or B frames, and without any check."""
        observation = cls.__new__(cls)
        vars(observation).update(tensors, received=received, has_memory=has_memory, tail=True)
        observation._broadcast()
        return observation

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

    @property
    def layout(self) -> Layout | None:
        """Where the pilots lie, if there are any."""
        return None if self.pilots is None else self.pilots.layout

    @property
    def spreading(self) -> Spreading | None:
        """The DFT between the symbols and b, on a grid with transform precoding."""
        return None if self.pilots is None else self.pilots.layout.spreading

    @property
    def knows_channel(self) -> bool:
        """False for a frame with pilots whose channel is neither given nor estimated yet."""
        return self.pilots is None or self.pilots.knows_channel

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
        return mixed(whitening_matrix(self.noise_correlation), self.response, self.received)

    def with_error_as_noise(self, weight: Tensor | None = None) -> "Observation":
        """What a detector works on: `weight` times the channel's uncertainty is more noise.

        With a `noise_shape`, the antennas are mixed at each time so that their noises are
        independent. The mixing keeps every likelihood as it is. The mean of a `distortion` is
        subtracted, and its variance is noise from each user's own direction.
        """
        if self.uncertainty is None and self.noise_shape is None and self.distortion is None:
            return self
        noise = self.sample_noise()
        if self.noise_shape is not None:
            noise = noise * self.noise_shape.factors
        signals = Signals(self.received, self.response, noise, self.noise_correlation)
        if self.uncertainty is not None:
            signals = signals.with_error(self.uncertainty, weight)
        if self.noise_shape is not None:
            signals = signals.without_interferers(self.noise_shape.interferers)
        if self.distortion is not None:
            signals = signals.without_distortion(self.distortion)
        copy = self._copy()
        vars(copy).update(signals._asdict(), uncertainty=None, noise_shape=None, distortion=None)
        return copy

    def replace(self, **changes: Any) -> "Observation":
        """A copy with other values for some of the constructor's arguments, or of the attributes.

        Shapes are checked and broadcast. Values are not, because that would wait for the device.
        """
        copy = self._copy()
        for name in changes.keys() - _REPLACEABLE:
            one_of("field of an Observation", name, (*_REPLACEABLE, self._response_name))
        for name in sorted(changes, key=lambda name: name == "error_axes"):  # after its variance
            copy._set(name, changes[name])
        copy._broadcast()
        has_same_users = copy.response.shape[2] == self.response.shape[2]
        if copy.received.shape != self.received.shape or not has_same_users:
            raise ValueError(f"{', '.join(changes)} must keep the sizes of {self}")
        return copy

    def _set(self, name: str, value: Any) -> None:
        if name == "received":
            check_tensor(name, value)
            self.received = value.to(self.received.dtype)
        elif name in ("response", self._response_name):
            self.response = read_response(
                value, self.received, are_taps=self.has_memory, tail=self.tail
            )
            if self.pilots is not None:
                self.pilots = self.pilots._replace(knows_channel=True)
        elif name == "amplitudes":
            self.amplitudes = read_amplitudes(value, self.received, self.amplitudes.shape[1])
        elif name in _BY_FRAME:
            setattr(self, name, read_by_frame(name, value, self.received))
        elif name == "noise_cov":
            split = split_covariance(value, self.received, check=False)
            self.noise_var, self.noise_correlation = split
        elif name == "channel_var" and (value is None or self.uncertainty is None):
            self.uncertainty = None if value is None else ChannelUncertainty(value)
        elif name in _FLAT_NAMES:
            record, field = _FLAT_NAMES[name]
            if getattr(self, record) is not None:
                setattr(self, record, getattr(self, record)._replace(**{field: value}))
        else:
            setattr(self, name, value)

    def select(self, frames: Tensor | slice) -> "Observation":
        """Some of the frames."""
        return self.with_each(lambda tensor: only_frames(tensor, frames))

    def with_frames(self, part: "Observation", frames: Tensor) -> "Observation":
        """The reverse: a copy in which these frames are those of `part`."""
        copy = self._copy()
        for name in (*_TENSORS, *_RECORDS, "belief"):
            setattr(copy, name, with_frames(getattr(self, name), getattr(part, name), frames))
        return copy

    def followed_by(self, others: Sequence["Observation"]) -> "Observation":
        """One batch with the frames of all. They must agree in everything but their values."""
        copy = self._copy()
        for name in (*_TENSORS, *_RECORDS, "belief"):
            setattr(copy, name, in_a_row([getattr(each, name) for each in (self, *others)]))
        return copy

    def detach(self) -> "Observation":
        return self.with_each(Tensor.detach)

    def to(self, device: torch.device | str, non_blocking: bool = False) -> "Observation":
        """A copy on another device."""
        return self.with_each(lambda tensor: tensor.to(device=device, non_blocking=non_blocking))

    @property
    def _response_name(self) -> str:
        return "taps" if self.has_memory else "signatures"

    def _labelled_tensors(self) -> list[tuple[str, Tensor]]:
        """All but those of `belief`, each with its name for a message."""
        own = vars(self)
        found = []
        for name in _TENSORS:
            if (tensor := own.get(name)) is not None:
                found.append((self._response_name if name == "response" else name, tensor))
        for name in _RECORDS:
            if fields := own.get(name):
                found += [(name, field) for field in fields if isinstance(field, Tensor)]
        return found

    def _broadcast(self) -> None:
        """Give every tensor all B frames."""
        frames = 1
        has_single = False
        for name, tensor in self._labelled_tensors():
            if tensor.shape[0] == 1:
                has_single = True
            elif frames == 1:
                frames = tensor.shape[0]
            elif tensor.shape[0] != frames:
                raise ValueError(f"{name} must have 1 or {frames} frames, got {tensor.shape[0]}")

        def expand(tensor: Tensor) -> Tensor:
            return tensor if tensor.shape[0] == frames else tensor.expand(frames, *tensor.shape[1:])

        if has_single and frames > 1:
            for name in (*_TENSORS, *_RECORDS):
                setattr(self, name, map_tensors(expand, getattr(self, name)))

    def _copy(self) -> "Observation":
        copy = Observation.__new__(Observation)
        copy.__dict__.update(self.__dict__)
        return copy

    def with_each(self, change: Callable[[Tensor], Tensor]) -> "Observation":
        """A copy with this `change` to each of its tensors."""
        copy = self._copy()
        for name in (*_TENSORS, *_RECORDS, "belief"):
            setattr(copy, name, map_tensors(change, getattr(self, name)))
        return copy

    def __repr__(self) -> str:
        shapes = f"received={list(self.received.shape)}, users={self.response.shape[2]}"
        return f"Observation({shapes}, dtype={self.received.dtype})"
