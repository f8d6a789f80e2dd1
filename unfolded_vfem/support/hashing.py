"""One spelling, and a short hash, for equal values."""

import hashlib
import json


def frozen(value: object) -> object:
    """Python's own numbers for NumPy's and torch's, and tuples for lists."""
    value = value.tolist() if hasattr(value, "tolist") else value
    return tuple(map(frozen, value)) if isinstance(value, list | tuple | range) else value


def as_json(value: object) -> str:
    """One spelling for equal values. Complex numbers become text."""
    return json.dumps(value, sort_keys=True, separators=(",", ":"), default=str)


def digest(value: object) -> str:
    return hashlib.sha256(as_json(value).encode()).hexdigest()[:16]
