"""Experiment files, and flags on top of them."""

import math
import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain, permutations, product
from pathlib import Path
from typing import NamedTuple

from torch import nn

from ..support.files import locate
from ..support.limits import MAX_POINTS
from ..support.messages import naming
from ..support.registry import CHANNELS
from . import values as read
from .build_link import sizes_of_set
from .checkpoints import read_checkpoint, resolve_with_checkpoint
from .describe import describe, driver_of, under
from .experiment import BOUNDS, Experiment, Point, bound_of, has_fixed_twin
from .own_modules import NO_MODULES, OwnModules
from .parse import Given, named, parse, parse_value
from .resolve import merged
from .schema import NOISE_SETTINGS, Settings, Stop
from .sweeps import Step, sweep_steps
from .yaml_file import read_yaml

FORMAT = 1
_CURVE_KEYS = ("label", "panel", "every_iteration")
_FILE_KEYS = ("format", "title", "curves", "sweep", "bounds", "quick", "full", *_CURVE_KEYS)
EFFORTS = {
    "quick": {"frame_errors": 30, "max_bits": 200_000},
    "full": {"frame_errors": 500, "max_bits": 10**9},
}


def experiment_path(name: str | os.PathLike[str] | None) -> Path | None:
    return None if name is None else locate(name, "experiment", "eval", ".yaml")


def _parse_curve(raw: Mapping[str, object], folder: Path) -> Given:
    """Settings, and how their curve is drawn."""
    look = {key: read.text(raw[key]) for key in _CURVE_KEYS if key in raw}
    return parse({key: value for key, value in raw.items() if key not in look}, folder) | look


def _label_parts(settings: Settings) -> list[str]:
    if settings.checkpoint:
        return [Path(settings.checkpoint).name.removesuffix(".safetensors"), "", ""]
    layers = map(settings.of_layer, range(settings.iterations))
    detectors = dict.fromkeys(layer.detector.rpartition(":")[2] for layer in layers)
    estimate = "" if settings.estimate == "none" else settings.estimate
    return [" + ".join(detectors), settings.schedule, estimate]


def _default_label(points: Sequence[Settings]) -> str:
    """From what all points of a curve have in common."""
    names = [_label_parts(each) for each in points]
    shared = [column[0] for column in zip(*names, strict=True) if len(set(column)) == 1]
    return ", ".join(name.rpartition(":")[2] for name in shared if name) or "receiver"


def _noise_of(settings: Settings, key: str) -> float:
    if (settings.snr_db is None) != (key == "ebn0_db"):
        raise ValueError("all curves must set the noise alike, by `ebn0_db` or by `snr_db`")
    return getattr(settings, key)


class OnePoint(NamedTuple):
    settings: Settings
    stop: Stop
    given: Given  # what the user said of it
    own: OwnModules


