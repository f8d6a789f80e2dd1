"""A user's fields as logs, configuration files and spreadsheets spell them."""

import re

from ..support.hashing import frozen

SWITCHES = ("transform_precoding", "pi2_bpsk", "ptrs", "uci", "frequency_hopping")
_STATES = {
    **dict.fromkeys(("true", "1", "yes", "on", "enabled"), True),
    **dict.fromkeys(("false", "0", "no", "off", "disabled", "none"), False),
}
_NO_HOPPING = ("none", "neither", "off", "disabled")
_HEXADECIMAL = re.compile(r"0[xX][0-9a-fA-F]+")


def usual_value(name: str, value: object) -> object:
    """The one spelling of this field's value. What is no value at all is left for the checks."""
    value = frozen(value)
    if isinstance(value, tuple):
        return tuple(map(_whole, value))
    if isinstance(value, str) and name == "mapping":
        return value.upper()
    if isinstance(value, str) and name in ("cyclic_prefix", "dmrs_hopping"):
        return None if value.lower() in _NO_HOPPING else value.lower()
    if name in SWITCHES:
        return _STATES.get(str(_whole(value)).lower(), value)
    if name == "subcarrier_spacing":
        return value
    value = _whole(value)
    return (value,) if name == "dmrs_ports" and isinstance(value, int) else value


def _whole(value: object) -> object:
    """7 for 7.0 or "0x7"."""
    if isinstance(value, float) and value.is_integer():
        return int(value)
    if isinstance(value, str) and _HEXADECIMAL.fullmatch(value):
        return int(value, 16)
    return value
