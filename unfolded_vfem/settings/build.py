"""Builds the modules and the link that settings name."""

import inspect
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import nn

from ..channel.grid import OFDMGrid
from ..coding.codewords import Codewords
from ..coding.plain import code_of
from ..detectors.plain import as_detector
from ..estimation.pilots.prior import BAND, ChannelPrior
from ..kernels.random.op import FrameRandom
from ..link.channel_model import ChannelModel
from ..link.link import Link
from ..link.pilot_link import PilotLink, training_sequences
from ..link.transmitter import Transmitter
from ..receiver.presets import preset
from ..receiver.turbo import TurboReceiver
from ..support.hashing import as_json
from ..support.messages import unknown
from ..support.registry import (
    CHANNELS,
    CODES,
    DETECTORS,
    ESTIMATES,
    OFDM_CHANNELS,
    PILOT_ESTIMATORS,
    PRESETS,
    load,
)
from .plugins import import_class
from .schema import CODE_SETTINGS, Settings


class Parts(NamedTuple):
    """A user's objects, each in place of what the setting of its name would build."""

    detector: nn.Module | None = None
    code: nn.Module | None = None  # the decoder
    estimate: nn.Module | None = None


NO_PARTS = Parts()
_FITTED_SLOTS = 256


def construct(kind: Any, options: Any = (), offered: Mapping[str, Any] | None = None) -> Any:
    """Call `kind` with the user's options, and with those of `offered` that it names."""
    parameters = inspect.signature(kind).parameters
    options = dict(options)
    if not any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        for name in options.keys() - parameters.keys():
            raise unknown(f"option of {kind.__name__}", name, list(parameters))
    wanted = {name: value for name, value in (offered or {}).items() if name in parameters}
    return kind(**wanted | options)


def build_decoder(settings: Settings, parts: Parts = NO_PARTS) -> Any:
    decoder = _one_words_decoder(settings) if parts.code is None else parts.code
    if settings.codewords == settings.streams == 1 or isinstance(decoder, Codewords):
        return decoder
    options = {"streams": settings.streams, "bits_per_symbol": settings.bits_a_symbol}
    return Codewords(decoder, settings.codewords, **options)


def _one_words_decoder(settings: Settings) -> Any:
    sizes = {"info_bits": settings.info_bits, "coded_bits": settings.codeword_bits}
    if settings.code not in CODES:
        return construct(import_class(settings.code), settings.decoder_options, sizes)
    codec = CODES[settings.code]
    offered = {name: getattr(settings, name) for name in CODE_SETTINGS} | sizes
    if codec.code is not None:
        offered["bits_per_symbol"] = settings.bits_a_symbol
        offered["code"] = construct(load(codec.code), settings.code_options, offered)
    elif settings.code_options:
        raise ValueError(f"code {settings.code} takes no code_options")
    return construct(load(codec.decoder), settings.decoder_options, offered)


def constellation_of(settings: Settings) -> Any:
    """Its name, or its points."""
    if settings.points is None:
        return settings.modulation
    points = torch.tensor(settings.points, dtype=torch.complex128)
    return points if points.imag.any() else points.real.clone()


def build_detector(settings: Settings, parts: Parts = NO_PARTS) -> nn.Module:
    name = settings.detector
    detector = parts.detector
    if detector is None:
        kind = load(DETECTORS[name]) if name in DETECTORS else import_class(name)
        sweeps = {"sweeps": settings.sweeps} if settings.sweeps else {}
        options = dict(settings.detector_options) | sweeps
        detector = construct(kind, options, {"modulation": constellation_of(settings)})
    if as_detector(detector).modulation != settings.modulation:
        raise ValueError(f"detector {name} does not work with {settings.modulation}")
    return detector


def _grid_of(settings: Settings) -> OFDMGrid:
    options: Any = {
        "symbols": settings.ofdm_symbols,
        "subcarrier_spacing": settings.subcarrier_spacing,
    }
    return OFDMGrid.comb(settings.users, settings.subcarriers, settings.pilot_symbols, **options)


