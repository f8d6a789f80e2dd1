"""Builds the receiver that settings name."""

import copy
import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import NotRequired, TypedDict, TypeVar

import torch
from torch import nn

from ..detectors.plain import as_detector
from ..estimation.pilots.prior import BAND, ChannelPrior
from ..kernels.random.op import FrameRandom
from ..nr.allocations import prior_of
from ..nr.receiver import PUSCHReceiver
from ..nr.transmitter import precoder_of
from ..receiver.presets import preset
from ..receiver.turbo import TurboReceiver
from ..support.registry import DETECTORS, ESTIMATES, OFDM_CHANNELS, PILOT_ESTIMATORS, PRESETS, load
from .amplifiers import build_amplifiers
from .build_link import channel_of, grid_of, slot_channel
from .construct import build_decoder, constellation_of, construct
from .own_modules import NO_MODULES, OwnModules
from .plugins import import_class
from .schema import PART_SETTINGS, Settings
from .slots import slot_in, users_in

T = TypeVar("T")
_FITTED_SLOTS = 256


class _Options(TypedDict):
    """Of `TurboReceiver`."""

    m_step: str
    learn: tuple[str, ...]
    share: bool
    early_exit: bool
    estimate: NotRequired[list[str | nn.Module]]


def build_detector(settings: Settings, own: nn.Module | None = None) -> nn.Module:
    name = settings.detector
    detector = own
    if detector is None:
        kind = load(DETECTORS[name]) if name in DETECTORS else import_class(name)
        sweeps = [("sweeps", settings.sweeps)] if settings.sweeps else []
        offered = {"modulation": constellation_of(settings)}
        detector = construct(kind, [*settings.detector_options, *sweeps], offered)
    modulation = constellation_of(settings) if settings.is_pusch else settings.modulation
    if as_detector(detector).modulation != modulation:
        raise ValueError(f"detector {name} does not work with {modulation}")
    return detector


def build_prior(settings: Settings) -> ChannelPrior | None:
    """None for the one that the M step makes for whatever grid it meets."""
    limits = {name: getattr(settings, name) for name in ("max_delay", "max_doppler")}
    limits = {name: value for name, value in limits.items() if value is not None}
    if settings.prior == "generic" and settings.is_pusch:
        return prior_of(users_in(settings), **limits)
    if settings.prior == "generic":
        return ChannelPrior.generic(grid_of(settings), **limits) if limits else None
    if limits or settings.channel not in OFDM_CHANNELS:
        raise ValueError(
            "a fitted prior needs the channel tdl or set, and no max_delay or _doppler"
        )
    width = BAND if settings.channel == "tdl" else None  # so that it serves any width
    if settings.is_pusch:
        model = slot_channel(settings, width)
    else:
        settings = replace(settings, subcarriers=width or settings.subcarriers)
        model = channel_of(settings, grid_of(settings))
    random = FrameRandom(0, 0, _FITTED_SLOTS, torch.device("cpu"))
    channels = model.for_purpose("training").draw(random, torch.complex64, 0)
    if settings.is_pusch:
        channels = precoder_of(slot_in(settings)).layers_channel(channels)
    return ChannelPrior.fit(channels)


def build_estimate(
    settings: Settings, own: nn.Module | None, prior: Callable[[], ChannelPrior | None]
) -> str | nn.Module:
    """`prior` is asked only by an M step that takes one."""
    if own is not None:
        return own
    if settings.estimate in PILOT_ESTIMATORS:
        kind = load(PILOT_ESTIMATORS[settings.estimate])
        takes_prior = "prior" in inspect.signature(kind).parameters
        return construct(kind, settings.estimate_options, {"prior": prior()} if takes_prior else {})
    if settings.estimate not in ESTIMATES:
        return construct(import_class(settings.estimate), settings.estimate_options)
    if settings.estimate_options:
        raise ValueError(f"estimate {settings.estimate} takes no estimate_options")
    return settings.estimate


def _by_layer(
    key: str,
    settings: Settings,
    own: OwnModules,
    build: Callable[[Settings, nn.Module | None, int], T],
) -> list[T]:
    """Layers with equal settings of the part `key` share one instance, unless it is `per_layer`."""
    is_per_layer = key in settings.per_layer
    needs_copies = is_per_layer and isinstance(getattr(own, key), nn.Module)
    built: dict[object, T] = {}
    parts = []
    for index in range(settings.iterations):
        layer = settings.of_layer(index)
        module = own.in_layer(key, index)
        if needs_copies and index > 0:
            module = copy.deepcopy(module)
        described = tuple(getattr(layer, name) for name in PART_SETTINGS[key])
        recipe = described if module is None else module
        if recipe not in built or (is_per_layer and module is None):
            built[recipe] = build(layer, module, index)
        parts.append(built[recipe])
    return parts


def build_receiver(
    settings: Settings,
    own: OwnModules = NO_MODULES,
    priors: Mapping[int, ChannelPrior] | None = None,
) -> TurboReceiver:
    """The receiver with its parameters at their initial values.

    Args:
        priors: by the index of a layer, in place of the channel prior of the settings.
    """
    usual_prior = lru_cache(lambda: build_prior(settings))

    def estimate(layer: Settings, module: nn.Module | None, index: int) -> str | nn.Module:
        return build_estimate(layer, module, lambda: (priors or {}).get(index) or usual_prior())

    estimates = _by_layer("estimate", settings, own, estimate)
    options = _Options(
        m_step=settings.m_step,
        learn=settings.learn,
        share=settings.share,
        early_exit=settings.early_exit,
    )
    if settings.is_pusch:
        return _slot_receiver(settings, own, options | {"estimate": estimates})
    decoders = _by_layer("code", settings, own, lambda layer, x, _: build_decoder(layer, x))
    if any(step != "none" for step in estimates):  # else a preset has its own
        options["estimate"] = estimates
    if settings.detector in PRESETS:
        return _preset(settings, decoders, options)
    detectors = _by_layer("detector", settings, own, lambda layer, x, _: build_detector(layer, x))
    return TurboReceiver(detectors, decoders, schedule=settings.schedule, **options)


def _slot_receiver(settings: Settings, own: OwnModules, options: _Options) -> PUSCHReceiver:
    layers = [settings.of_layer(index) for index in range(settings.iterations)]
    has_own_decoder = own.code is not None or any(x.code != Settings.code for x in layers)
    if has_own_decoder or settings.detector in PRESETS:
        raise ValueError("5G slots have their own decoder, so they take no other, nor a preset")
    return PUSCHReceiver(
        users_in(settings),
        _by_layer("detector", settings, own, lambda layer, x, _: build_detector(layer, x)),
        decoder_options=[dict(layer.decoder_options) for layer in layers],
        schedule=settings.schedule,
        amplifiers=build_amplifiers(settings),
        **options,
    )


def _preset(settings: Settings, decoders: list[nn.Module], options: _Options) -> TurboReceiver:
    name = settings.detector
    receiver = preset(name, decoders, modulation=constellation_of(settings), **options)
    has_other_schedule = settings.schedule not in ("flooding", receiver.layers[0].schedule)
    layers = map(settings.of_layer, range(settings.iterations))
    has_options = any(x.detector != name or x.sweeps or x.detector_options for x in layers)
    if has_options or has_other_schedule:
        raise ValueError(f"{name} fixes the schedule and the detector's options")
    return receiver
