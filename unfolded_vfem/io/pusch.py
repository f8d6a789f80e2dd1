"""Opens and writes captures of 5G slots: resource grids, or a radio's samples."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..channel.observation import Observation
from ..formats.arrays import read_arrays
from ..formats.parquet import is_parquet
from ..nr.pusch import PUSCH
from ..nr.slot import Slot
from ..settings.parse import Given
from ..settings.slots import settings_of
from ..support.hashing import as_json
from ..support.messages import naming
from .capture import Source
from .contents import FORMAT, read_contents, stored_settings
from .grids import Grids
from .radio import Radio, Sampling
from .samples import Samples, of_one_user
from .slot_series import SlotSeries
from .slot_source import SlotSource


def settings_in(path: Path) -> Given:
    """Those that a capture stores, if any. Reading it in full reports what is wrong with it."""
    with suppress(ValueError, OSError):
        return stored_settings(
            read_arrays(path, lambda names: [x for x in names if x == "settings"])
        )
    return {}


def _samples_of(source: Source) -> Samples:
    samples = source.bare_samples()
    if samples is not None:
        return samples
    received = read_contents(source.path, source.names, is_channel_told=True).arrays["received"]
    with naming(source.path):
        return of_one_user(lambda: received, source.axes.get("received"), iq=source.iq)


def open_capture(sources: Sequence[Source], sampling: Sampling) -> Radio | Grids:
    """Several files are the consecutive pieces of one recording."""
    if is_parquet(sources[0].path):
        raise ValueError(f"{sources[0].path} is a base station's log; give its grants by --grants")
    if sampling.fft_size is not None:
        return Radio([_samples_of(source) for source in sources], sampling)
    source, *others = sources
    if any(sampling) or source.iq or source.sample_format or others:
        raise ValueError(
            "the flags of a recording, and several files, need --fft-size; without it the file "
            "holds grids"
        )
    return Grids(source)


def read_slots(
    sources: Sequence[Source], users: Sequence[PUSCH], sampling: Sampling, period: int
) -> SlotSource:
    """Those of these `users`, whose transport blocks each take `period` slots."""
    capture = open_capture(sources, sampling)
    if isinstance(capture, Radio):
        return SlotSeries(capture, users, period)
    capture.warn_of_axes(users)
    return capture


def pusch_arrays(
    slot: Slot, transmissions: Sequence[Observation], bits: Tensor, versions: Sequence[int]
) -> dict[str, ArrayLike]:
    """A capture of B transport blocks `bits` [B, U, k]. Each one's slots follow in a row."""
    grids = []
    for seen in transmissions:
        assert seen.pilots is not None
        grids.append(slot.grid.spread(seen.received, seen.pilots.received))
    received = slot.window.padded(torch.stack(grids, 1)).flatten(0, 1)
    payloads = [bits[:, index, : user.payload_bits] for index, user in enumerate(slot.users)]
    return {
        "received": received.numpy(),
        "noise_var": torch.stack([x.known_noise() for x in transmissions], 1).flatten().numpy(),
        "bits": torch.cat(payloads, 1).to(torch.uint8).numpy(),
        "settings": as_json(settings_of(slot.users) | {"redundancy_versions": versions}),
        "vfem_format": FORMAT,
    }
