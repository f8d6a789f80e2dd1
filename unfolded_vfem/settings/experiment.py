"""An experiment: labelled points, and the bounds that go beside them."""

from dataclasses import dataclass, replace

from torch import nn

from ..coding.codewords import Codewords
from ..coding.plain import as_decoder
from ..support.registry import CHANNELS
from .build_link import link_of
from .construct import build_decoder
from .own_modules import NO_MODULES, OwnModules
from .schema import Settings, Stop

BOUNDS = ("fixed", "known-channel", "exact", "single-user")


@dataclass(frozen=True)
class Point:
    panel: str
    curve: str
    style: str  # "iterations" to draw every iteration, "last", or "bound"
    x: float | str
    settings: Settings
    stop: Stop
    own: OwnModules = NO_MODULES
    model: nn.Module | None = None  # a user's object, in place of the receiver of `settings`


@dataclass(frozen=True)
class Experiment:
    name: str
    title: str
    swept: str  # the setting on the x axis
    points: tuple[Point, ...]


def _fixed(settings: Settings) -> Settings:
    return replace(settings, checkpoint=None, learn=(), share=False)


def _exact(settings: Settings) -> Settings:
    """The exact detector, told the true channel."""
    known = replace(_fixed(settings), amplitude_error=0.0, channel_error=0.0, estimate="none")
    known = replace(known, estimate_options=(), known_channel=settings.has_pilots)
    plain = replace(known, schedule="flooding", m_step="iteration", early_exit=False)
    plain = replace(plain, stack=(), per_layer=())
    return replace(plain, detector="exact", sweeps=None, detector_options=())


def _single_user(settings: Settings, decoder: nn.Module | None) -> Settings:
    """One user of power 0 dB with no interference, not even its own symbols', unless they fade."""
    if settings.channel not in CHANNELS:
        raise ValueError(
            "a channel of your own has no single-user bound; add a curve with users: 1"
        )
    alone = replace(
        _exact(settings), users=1, streams=1, power_step_db=0.0, powers_db=None, counted_users=None
    )
    alone = replace(
        alone,
        detector="gaussian",
        impairments=(),
        interleaver="none" if settings.interleaver == "none" else "random",
    )
    if settings.channel == "rayleigh":
        alone = replace(alone, chips=settings.chips or settings.users)
    else:
        alone = replace(alone, channel="correlated", correlation=Settings.correlation, chips=None)
        alone = replace(alone, signatures=None, taps=None)
    gains_by_iterating = settings.bits_a_symbol > 2 or settings.points or settings.paths > 1
    goes_on_decoding = as_decoder(build_decoder(alone, decoder)).memory_kind is not None
    return alone if gains_by_iterating or goes_on_decoding else replace(alone, iterations=1)


def has_fixed_twin(point: Point) -> bool:
    """Whether the point's receiver has weights, and its settings alone build it without."""
    if point.model is None:
        return point.settings.checkpoint is not None
    return bool(point.settings.learn) and point.own == NO_MODULES


def bound_of(point: Point, name: str) -> Point:
    if name == "known-channel" or (name == "single-user" and point.settings.has_pilots):
        told = replace(point.settings, amplitude_error=0.0, channel_error=0.0)
        told = replace(told, known_channel=told.has_pilots)
        return replace(point, curve="told the channel", style="bound", settings=told)
    if name == "fixed":
        settings = _fixed(point.settings)
        return replace(point, curve="fixed receiver", style="last", settings=settings, model=None)
    decoder = point.own.link_decoder(point.settings)
    bound = replace(point, style="bound", model=None, own=OwnModules(code=decoder))
    if name == "exact":
        return replace(bound, curve="exact APP", settings=_exact(point.settings))
    decoder = _of_one_stream(decoder)
    own = OwnModules(code=decoder)
    alone = _single_user(point.settings, decoder)
    if alone.snr_db is not None:  # the SNR counts all users' power, so keep the noise itself
        ebn0_db = link_of(point.settings, point.own).ebn0_db
        alone = replace(alone, snr_db=None, ebn0_db=ebn0_db, ser=alone.counts_symbols)
    return replace(bound, curve="single-user bound", settings=alone, own=own)


def _of_one_stream(decoder: nn.Module | None) -> nn.Module | None:
    """For a user's module around `Codewords` of several streams, the decoder inside those."""
    if decoder is None or as_decoder(decoder).spanned_streams == 1:
        return decoder
    return next(inner.decoder for inner in decoder.modules() if isinstance(inner, Codewords))
