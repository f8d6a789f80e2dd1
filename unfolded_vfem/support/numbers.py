"""Numbers from the text that people type."""

import cmath
import re
from collections.abc import Mapping

_DIGITS = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[+-]?[0-9]{1,4})?"
REAL = re.compile(rf"[+-]?{_DIGITS}")
_COMPLEX = re.compile(rf"(?:[+-]?{_DIGITS}(?=[+-]))?[+-]?(?:{_DIGITS})?j")


def brief(value: object) -> str:
    shown = repr(value)
    return shown if len(shown) < 60 else shown[:57] + "..."


def text(value: object) -> str:
    if isinstance(value, Mapping | list | tuple):
        raise ValueError(f"expected one value, got {brief(value)}")
    return str(value).strip()


def word(value: object) -> str:
    return text(value).lower()


def plain_number(value: object) -> str:
    """A number's text with a point, an ASCII minus and no spaces around a sign."""
    typed = word(value).replace("\N{MINUS SIGN}", "-").replace("_", "")
    if re.fullmatch(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}", typed):
        raise ValueError(
            f"{typed!r} may have a decimal comma or a thousands comma; write a point or none"
        )
    return re.sub(r"\s*([+-])\s*", r"\1", typed.replace(",", "."))


def number(value: object) -> float | complex:
    """A finite real or complex number; MATLAB's `1+2i` and NumPy's `(1+2j)` included."""
    # Only a complex number may stand in brackets; spreadsheets write negative ones so.
    typed = re.sub(r"^\((.*)[ij]\)$|i$", r"\1j", plain_number(value))
    if len(typed) < 100 and (REAL.fullmatch(typed) or _COMPLEX.fullmatch(typed)):
        result = complex(typed)
        if cmath.isfinite(result):
            return result if result.imag else result.real + 0.0
    raise ValueError(f"expected a finite number, got {brief(value)}")
