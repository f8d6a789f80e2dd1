"""One spelling, and a short hash, for equal values."""

import hashlib
import json
from typing import Any


def as_json(value: Any) -> str:
    """One spelling for equal values. Complex numbers become text."""
    return json.dumps(value, sort_keys=True, separators=(",", ":"), default=str)


def digest(value: Any) -> str:
    return hashlib.sha256(as_json(value).encode()).hexdigest()[:16]
