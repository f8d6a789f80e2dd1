"""Checks of names and counts whose errors say what would have been accepted."""

import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from functools import lru_cache
from numbers import Integral

_SAME = {"4qam": "qpsk", "4psk": "qpsk", "2psk": "bpsk", "2pam": "bpsk", "802.11": "802.11-1/2"}
_DECODER = (
    "Viterbi's decisions are those of the decoder option algorithm=max-log for a code, and of the "
    "detector exact with optimal=joint for a channel with taps"
)
_PLAIN = "a channel with noise alone is one user, `--users 1`"
_SNR = "the noise is set in dB, by `ebn0_db` (--ebn0) or by `snr_db` (--snr)"
_HINTS = {
    **dict.fromkeys(("viterbi", "mlse"), _DECODER),
    **dict.fromkeys(("awgn", "gaussian-noise"), _PLAIN),
    **dict.fromkeys(("snr", "snr-db", "ebno", "ebno-db", "esn0", "esno", "ebn0-db"), _SNR),
    **dict.fromkeys(("bcjr", "convolutional"), "convolutional codes are `conv`"),
    **dict.fromkeys(("ml", "map", "app"), "that detector is `exact`"),
    **dict.fromkeys(("zf", "zero-forcing"), "that detector is `decorrelator`"),
    **dict.fromkeys(("lmmse", "mmse-pic"), "that detector is `mmse`, or with priors `gaussian`"),
    **dict.fromkeys(("nr", "5g", "ldpc-5g-nr"), "the code of 5G NR is `ldpc-nr`"),
    **dict.fromkeys(("per", "wer"), "the rates are `ber`, `fer`, `bler` and `ser`"),
}


@lru_cache(maxsize=256)
def usual_name(name: str) -> str:
    """Ours for another spelling of a constellation, such as QAM-16 or 4qam."""
    turned = re.sub(r"^(qam|psk|pam)-?(\d+)", r"\2\1", name.lower())
    turned = re.sub(r"^(\d+)-(qam|psk|pam)", r"\1\2", turned)
    return _SAME.get(turned, name if turned == name.lower() else turned)


def hint(name: object, valid: Collection[str]) -> str:
    """ "; ..." on what may have been meant, or nothing where any guess would mislead."""
    typed = str(name).lower()
    if known := _HINTS.get(typed.lstrip("-").replace("_", "-")):
        return f"; {known}"
    nearest = get_close_matches(usual_name(typed), list(valid), n=1, cutoff=0.65)
    return f"; the nearest is {nearest[0]!r}" if nearest else ""


def unknown(what: str, name: object, valid: Collection[str]) -> ValueError:
    advice = hint(name, valid)
    is_listed = len(valid) <= (12 if advice else 40)
    choices = f" (choose from {', '.join(valid)})" if is_listed else ""
    return ValueError(f"unknown {what} {name!r}{advice}{choices}")


def one_of(what: str, name: object, valid: Collection[str]) -> str:
    if not isinstance(name, str) or name not in valid:
        raise unknown(what, name, valid)
    return name


def count_within(what: str, value: object, low: int, high: int) -> int:
    if type(value) is int and low <= value <= high:  # to ask for `Integral` is slow
        return value
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise ValueError(f"{what} must be a whole number from {low} to {high}, got {value!r}")
    return int(value)


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


@contextmanager
def naming(place: object) -> Iterator[None]:
    """Puts a file's or a setting's name before the message of any ValueError."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from None