def build_prior(settings: Settings) -> ChannelPrior | None:
    """None for the one that the M step makes for whatever grid it meets."""
    limits = {name: getattr(settings, name) for name in ("max_delay", "max_doppler")}
    limits = {name: value for name, value in limits.items() if value is not None}
    if settings.prior == "generic":
        return ChannelPrior.generic(_grid_of(settings), **limits) if limits else None
    if limits or settings.channel not in OFDM_CHANNELS:
        raise ValueError(
            "a fitted prior needs the channel tdl or set, and no max_delay or _doppler"
        )
    if settings.channel == "tdl":  # so that it serves any width
        settings = replace(settings, subcarriers=BAND)
    model = _channel_of(settings)[0].for_purpose("training")
    random = FrameRandom(0, 0, _FITTED_SLOTS, torch.device("cpu"))
    return ChannelPrior.fit(model.draw(random, torch.complex64, 0))


def build_estimate(
    settings: Settings, parts: Parts = NO_PARTS, prior: ChannelPrior | None = None
) -> str | nn.Module:
    """A `prior` replaces that of the settings."""
    if parts.estimate is not None:
        return parts.estimate
    if settings.estimate in PILOT_ESTIMATORS:
        kind = load(PILOT_ESTIMATORS[settings.estimate])
        takes_prior = "prior" in inspect.signature(kind).parameters
        offered = {"prior": prior or build_prior(settings)} if takes_prior else {}
        return construct(kind, settings.estimate_options, offered)
    if settings.estimate not in ESTIMATES:
        return construct(import_class(settings.estimate), settings.estimate_options)
    if settings.estimate_options:
        raise ValueError(f"estimate {settings.estimate} takes no estimate_options")
    return settings.estimate


def build_receiver(
    settings: Settings, parts: Parts = NO_PARTS, prior: ChannelPrior | None = None
) -> TurboReceiver:
    """The receiver with its parameters at their initial values."""
    decoder = build_decoder(settings, parts)
    name = settings.detector
    passed = ("m_step", "learn", "share", "early_exit")
    options = {key: value for key, value in settings.changed().items() if key in passed}
    if (estimate := build_estimate(settings, parts, prior)) != "none":
        options["estimate"] = estimate
    if name not in PRESETS:
        detector = build_detector(settings, parts)
        return TurboReceiver(detector, decoder, settings.iterations, settings.schedule, **options)
    receiver = preset(
        name, decoder, settings.iterations, modulation=constellation_of(settings), **options
    )
    other_schedule = settings.schedule not in ("flooding", receiver.layers[0].schedule)
    if settings.sweeps or settings.detector_options or other_schedule:
        raise ValueError(f"{name} fixes the schedule and the detector's options")
    return receiver


def _powers_db(settings: Settings) -> list[float]:
    users = settings.users
    powers = settings.powers_db or [0.0] * settings.users
    if len(powers) != users:
        raise ValueError(f"powers_db must list {users} users, got {len(powers)}")
    return [power + settings.power_step_db * (users - 1 - k) for k, power in enumerate(powers)]


def _channel_of(settings: Settings) -> tuple[ChannelModel, Any]:
    """And its OFDM grid, if it has one."""
    grid = _grid_of(settings) if settings.channel in OFDM_CHANNELS else None
    return construct(load(CHANNELS[settings.channel]), (), vars(settings) | {"grid": grid}), grid


def by_content(settings: Settings, channel: ChannelModel) -> Settings:
    """With what a file of channels holds in place of its name."""
    return replace(settings, channel_set=channel.digest)


def link_of(settings: Settings, parts: Parts = NO_PARTS) -> Link:
    is_listed = not isinstance(settings.interleaver, str)
    transmitter = Transmitter(
        code_of(build_decoder(settings, parts)),
        constellation_of(settings),
        users=settings.users,
        info_bits=settings.info_bits * settings.codewords,
        order=torch.tensor(settings.interleaver).int() if is_listed else None,
        shuffles=settings.interleaver == "random",
    )
    channel, layout = _channel_of(settings)
    options: Any = {
        "powers_db": _powers_db(settings),
        "ebn0_db": settings.ebn0_db,
        "amplitude_error": settings.amplitude_error,
        "channel_error": settings.channel_error,
        "precision": getattr(torch, settings.dtype),
        "identity": as_json([settings.seed, by_content(settings, channel).changed("link")]),
    }
    if settings.pilots:
        is_complex = channel.is_complex or transmitter.is_complex
        layout = training_sequences(
            settings.users, settings.pilots, channel.taps, is_complex=is_complex
        )
    if layout is None:
        link = Link(transmitter, channel, **options)
    else:
        link = PilotLink(
            transmitter, channel, layout, tells_channel=settings.known_channel, **options
        )
    link.described = settings.changed("link")
    return link
