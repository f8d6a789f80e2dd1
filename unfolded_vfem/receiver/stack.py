"""Builds a receiver's layers from one module, or a list of them, for each part."""

from collections.abc import Sequence

from torch import nn

from ..channel.modulation import Modulation, is_same_modulation
from ..channel.nesting import nested_schemes
from ..coding.code import are_different
from ..detectors.base import Detector
from ..detectors.plain import as_detector
from ..estimation.chain import named_m_step
from ..support.limits import MAX_ITERATIONS
from ..support.messages import count_within, one_of
from ..support.registry import ESTIMATES, M_STEP_TIMES, SCHEDULES
from .layer import Layer

Modules = nn.Module | Sequence[nn.Module]
Estimates = str | nn.Module | Sequence[str | nn.Module | None]
DEFAULT_ITERATIONS = 5


def as_list(given: object) -> list[object] | None:
    """None if it is one part for all layers."""
    return list(given) if isinstance(given, list | tuple | nn.ModuleList) else None


def _count_layers(iterations: int | None, **parts: object) -> int:
    counts = {} if iterations is None else {"iterations": iterations}
    for name, given in parts.items():
        listed = as_list(given)
        if listed is not None:
            counts[f"len({name})"] = len(listed)
    for what, count in counts.items():
        count_within(what, count, 1, MAX_ITERATIONS)
    if len(set(counts.values())) > 1:
        told = ", but ".join(f"{what} is {count}" for what, count in counts.items())
        raise ValueError(f"the number of layers is unclear: {told}")
    return next(iter(counts.values()), DEFAULT_ITERATIONS)


def _for_each_layer(given: object, count: int) -> list[object]:
    return as_list(given) or [given] * count


def _modules(name: str, given: Modules, count: int) -> list[nn.Module]:
    modules = []
    for module in _for_each_layer(given, count):
        if not isinstance(module, nn.Module):
            raise TypeError(f"the {name} must be an nn.Module instance, got {module!r}")
        modules.append(module)
    return modules


def _detectors(given: Modules, count: int) -> list[Detector]:
    """Layers that are given one module also share its adapter."""
    modules = _modules("detector", given, count)
    adapted = {module: as_detector(module) for module in dict.fromkeys(modules)}
    return [adapted[module] for module in modules]


def _estimators(given: Estimates, count: int, scheme: Modulation) -> list[nn.Module | None]:
    named: dict[str, nn.Module | None] = {}
    estimators: list[nn.Module | None] = []
    for each in _for_each_layer(given, count):
        if isinstance(each, nn.Module) or (each is None and as_list(given)):
            estimators.append(each)
            continue
        name = one_of("estimate", each, ESTIMATES)
        if name not in named:
            named[name] = named_m_step(name, scheme)
        estimators.append(named[name])
    return estimators


def check_one_link(layers: Sequence[Layer]) -> None:
    """All layers work on the same frames, so they must agree on what was sent."""
    first = layers[0].parts
    for number, layer in enumerate(layers[1:], 2):
        parts = layer.parts
        if not is_same_modulation(first.detector.scheme, parts.detector.scheme):
            names = f"{first.detector.modulation} and {parts.detector.modulation}"
            raise ValueError(
                f"the detectors of layers 1 and {number} have different constellations: {names}"
            )
        spans_others = first.decoder.spanned_streams != parts.decoder.spanned_streams
        if spans_others or are_different(first.decoder.outer_code(), parts.decoder.outer_code()):
            raise ValueError(f"the decoders of layers 1 and {number} are for different codes")


def own_modulations(modulations: Sequence[str] | None, layers: Sequence[Layer]) -> list[str] | None:
    """The users' own, by their usual names, or None if all have the detector's."""
    parts = layers[0].parts
    largest = parts.detector.modulation
    schemes = [] if modulations is None else nested_schemes(modulations)
    if all(scheme.name == largest for scheme in schemes):
        return None
    needed = max(schemes, key=lambda scheme: scheme.bits).name
    if largest != needed:
        raise ValueError(f"the detector needs the largest modulation, {needed}; it has {largest}")
    if parts.decoder.stream_lengths() is None:
        raise ValueError("users of different modulations need a code each: use PerUser(decoders)")
    for layer in layers:
        if not layer.parts.detector.uses_priors:
            raise ValueError(
                f"{type(layer.detector).__name__} takes no priors, which different modulations "
                "need. The first pass of GaussianSISO is the LMMSE detector"
            )
    return [scheme.name for scheme in schemes]


def build_layers(
    detector: Modules,
    decoder: Modules,
    estimate: Estimates,
    *,
    iterations: int | None,
    schedule: str,
    m_step: str,
) -> list[Layer]:
    """The arguments are those of `TurboReceiver`. The layers have no parameters yet."""
    count = _count_layers(iterations, detector=detector, decoder=decoder, estimate=estimate)
    detectors = _detectors(detector, count)
    decoders = _modules("decoder", decoder, count)
    estimators = _estimators(estimate, count, detectors[0].scheme)
    one_of("schedule", schedule, SCHEDULES)
    is_per_user = one_of("m_step", m_step, M_STEP_TIMES) == "user"
    if is_per_user and (schedule == "flooding" or all(step is None for step in estimators)):
        raise ValueError("m_step='user' needs the sequential or hybrid schedule, and an estimate")
    layers = [
        Layer(*modules, index=index, schedule=schedule, m_step=m_step)
        for index, modules in enumerate(zip(detectors, decoders, estimators, strict=True))
    ]
    check_one_link(layers)
    first = layers[0].parts.decoder
    needs_all_users = first.spanned_streams > 1 or first.stream_lengths() is not None
    if schedule == "sequential" and needs_all_users:
        raise ValueError(
            "a codeword over several streams, or a code for each user, needs the flooding or "
            "hybrid schedule"
        )
    return layers
