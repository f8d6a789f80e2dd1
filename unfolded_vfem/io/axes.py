"""Works out which axes a capture's arrays have, when singleton axes are missing or misplaced.

B counts frames, N chips, K users and L taps. T is time, whose length differs between variables.
"""

import warnings
from collections.abc import Mapping
from itertools import combinations

import numpy as np

# name: (its axes, those that may be of length one to serve all)
AXES = {
    "received": ("BNT", ""),
    "signatures": ("BNKT", "BT"),
    "taps": ("BNKL", "B"),
    "amplitudes": ("BK", "BK"),
    "noise_var": ("B", "B"),
    "amplitude_error": ("B", "B"),
    "channel_error": ("B", "B"),
    "interleaver": ("BKT", "BK"),
    "bits": ("BKT", ""),
}
Shape = tuple[int, ...]


def as_told(
    name: str, array: np.ndarray, told: str, *, kept: int = 0, full: str = ""
) -> np.ndarray:
    """With the axes `told` in our order. The last `kept` axes are not among them, and stay."""
    full = full or AXES[name][0]
    count = array.ndim - kept
    shape = array.shape[:count]
    last = array.shape[count:]
    if len(set(told)) < len(told) or set(told) - set(full):
        raise ValueError(f"--axes {name}={told}: use each of the letters {full} at most once")
    sizes = shape if len(shape) <= len(told) else tuple(n for n in shape if n > 1)
    if len(sizes) > len(told):
        raise ValueError(
            f"--axes {name}={told} names {len(told)} axes, but its shape is {list(shape)}"
        )
    order = told + "".join(axis for axis in full if axis not in told)
    padded = array.reshape(
        sizes + (1,) * (len(full) - len(sizes)) + last
    )  # MATLAB drops trailing ones
    return padded.transpose([*map(order.index, full), *range(len(full), padded.ndim)])


def _with_gains_told(
    arrays: Mapping[str, np.ndarray], told: Mapping[str, str]
) -> Mapping[str, str]:
    """Signatures shaped as the samples are one user's gains, not a user for each time."""
    if "signatures" not in arrays or "signatures" in told:
        return told
    ours = [n for n in arrays["signatures"].shape if n > 1]
    theirs = [n for n in arrays["received"].shape if n > 1]
    if ours != theirs or not ours or ours[-1] in np.shape(arrays.get("amplitudes", 0)):
        return told
    if len(ours) == 1:
        return {"received": "T", "signatures": "T", **told}
    if ours[-1] > 2 * ours[-2]:
        warnings.warn(
            f"signatures {ours} are read as {ours[-1]} users. For one user with a gain for each "
            "sample, pass --axes received=BT signatures=BT, with N for B if those are antennas",
            stacklevel=2,
        )
    return told


def _readings(name: str, shape: Shape) -> dict[Shape, bool]:
    """Full shapes that keep the order of the axes, and whether each is a documented form."""
    full = AXES[name][0]
    sizes = [n for n in shape if n > 1]
    last = (1,) if name == "signatures" and len(shape) < 4 else ()
    documented = (1,) * (len(full) - len(shape) - len(last)) + shape + last
    readings = {}
    for places in combinations(range(len(full)), len(sizes)):
        reading = tuple(sizes[places.index(i)] if i in places else 1 for i in range(len(full)))
        needs_last = name in ("received", "taps", "interleaver", "bits") and sizes
        if reading == documented or not needs_last or reading[-1] > 1:
            readings[reading] = reading == documented
    return readings


def _fits(name: str, shape: Shape, sizes: Mapping[str, int]) -> bool:
    full, flexible = AXES[name]
    timed = "BNKT" if name in ("received", "signatures") else "BNK"
    pairs = zip(full, shape, strict=True)
    return all(
        axis not in timed or n == sizes[axis] or (n == 1 and axis in flexible) for axis, n in pairs
    )


def arranged(arrays: Mapping[str, np.ndarray], told: Mapping[str, str]) -> dict[str, np.ndarray]:
    """Every array with all its axes. A documented form wins; two other readings are an error."""
    told = _with_gains_told(arrays, told)
    given = {
        name: as_told(name, a, told[name].upper()) if name in told else a
        for name, a in arrays.items()
    }
    readings = {
        name: {a.shape: True} if name in told else _readings(name, a.shape)
        for name, a in given.items()
    }
    channel = "taps" if "taps" in arrays else "signatures"
    solutions: list[tuple[int, dict[str, list[Shape]]]] = []
    for received in readings["received"]:
        for users in {shape[2] for shape in readings[channel]}:
            sizes = dict(zip("BNT", received, strict=True), K=users)
            fitting = {
                name: [s for s in own if _fits(name, s, sizes)] for name, own in readings.items()
            }
            if all(fitting.values()):
                best = {
                    name: [s for s in own if readings[name][s]] or own
                    for name, own in fitting.items()
                }
                solutions.append((sum(readings[name][own[0]] for name, own in best.items()), best))
    shapes = ", ".join(f"{name} {list(np.shape(array))}" for name, array in arrays.items())
    if not solutions:
        forms = {name: AXES[name][0] for name in arrays} | {
            channel: "BNKL" if channel == "taps" else "BNK"
        }
        expected = ", ".join(f"{name} [{', '.join(form)}]" for name, form in forms.items())
        raise ValueError(
            f"the shapes do not agree: expected {expected}; got {shapes}. "
            "For another order, pass e.g. --axes received=NTB"
        )
    top = [best for score, best in solutions if score == max(score for score, _ in solutions)]
    for name in arrays:
        if len(options := {shape for best in top for shape in best[name]}) > 1:
            either = " or ".join(map(str, sorted(map(list, options))))
            raise ValueError(
                f"{name} may be {either} as {AXES[name][0]}, given {shapes}; "
                f"say which with --axes {name}=..."
            )
    return {name: array.reshape(top[0][name][0]) for name, array in given.items()}
