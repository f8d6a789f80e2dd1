"""Finds a capture's variables among the names in its file."""

import warnings
from collections.abc import Iterable, Mapping
from difflib import get_close_matches

from ..support.messages import one_of
from .axes import AXES

# Of a capture with pilots. S counts OFDM symbols and F subcarriers.
SLOT_AXES = {
    "received": "BNSF",
    "pilots": "KSF",
    "mask": "SF",
    "channel": "BNKSF",
    "noise_var": "BNSF",
    "noise_cov": "BNM",
    "interleaver": "BKT",
    "bits": "BKT",
    **dict.fromkeys(("subcarrier_spacing", "symbol_duration", "paths"), ""),
}
# Of a capture of 5G slots.
PUSCH_AXES = {"received": "BNSF", "noise_var": "B", "bits": "BT", "slot": "B", "frame": "B"}
ALL_NAMES = tuple({**AXES, **SLOT_AXES, **PUSCH_AXES})
_LIKE_A_CHANNEL = {"h", "s", "g", "channel", "chan", "csi", "gains", "hest", "h_est"}


def _matches(wanted: str, present: list[str]) -> list[str]:
    """By its exact name, in any letter case, or as the field of a struct."""
    return (
        [name for name in present if name == wanted]
        or [name for name in present if name.lower() == wanted.lower()]
        or [name for name in present if name.lower().endswith("." + wanted.lower())]
    )


def _missing(ours: str, wanted: str, present: list[str]) -> ValueError:
    listing = ", ".join(present[:20]) or "nothing"
    return ValueError(f"there is no variable {wanted!r}, only {listing}; pass --names {ours}=NAME")


def _find(ours: str, wanted: str, present: list[str]) -> str | None:
    matches = _matches(wanted, present)
    if len(matches) > 1:
        raise ValueError(
            f"both {matches[0]} and {matches[1]} may be {ours}; say which with --names"
        )
    return matches[0] if matches else None


def choose_variables(
    present: list[str], names: Mapping[str, str], known: Iterable[str] = AXES
) -> dict[str, list[str]]:
    """Our name to the file's, for each variable that it has. Two names are I and Q."""
    found: dict[str, list[str]] = {}
    for ours, typed in names.items():
        found[one_of("variable of such a capture", ours, list(known))] = []
        for wanted in typed.split(",")[:2] if typed not in present else [typed]:
            if (name := _find(ours, wanted, present)) is None:
                raise _missing(ours, wanted, present)
            found[ours].append(name)
    free = [name for name in present if not any(name in taken for taken in found.values())]
    for ours in (*known, "settings", "vfem_format"):
        if ours not in found and (name := _find(ours, ours, free)):
            found[ours] = [name]
    if "received" not in found:
        pair = [name for part in "IQ" if (name := _find("received", part, free))]
        if len(pair) < 2 and (len(present) != 1 or found):
            raise _missing("received", "received", present)
        found["received"] = pair if len(pair) == 2 else present
    if {"signatures", "taps"} <= found.keys():
        raise ValueError("it has both signatures and taps; keep one")
    return found


def unused_variables(
    present: list[str],
    found: Mapping[str, list[str]],
    *,
    has_channel: bool,
    known: Iterable[str] = AXES,
) -> list[str]:
    """Warns of those that resemble a variable which is missing, and refuses a likely channel."""
    unused = [name for name in present if name and not any(name in used for used in found.values())]
    missing = [name for name in known if name not in found]
    for name in unused:
        leaf = name.rpartition(".")[2].lower()
        nearest = get_close_matches(leaf, missing, n=1, cutoff=0.6)
        is_channel = leaf in _LIKE_A_CHANNEL or nearest in (["signatures"], ["taps"])
        if is_channel and not has_channel:
            raise ValueError(
                f"there is no variable 'signatures', and {name} is not used. If it is the channel, "
                f"pass --names signatures={name} or taps={name}; if not, pass --signatures 1"
            )
        if nearest:
            advice = f"the nearest known name is {nearest[0]}; pass --names {nearest[0]}={name}"
            warnings.warn(f"the variable {name} is not used: {advice}", stacklevel=2)
    return unused
