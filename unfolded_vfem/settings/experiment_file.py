"""Experiment files, and flags on top of them."""

import math
import re
from collections import Counter
from collections.abc import Mapping
from itertools import chain, product
from pathlib import Path
from typing import Any

from ..limits import MAX_POINTS
from . import values as read
from .checkpoints import resolve_with_checkpoint
from .experiment import BOUNDS, Experiment, Point, bound_of
from .resolve import merged, named
from .schema import Settings, Stop
from .tables import read_table
from .yaml_file import read_yaml

FORMAT = 1
_CURVE_KEYS = ("label", "panel", "every_iteration")
_FILE_KEYS = ("format", "title", "curves", "sweep", "bounds", "quick", "full", *_CURVE_KEYS)
_EFFORTS = {
    "quick": {"frame_errors": 30, "max_bits": 200_000},
    "full": {"frame_errors": 500, "max_bits": 10**9},
}


def with_files(raw: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """Settings with the tables they name read in, and other paths taken from `folder`."""
    result = dict(raw)
    for key, value in raw.items():
        if not isinstance(value, str):
            continue
        name = value.strip().replace("\\", "/")
        if key in ("signatures", "taps", "interleaver"):
            is_path = Path(name).suffix[1:].isalpha() or (
                len(name) < 200 and (folder / name).is_file()
            )
            if is_path and name.lower() not in ("random", "none"):
                result[key] = read_table(folder / name, key == "taps", key == "interleaver")
        elif (key == "checkpoint" and (folder / name).is_file()) or (
            key in ("detector", "code") and ".py:" in name
        ):
            result[key] = str(folder / name)
    return result


def _range(key: str, text: str) -> list[str]:
    start, *step, stop = map(read.real(-1e18, 1e18), text.split(":"))
    size = step[0] if step else 1
    if len(step) > 1 or not size or not 0 <= (stop - start) / size < MAX_POINTS:
        raise ValueError(
            f"{key}: expected start:step:stop of up to {MAX_POINTS} values, got {text}"
        )
    count = int((stop - start) / size + 1e-9) + 1
    return [f"{round(start + i * size, 10):.12g}" for i in range(count)]


def _axis(key: str, value: Any) -> list[Any]:
    """The values of a sweep: a list, in which MATLAB's start:step:stop may stand."""
    values: list[Any] = []
    for item in read.items(value):
        is_range = isinstance(item, str) and re.fullmatch(r"[-+0-9.,e]+(:[-+0-9.,e]+)+", item)
        values += _range(key, item) if is_range else [item]
        if len(values) > MAX_POINTS:
            break
    if not values:
        raise ValueError(f"the sweep of {key} has no values")
    return values


def _shown(value: Any) -> float | str:
    if isinstance(value, list | tuple | Mapping):
        return " ".join(map(str, value.values() if isinstance(value, Mapping) else value))[:60]
    try:
        return read.real(-math.inf, math.inf)(value)
    except ValueError:
        return str(value)


def _default_label(settings: Settings) -> str:
    if settings.checkpoint:
        return Path(settings.checkpoint).name.removesuffix(".safetensors")
    estimate = [] if settings.estimate == "none" else [settings.estimate]
    return ", ".join([settings.detector.rpartition(":")[2], settings.schedule, *estimate])


class Description:
    """A file's contents and the flags, sorted into common settings, curves and sweeps.

    Flags win over `--quick` and `--full`, those over a curve, and a curve over the file's top.
    """

    def __init__(
        self, raw: Any, folder: Path, flags: Mapping[str, Any], effort: str | None
    ) -> None:
        top = named(raw, _FILE_KEYS)
        if read.whole(1, 10**6)(top.pop("format", FORMAT)) != FORMAT:
            raise ValueError(f"it is of a later format; this release reads format {FORMAT}")
        efforts = {name: named(top.pop(name, None) or {}, ("sweep",)) for name in _EFFORTS}
        rule = merged(_EFFORTS[effort], efforts[effort]) if effort else {}
        self.folder, self.title = folder, read.text(top.pop("title", ""))
        self.bounds = read.several(read.choice((*BOUNDS, "none")))(top.pop("bounds", []))
        curves = top.pop("curves", None) or [{}]
        listed = curves if isinstance(curves, list) else [curves]
        self.curves = [with_files(named(curve, _CURVE_KEYS), folder) for curve in listed]
        self.sweep: dict[str, list[Any]] = {}
        self.common = with_files(self._take_sweeps(top), folder)
        for key in self.sweep.keys() & {key for curve in self.curves for key in curve}:
            raise ValueError(f"`{key}` is both swept and set by a curve")
        self.flags: dict[str, Any] = {}
        for layer, base in (rule, folder), (dict(flags), Path()):
            fixed = with_files(self._take_sweeps(layer), base)
            self.sweep = {key: values for key, values in self.sweep.items() if key not in fixed}
            self.flags = merged(self.flags, fixed)
        self.sweep = self.sweep or {"ebn0_db": [None]}
        if len(self.curves) * math.prod(map(len, self.sweep.values())) > MAX_POINTS:
            raise ValueError(f"it has more than the limit of {MAX_POINTS} points")

    def _take_sweeps(self, layer: dict[str, Any]) -> dict[str, Any]:
        """Move a layer's sweeps to `self.sweep`. A list of Eb/N0 is one, and goes on the x axis."""
        self.sweep |= {k: _axis(k, v) for k, v in named(layer.pop("sweep", None) or {}).items()}
        if "ebn0_db" in layer:
            values = _axis("ebn0_db", layer.pop("ebn0_db"))
            if len(values) == 1:
                return layer | {"ebn0_db": values[0]}
            self.sweep = {"ebn0_db": values} | self.sweep | {"ebn0_db": values}
        return layer

    def raw_settings(self, curve: Mapping[str, Any], swept: Mapping[str, Any]) -> dict[str, Any]:
        given = {key: value for key, value in swept.items() if value is not None}
        return merged(self.common, curve, self.flags, with_files(given, self.folder))

    def _curve(self, curve: Mapping[str, Any], others: Mapping[str, Any]) -> list[Point]:
        swept, points = next(iter(self.sweep)), list[Point]()
        suffix = "".join(
            f", {key} {value if isinstance(value, str) else _shown(value)}"
            for key, value in others.items()
        )
        for x in self.sweep[swept]:
            raw = self.raw_settings(curve, {swept: x, **others})
            label, panel, every = (read.text(raw.pop(key, "")) for key in _CURVE_KEYS)
            settings, stop = resolve_with_checkpoint(raw)
            label = points[0].curve if points else (label or _default_label(settings)) + suffix
            style = "iterations" if read.switch(every or False) else "last"
            shown = settings.ebn0_db if swept == "ebn0_db" else _shown(x)
            points.append(Point(panel, label, style, shown, settings, stop))
        return list(dict.fromkeys(points))

    def experiment(self, name: str) -> Experiment:
        swept, *others = self.sweep
        rest = [
            dict(zip(others, v, strict=True)) for v in product(*[self.sweep[k] for k in others])
        ]
        curves = [self._curve(curve, values) for curve in self.curves for values in rest]
        leaders: dict[str, list[Point]] = {}
        for points in curves:
            leaders.setdefault(points[0].panel, points)
        for points in leaders.values():
            for bound in BOUNDS:
                if bound in self.bounds and (bound != "fixed" or points[0].settings.checkpoint):
                    curves.append([bound_of(point, bound) for point in points])
        (_, label), uses = Counter((c[0].panel, c[0].curve) for c in curves).most_common(1)[0]
        if uses > 1:
            raise ValueError(f"two curves are labelled {label!r}; give each its own `label`")
        return Experiment(name, self.title, swept, tuple(chain(*curves)))


def read_experiment(
    path: Path | None, flags: Mapping[str, Any], effort: str | None = None
) -> Experiment:
    """The experiment of a file, or with no file the one curve that the flags describe."""
    if path is None:
        raw = {"bounds": ["fixed", "single-user"], "every_iteration": "checkpoint" not in flags}
        raw |= {} if "sweep" in flags else {"ebn0_db": "1:5"}
        return Description(raw, Path(), flags, effort).experiment("results")
    raw = read_yaml(path)
    try:
        return Description(raw, path.parent, flags, effort).experiment(path.stem)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def read_one_point(
    path: Path | None, flags: Mapping[str, Any], base: dict[str, Any] | None = None
) -> tuple[Settings, Stop, dict[str, Any]]:
    """The first curve's first point, and the raw settings that the user gave for it."""
    raw = {} if path is None else read_yaml(path)
    description = Description(raw, Path() if path is None else path.parent, flags, None)
    given = description.raw_settings(
        description.curves[0], {k: v[0] for k, v in description.sweep.items()}
    )
    given = {key: value for key, value in given.items() if key not in _CURVE_KEYS}
    return *resolve_with_checkpoint(given, base), given
