"""What the caller of `decode_capture` has said of the capture and the receiver."""

import copy
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from ..io.capture import Source
from ..io.radio import Sampling
from ..io.variables import ALL_NAMES
from ..nr.receiver import PUSCHReceiver
from ..receiver.turbo import TurboReceiver
from ..settings.checkpoints import trained_receiver
from ..settings.experiment_file import OnePoint, read_one_point
from ..settings.parse import Given
from ..settings.schema import Settings
from ..settings.trust import refuse_code
from ..support.messages import one_of

Name = str | os.PathLike[str]


class Reading(NamedTuple):
    """How a capture is read. The fields are arguments of `decode_capture`."""

    names: Mapping[str, str] | None = None
    axes: Mapping[str, str] | None = None
    format: str | None = None
    iq: bool = False
    recording: str | None = None
    fft_size: int | None = None
    carrier_frequency: float = 0.0
    offset: int | str = 0
    length: int | None = None

    def sources(self, capture: Name | Sequence[Name]) -> list[Source]:
        paths = paths_of(capture)
        if not paths:
            raise ValueError("capture must name a file")
        told = _by_variable(self.names), _by_variable(self.axes), self.format, self.iq
        return [Source(path, *told, self.recording) for path in paths]

    def sampling(self) -> Sampling:
        return Sampling(self.fft_size, self.carrier_frequency, self.offset or 0, self.length)


def paths_of(names: Name | Sequence[Name] | None) -> list[Path]:
    return [Path(names)] if isinstance(names, str | os.PathLike) else list(map(Path, names or ()))


def _by_variable(given: Mapping[str, str] | None) -> dict[str, str]:
    return {one_of("variable", name, ALL_NAMES): value for name, value in (given or {}).items()}


class DecodeJob(NamedTuple):
    sources: Sequence[Source]  # several are the pieces of one recording
    sampling: Sampling
    experiment: Name | None
    flags: Mapping[str, object]
    receiver: TurboReceiver | None
    device: str
    learns_amplifiers: bool = False

    def point(self, stored: Given) -> OnePoint:
        """The caller's settings, on top of those that the capture has."""
        point = read_one_point(self.experiment, self.flags, base=stored, model=self.receiver)
        if self.receiver is None:
            refuse_code(stored, point.given, self.sources[0].path)
        return point

    def own_receiver(self, settings: Settings, *, has_pilots: bool) -> TurboReceiver:
        if self.receiver is not None:
            return copy.deepcopy(self.receiver)
        if has_pilots and settings.prior == "fitted" and settings.checkpoint is None:
            raise ValueError(
                "a fitted prior comes from a checkpoint; pass --checkpoint, or --prior generic"
            )
        return trained_receiver(settings)

    def slot_receiver(self, settings: Settings) -> PUSCHReceiver:
        own = self.own_receiver(settings, has_pilots=True)
        if not isinstance(own, PUSCHReceiver):
            raise TypeError(f"5G slots need a PUSCHReceiver, got a {type(own).__name__}")
        return own


def slot_dtype(point: OnePoint, *, is_double: bool) -> str:
    """That of the capture, unless the caller names one."""
    return point.given.get("dtype") or ("float64" if is_double else "float32")
