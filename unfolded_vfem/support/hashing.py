"""One spelling, and a short hash, for equal values."""

import hashlib
import json


def as_json(value: object) -> str:
    """One spelling for equal values. Complex numbers become text."""
    return json.dumps(value, sort_keys=True, separators=(",", ":"), default=str)


def digest(value: object) -> str:
    return hashlib.sha256(as_json(value).encode()).hexdigest()[:16]
