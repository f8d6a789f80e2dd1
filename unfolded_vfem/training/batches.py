"""A user's batch as examples to train on."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, cast

from torch import Tensor

from ..channel.observation import Observation
from ..coding.code import encode
from ..coding.interleaver import Interleaver
from ..coding.plain import code_of
from ..kernels.checks import check_bits
from ..link.frames import Frames
from ..receiver.driver import Driver, Labelled, Transmission
from ..receiver.turbo import TurboReceiver

_COLUMNS = ("received", "signatures", "noise_var", "bits")
_FORMS = (
    "a batch is a dict of Observation's arguments with `bits` and perhaps `interleaver`; the "
    "tensors (received, signatures, noise_var, bits); (observation, bits); or a link's frames"
)


class Example(NamedTuple):
    """Frames that go through the receiver together."""

    sent: Transmission
    frames: Frames

    @property
    def size(self) -> int:
        return len(self.frames.observation.received)

    @classmethod
    def of(cls, frames: Frames, version: int) -> "Example":
        return cls(Transmission(frames.observation, frames.interleaver, version), frames)


def examples_in(batch: object, driver: Driver, version: int, *, with_coded: bool) -> list[Example]:
    """Slots of 5G make several, if they differ in their allocations or their numbers."""
    recorded = driver.recorded_in(batch)
    if recorded is not None:
        return list(map(_of_recorded, recorded))
    return [Example.of(as_frames(batch, driver.receiver, with_coded=with_coded), version)]


def _of_recorded(labelled: Labelled) -> Example:
    seen = labelled.sent.observation
    bits, coded = cast(tuple[Tensor, Tensor], labelled[1:])  # as in `as_frames`, they may be None
    return Example(labelled.sent, Frames(seen, None, bits, coded, seen))


def _as_dict(batch: object) -> dict[str, Any]:
    if isinstance(batch, Mapping):
        return dict(batch)
    if isinstance(batch, Observation):
        return {"observation": batch}
    if isinstance(batch, Sequence) and 1 <= len(batch) <= 3 and isinstance(batch[0], Observation):
        return dict(zip(("observation", "bits", "interleaver"), batch, strict=False))
    if isinstance(batch, Sequence) and len(batch) == len(_COLUMNS):
        return dict(zip(_COLUMNS, batch, strict=True))
    raise TypeError(f"{_FORMS}; got {type(batch).__name__}")


def as_frames(batch: object, receiver: TurboReceiver, *, with_coded: bool) -> Frames:
    """The frames' `bits` are None if the batch has none, and `coded` unless `with_coded`."""
    if isinstance(batch, Frames):
        return batch
    given = _as_dict(batch)
    bits = given.pop("bits", None)
    interleaver = given.pop("interleaver", None)
    observation = given["observation"] if "observation" in given else Observation(**given)
    if isinstance(interleaver, Tensor):  # one for each frame, as a DataLoader stacks them
        interleaver = Interleaver(
            interleaver.unsqueeze(1) if interleaver.dim() == 2 else interleaver
        )
    coded: Any = None
    if bits is not None:
        check_bits(bits)
        bits = bits.bool()
        if with_coded:
            order = receiver.interleaver if interleaver is None else interleaver
            coded = encode(code_of(receiver.layers[0].decoder), bits)
            coded = coded if order is None else order(coded)
    return Frames(observation, interleaver, bits, coded, observation)