class Plan:
    """A file's contents and the flags, typed and sorted into common settings, curves and sweeps.

    Flags win over `--quick` and `--full`, those over a curve, and a curve over the file's top.
    A `model` is the receiver of every curve.
    """

    def __init__(
        self,
        raw: object,
        folder: Path,
        flags: Mapping[str, object],
        *,
        effort: str | None = None,
        model: nn.Module | None = None,
    ) -> None:
        top = named(raw, _FILE_KEYS)
        flags = named(flags, _FILE_KEYS)
        top |= {key: flags.pop(key) for key in ("title", "curves", "bounds") if key in flags}
        if read.whole(1, 10**6)(top.pop("format", FORMAT)) != FORMAT:
            raise ValueError(f"it is of a later format; this release reads format {FORMAT}")
        efforts = {name: named(top.pop(name, None) or {}, ("sweep",)) for name in EFFORTS}
        rule = merged(EFFORTS[effort], efforts[effort]) if effort else {}
        self.title = read.text(top.pop("title", ""))
        self.model = model
        self.description = None if model is None else describe(driver_of(model).receiver)
        self.bounds = read.several(read.choice((*BOUNDS, "none")))(top.pop("bounds", []))
        curves = top.pop("curves", None) or [{}]
        listed = curves if isinstance(curves, list) else [curves]
        self.curves = [_parse_curve(named(curve, _CURVE_KEYS), folder) for curve in listed]
        self.sweep: dict[str, list[Step]] = {}
        self.noise: str | None = None  # the setting for it that the file's top or a flag has
        self.common = self._take_sweeps(top, folder)
        self._check_curves()
        self.flags: Given = {}
        for layer, base in (rule, folder), (flags, Path()):
            fixed = self._take_sweeps(layer, base)
            self.sweep = {key: steps for key, steps in self.sweep.items() if key not in fixed}
            self.flags = merged(self.flags, fixed)
        if len(self.curves) * math.prod(map(len, self.sweep.values())) > MAX_POINTS:
            raise ValueError(f"it has more than the limit of {MAX_POINTS} points")

    def _check_curves(self) -> None:
        keys = {key for curve in self.curves for key in curve}
        for key in self.sweep.keys() & keys:
            raise ValueError(f"`{key}` is both swept and set by a curve")
        for swept, own in permutations(NOISE_SETTINGS):
            if swept in self.sweep and own in keys:
                raise ValueError(f"`{swept}` is swept, so a curve cannot set the noise by `{own}`")

    def _take_sweeps(self, layer: dict[str, object], folder: Path) -> Given:
        """Move a layer's sweeps to `self.sweep`. A list of Eb/N0 or SNR is one, on the x axis."""
        swept = named(layer.pop("sweep", None) or {})
        noises = [key for key in NOISE_SETTINGS if key in swept or layer.get(key) is not None]
        if len(noises) > 1:
            raise ValueError("give either `ebn0_db` or `snr_db`")
        for key, values in swept.items():
            self.sweep[key] = sweep_steps(key, values, folder)
        single = {}
        for key in noises:
            self.noise = key
            self.sweep = {
                k: v for k, v in self.sweep.items() if k == key or k not in NOISE_SETTINGS
            }
            steps = sweep_steps(key, layer.pop(key), folder) if key in layer else []
            if len(steps) > 1:
                self.sweep = {key: steps} | self.sweep | {key: steps}
            elif steps:
                single[key] = steps[0].value
        return _parse_curve(layer, folder) | single

    def _given(self, curve: Given, steps: Mapping[str, Step]) -> Given:
        swept = {key: step.value for key, step in steps.items()}
        return merged(self.common, curve, self.flags, swept)

    def one_point(self, given: Given, base: Given | None = None) -> OnePoint:
        given = {key: value for key, value in given.items() if key not in _CURVE_KEYS}
        given = sizes_of_set(given) | given
        if self.description is None:
            return OnePoint(*resolve_with_checkpoint(given, base), given, NO_MODULES)
        described = self.description
        base = (base or {}) | described.given
        settings, stop = resolve_with_checkpoint(under(described, given), base)
        return OnePoint(settings, stop, given, described.own)

    def first_given(self) -> Given:
        return self._given(self.curves[0], {key: steps[0] for key, steps in self.sweep.items()})

    def first_point(self, base: Given | None = None) -> OnePoint:
        return self.one_point(self.first_given(), base)

    def _curve(self, curve: Given, swept: str, others: Mapping[str, Step]) -> list[Point]:
        suffix = "".join(f", {key} {step.label}" for key, step in others.items())
        points: list[Point] = []
        steps: list[Step | None] = [*self.sweep.get(swept, [])] or [None]
        for step in steps:
            given = self._given(curve, others if step is None else {swept: step, **others})
            label, panel, every = (given.get(key, "") for key in _CURVE_KEYS)
            settings, stop, _, own = self.one_point(given)
            style = "iterations" if read.switch(every or False) else "last"
            x = step.x if step and swept not in NOISE_SETTINGS else _noise_of(settings, swept)
            points.append(Point(panel, label, style, x, settings, stop, own, self.model))
        name = (points[0].curve or _default_label([point.settings for point in points])) + suffix
        return list(dict.fromkeys(replace(point, curve=name) for point in points))

    def _noise_of_curves(self) -> str:
        return "ebn0_db" if self.first_point().settings.snr_db is None else "snr_db"

    def experiment(self, name: str) -> Experiment:
        swept, *others = self.sweep or [self.noise or self._noise_of_curves()]
        choices = product(*[self.sweep[key] for key in others])
        rest = [dict(zip(others, steps, strict=True)) for steps in choices]
        curves = [self._curve(curve, swept, steps) for curve in self.curves for steps in rest]
        leaders: dict[str, list[Point]] = {}
        for points in curves:
            leaders.setdefault(points[0].panel, points)
        for points in leaders.values():
            for bound in BOUNDS:
                if bound in self.bounds and (bound != "fixed" or has_fixed_twin(points[0])):
                    curves.append([bound_of(point, bound) for point in points])
        (_, label), uses = Counter((c[0].panel, c[0].curve) for c in curves).most_common(1)[0]
        if uses > 1:
            raise ValueError(f"two curves are labelled {label!r}; give each its own `label`")
        return Experiment(name, self.title, swept, tuple(chain(*curves)))


