"""Captures: received samples with what is known of their channel."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike, DTypeLike
from torch import Tensor

from ..channel.observation import Observation
from ..coding.interleaver import Interleaver
from ..link.frames import Frames
from ..settings.parse import Given
from ..settings.schema import CODE_SETTINGS, Settings
from ..support.hashing import as_json
from ..support.messages import naming
from .axes import AXES, arranged
from .contents import FORMAT, SIGNALS, frames_of, joined_parts, read_contents
from .pilot_capture import PilotCapture, pilot_capture_of
from .recordings import read_recording
from .samples import Samples, in_memory, of_one_user, pair_axis

# The other settings of the code are stored only where they are used.
_ALWAYS_STORED = ("modulation", "code", "generators", "feedback", "termination", "puncture")
_LENGTHS = ("info_bits", "coded_bits")


class Capture(NamedTuple):
    samples: Samples
    arrays: dict[
        str, np.ndarray
    ]  # the other variables; after `arrange`, with all the axes of `AXES`
    settings: Given  # of its code and modulation, if it says
    axes: Mapping[str, str]  # of those that the user named, and that are not yet arranged
    unused: list[str]

    @property
    def channel_name(self) -> str | None:
        return next((name for name in SIGNALS[1:] if name in self.arrays), None)

    def arrange(self, samples: Samples, more: Mapping[str, np.ndarray]) -> "Capture":
        """With these samples, and `more` arrays, which have all their axes."""
        shaped = {name: AXES[name][0] for name in ("received", *more)}
        stand_in = np.broadcast_to(0, samples.shape)
        arrays = arranged({**self.arrays, **more, "received": stand_in}, {**self.axes, **shaped})
        del arrays["received"]
        return self._replace(
            samples=samples, arrays=arrays, axes={name: AXES[name][0] for name in arrays}
        )

    def chunk(
        self,
        frames: slice,
        dtype: str,
        device: str,
        times: slice = slice(None),
        *,
        tail: bool = True,
    ) -> tuple[Observation, Interleaver | None]:
        def tensor(name: str, kind: DTypeLike) -> Tensor | None:
            return frames_of(self.arrays.get(name), frames, kind, device)

        name = self.channel_name or ""
        received = self.samples.read(frames, times, dtype)
        if not (finite := np.isfinite(received)).all():
            frame, _, time = np.unravel_index(finite.argmin(), received.shape)
            place = f"frame {frame + (frames.start or 0)}, sample {time + (times.start or 0)}"
            raise ValueError(
                f"received contains NaN or infinity, first in {place}; is its format right?"
            )
        is_complex = self.samples.is_complex or np.iscomplexobj(self.arrays[name])
        sample = np.result_type(dtype, np.complex64) if is_complex else dtype
        amplitudes = tensor("amplitudes", dtype)
        users = self.arrays[name].shape[2]
        seen = Observation(
            torch.from_numpy(np.ascontiguousarray(received, sample)).to(device),
            signatures=tensor("signatures", sample),
            taps=tensor("taps", sample),
            amplitudes=None if amplitudes is None else amplitudes.expand(-1, users),
            noise_var=tensor("noise_var", dtype),
            amplitude_error=tensor("amplitude_error", dtype),
            channel_error=tensor("channel_error", dtype),
            tail=tail,
        )
        order = tensor("interleaver", np.int64)
        return seen, None if order is None else Interleaver(order)


class Source(NamedTuple):
    """A file, and what the user says of it."""

    path: Path
    names: Mapping[str, str]  # the file's, for our variables
    axes: Mapping[str, str]  # their order, such as "NTB"
    sample_format: str | None = None
    iq: bool = False
    recording: str | None = None  # of a SigMF archive

    def bare_samples(self) -> Samples | None:
        """None if nothing says that the file holds samples alone."""
        axes = self.axes.get("received")
        return read_recording(
            self.path, self.sample_format, axes, iq=self.iq, recording=self.recording
        )


def read_capture(
    source: Source, *, is_channel_told: bool = False, is_one_frame: bool = False
) -> Capture | PilotCapture:
    """One with a channel comes back arranged, unless it `is_one_frame` that is yet to be cut."""
    path, names, axes, _, iq, _ = source
    samples = source.bare_samples()
    if samples is not None:
        return Capture(samples, {}, {}, {}, [])
    contents = read_contents(path, names, is_channel_told=is_channel_told)
    arrays = contents.arrays
    settings = contents.settings
    unused = contents.unused
    has_channel = bool({"signatures", "taps"} & arrays.keys())
    with naming(path):
        if contents.has_pilots:
            return pilot_capture_of(contents, axes)
        if has_channel and iq:
            pair = np.moveaxis(arrays["received"], pair_axis(arrays["received"].shape), 0)
            arrays["received"] = joined_parts(list(pair), "received")
        if has_channel and not is_one_frame:
            arrays = arranged(arrays, axes)
            axes = {name: AXES[name][0] for name in arrays}
            return Capture(in_memory(arrays.pop("received")), arrays, settings, axes, unused)
        received = arrays.pop("received")
        told = axes.get(
            "received", "NT" if has_channel and np.squeeze(received).ndim == 2 else None
        )
        samples = of_one_user(lambda: received, told, iq=iq and not has_channel)
        return Capture(samples, arrays, settings, axes, unused)


def _known_channel(seen: Observation) -> dict[str, Tensor | None]:
    channel = {"taps": seen.taps} if seen.has_memory else {"signatures": seen.signatures}
    rest = ("amplitudes", "noise_var", "amplitude_error", "channel_error")
    return {"received": seen.received, **channel, **{name: getattr(seen, name) for name in rest}}


def capture_arrays(frames: Frames, settings: Settings) -> dict[str, ArrayLike]:
    """With pilots, all but the signal's arrays, which are `slot_arrays`."""
    seen = frames.observation
    tensors = _known_channel(seen) if seen.layout is None else {}
    tensors["bits"] = frames.bits.to(torch.uint8)
    if frames.interleaver is not None:
        tensors["interleaver"] = frames.interleaver.permutation
    arrays: dict[str, ArrayLike] = {
        name: tensor.contiguous().numpy() for name, tensor in tensors.items() if tensor is not None
    }
    keys = [*_ALWAYS_STORED, *_LENGTHS, *(settings.changed().keys() & CODE_SETTINGS)]
    described = as_json({key: getattr(settings, key) for key in keys})
    return arrays | {"settings": described, "vfem_format": FORMAT}
