"""What to check when the blocks of a 5G capture do not decode."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from ..estimation.pilots.disturbances.causes import CAUSES
from ..estimation.pilots.misfit import MISFIT

_MOST_WARNINGS = 20


def advice(*, is_silent: bool, missing: Sequence[str]) -> str:
    """`missing` names the values that a radio's samples need, and that were not given."""
    if is_silent:
        cause = (
            "The DMRS is not there. Unless nothing was sent, check slot, cell_id, the PRBs and "
            "the DMRS fields, and for a radio's samples --fft-size and --offset"
        )
    else:
        cause = "The DMRS is there. Unless the signal is too weak, check mcs, rnti and rv"
    return f"Give {'; and '.join(missing)}. {cause}" if missing else cause


@contextmanager
def each_warning_once(*, blames_channel: bool) -> Iterator[None]:
    """Over a whole capture. They are given at its end.

    Args:
        blames_channel: False drops those warnings, if a silent user or a missing value may be the
            cause.
    """
    kept: dict[str, type[Warning]] = {}

    def keep(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
        is_blame = str(message) in (MISFIT, *CAUSES)
        if len(kept) < _MOST_WARNINGS and (blames_channel or not is_blame):
            kept[str(message)] = category

    with warnings.catch_warnings(action="always"):
        warnings.showwarning = keep
        yield
    for message, category in kept.items():
        warnings.warn(message, category, stacklevel=1)