def _defaults(flags: Mapping[str, object], *, has_model: bool) -> dict[str, object]:
    """What stands in for a file."""
    is_alone = not (has_model or {"checkpoint", "curves"} & flags.keys())
    defaults: dict[str, object] = {"every_iteration": is_alone}
    is_pusch = any(key.startswith("pusch") for key in flags)
    if "sweep" not in flags:
        defaults |= {"snr_db": "-5:5:25"} if is_pusch else {"ebn0_db": "1:5"}
    channel = parse_value("channel", flags.get("channel"), None)
    is_by_snr = "snr_db" in flags or "snr_db" in named(flags.get("sweep") or {})
    if not (is_by_snr or is_pusch):
        defaults["bounds"] = ["fixed", "single-user"] if channel in (None, *CHANNELS) else ["fixed"]
    return defaults


def read_experiment(
    path: Path | None,
    flags: Mapping[str, object],
    effort: str | None = None,
    model: nn.Module | None = None,
) -> Experiment:
    """The experiment of a file, or with no file the one curve that the flags describe."""
    if path is None:
        raw = _defaults(named(flags, _FILE_KEYS), has_model=model is not None)
        return Plan(raw, Path(), flags, effort=effort, model=model).experiment("results")
    raw = read_yaml(path)
    with naming(path):
        return Plan(raw, path.parent, flags, effort=effort, model=model).experiment(path.stem)


def _plan_of(
    experiment: str | os.PathLike[str] | None, flags: Mapping[str, object], model: nn.Module | None
) -> Plan:
    path = experiment_path(experiment)
    raw, folder = ({}, Path()) if path is None else (read_yaml(path), path.parent)
    return Plan(raw, folder, flags, model=model)


def names_pusch(experiment: str | os.PathLike[str] | None, flags: Mapping[str, object]) -> bool:
    """Whether the first point, or its checkpoint, has fields of 5G slots."""
    given = _plan_of(experiment, flags, None).first_given()
    if given.get("checkpoint") is not None:
        given = read_checkpoint(given["checkpoint"]).given | given
    return any(key.startswith("pusch") and value for key, value in given.items())


def read_one_point(
    experiment: str | os.PathLike[str] | None,
    flags: Mapping[str, object],
    *,
    base: Given | None = None,
    model: nn.Module | None = None,
) -> OnePoint:
    """The first curve's first point."""
    plan = _plan_of(experiment, flags, model)
    for key in plan.sweep.keys() & named(flags, _FILE_KEYS).keys():
        raise ValueError(f"this takes one value of {key}, not several; only error rates are swept")
    return plan.first_point(base)
