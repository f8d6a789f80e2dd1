"""What to check when the blocks of a 5G capture do not decode."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from ..estimation.pilots.disturbances.causes import CAUSES
from ..estimation.pilots.misfit import MISFIT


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
def without_blame() -> Iterator[None]:
    """The receiver would blame the channel for what a missing value or a silent user causes."""
    with warnings.catch_warnings():
        for message in (MISFIT, *CAUSES):
            warnings.filterwarnings("ignore", re.escape(message))
        yield
