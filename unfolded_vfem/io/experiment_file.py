"""Experiment files, and flags on top of them."""

import math
from collections.abc import Mapping
from itertools import product
from pathlib import Path
from typing import Any

from ..limits import MAX_POINTS
from ..simulation import values as read
from ..simulation.checkpoints import resolve_with_checkpoint
from ..simulation.experiment import BOUNDS, Experiment, Point, bound_of
from ..simulation.resolve import key_name, merged, named
from ..simulation.settings import Settings, Stop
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


def _axis(key: str, value: Any) -> list[Any]:
    """The values of a sweep: a list, or MATLAB's start:step:stop."""
    if (
        isinstance(value, str)
        and (parts := value.split(":"))[1:]
        and not read.is_import_path(value.lstrip("0123456789."))
    ):
        start, *step, stop = map(read.real(-1e18, 1e18), parts)
        size = step[0] if step else 1
        if len(step) > 1 or not size or not 0 <= (stop - start) / size < MAX_POINTS:
            raise ValueError(
                f"{key}: expected start:step:stop with at most {MAX_POINTS} values, got {value!r}"
            )
        return [
            f"{round(start + i * size, 10):.12g}"
            for i in range(int((stop - start) / size + 1e-9) + 1)
        ]
    values = read.items(value)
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
    """A file's contents and the flags, sorted into common settings, curves and sweeps."""

    def __init__(
        self, raw: Any, folder: Path, flags: Mapping[str, Any], effort: str | None
    ) -> None:
        top = named(raw, _FILE_KEYS)
        if read.whole(1, 10**6)(top.pop("format", FORMAT)) != FORMAT:
            raise ValueError(f"it is of a later format; this release reads format {FORMAT}")
        efforts = {name: named(top.pop(name, None) or {}, _FILE_KEYS) for name in _EFFORTS}
        rule = merged(_EFFORTS[effort], efforts[effort]) if effort else {}
        top = merged(top, rule)
        self.folder, self.title = folder, read.text(top.pop("title", ""))
        self.bounds = read.several(read.choice((*BOUNDS, "none")))(top.pop("bounds", []))
        curves = top.pop("curves", None) or [{}]
        self.curves = [
            named(curve, _CURVE_KEYS)
            for curve in (curves if isinstance(curves, list) else [curves])
        ]
        sweep = named(top.pop("sweep", None) or {})
        if "ebn0_db" in top and ("ebn0_db" in rule or "ebn0_db" not in sweep):
            ebn0 = _axis("ebn0_db", top["ebn0_db"])
            if len(ebn0) > 1 or not sweep or "ebn0_db" in sweep:
                sweep = {"ebn0_db": None} | sweep | {"ebn0_db": ebn0}
        flags = dict(flags)
        for key, values in flags.pop("sweep", {}).items():
            sweep[key_name(key)] = values
        if "ebn0_db" in flags:
            ebn0 = [x for part in read.items(flags.pop("ebn0_db")) for x in _axis("ebn0_db", part)]
            if len(ebn0) > 1 or not sweep or "ebn0_db" in sweep:
                sweep = {"ebn0_db": None} | sweep | {"ebn0_db": ebn0}
            else:
                flags["ebn0_db"] = ebn0[0]
        self.common = with_files(top, folder)
        self.flags = merged(
            {k: v for k, v in rule.items() if k in _EFFORTS["quick"]}, with_files(flags, Path())
        )
        self.sweep = {key: _axis(key, values) for key, values in sweep.items() if key not in flags}
        self.sweep = self.sweep or {"ebn0_db": [None]}
        if len(self.curves) * math.prod(map(len, self.sweep.values())) > MAX_POINTS:
            raise ValueError(f"it has more than the limit of {MAX_POINTS} points")

    def raw_settings(self, curve: Mapping[str, Any], swept: Mapping[str, Any]) -> dict[str, Any]:
        given = {key: value for key, value in swept.items() if value is not None}
        return merged(
            self.common, with_files(curve, self.folder), with_files(given, self.folder), self.flags
        )

    def _curve(self, curve: Mapping[str, Any], others: Mapping[str, Any]) -> list[Point]:
        swept, points = next(iter(self.sweep)), []
        for x in self.sweep[swept]:
            raw = self.raw_settings(curve, {swept: x, **others})
            label, panel, every = (raw.pop(key, "") for key in _CURVE_KEYS)
            settings, stop = resolve_with_checkpoint(raw)
            first_label = points[0].curve if points else None
            names = [read.text(label) or _default_label(settings)]
            names += [
                f"{key} {value if isinstance(value, str) else _shown(value)}"
                for key, value in others.items()
            ]
            style = "iterations" if read.switch(every or False) else "last"
            shown = settings.ebn0_db if swept == "ebn0_db" else _shown(x)
            points.append(
                Point(
                    read.text(panel), first_label or ", ".join(names), style, shown, settings, stop
                )
            )
        return list(dict.fromkeys(points))

    def experiment(self, name: str) -> Experiment:
        swept, *others = self.sweep
        for curve in self.curves:
            for key in curve.keys() & self.sweep.keys():
                if self.sweep[key] != [None]:
                    raise ValueError(f"`{key}` is both swept and set by a curve")
        combinations = [
            dict(zip(others, values, strict=True))
            for values in product(*map(self.sweep.get, others))
        ]  # type: ignore[arg-type]
        curves = [self._curve(curve, values) for curve in self.curves for values in combinations]
        leaders: dict[str, list[Point]] = {}
        for points in curves:
            leaders.setdefault(points[0].panel, points)
        for points in leaders.values():
            wanted = [
                b
                for b in BOUNDS
                if b in self.bounds and (b != "fixed" or points[0].settings.checkpoint)
            ]
            curves += [[bound_of(point, bound) for point in points] for bound in wanted]
        labels = [(points[0].panel, points[0].curve) for points in curves]
        if len(set(labels)) < len(labels):
            twice = next(label for label in labels if labels.count(label) > 1)
            raise ValueError(f"two curves are labelled {twice[1]!r}; give each its own `label`")
        return Experiment(
            name, self.title, swept, tuple(point for points in curves for point in points)
        )


def read_experiment(
    path: Path | None, flags: Mapping[str, Any], effort: str | None = None
) -> Experiment:
    """The experiment of a file, or with no file the one curve that the flags describe."""
    if path is None:
        raw = {"bounds": ["fixed", "single-user"], "every_iteration": "checkpoint" not in flags}
        return Description(raw | {"ebn0_db": "1:5"}, Path(), flags, effort).experiment("results")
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
