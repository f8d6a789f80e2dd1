"""Calls the constructors that settings name, with the settings that they ask for."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import TypeVar

import torch
from torch import Tensor, nn

from ..coding.codewords import Codewords, SpreadCode
from ..coding.plain import as_decoder
from ..nr.slot_code import largest_modulation
from ..support.messages import unknown
from ..support.registry import CODES, load
from .plugins import import_class
from .schema import CODE_SETTINGS, Settings
from .slots import users_in

T = TypeVar("T")


def construct(
    kind: Callable[..., T],
    options: Iterable[tuple[str, object]] = (),
    offered: Mapping[str, object] | None = None,
) -> T:
    """Call `kind` with the user's options, and with those of `offered` that it names."""
    parameters = inspect.signature(kind).parameters
    own = dict(options)
    if not any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        for name in own.keys() - parameters.keys():
            raise unknown(f"option of {kind.__name__}", name, list(parameters))
    wanted = {name: value for name, value in (offered or {}).items() if name in parameters}
    return kind(**wanted | own)


def constellation_of(settings: Settings) -> str | Tensor:
    """Its name, or its points."""
    if settings.is_pusch:
        return largest_modulation(users_in(settings))
    if settings.points is None:
        return settings.modulation
    points = torch.tensor(settings.points, dtype=torch.complex128)
    return points if points.imag.any() else points.real.clone()


def build_decoder(settings: Settings, own: nn.Module | None = None) -> nn.Module:
    """Of a whole frame, around the user's `own` decoder if there is one."""
    decoder = _one_words_decoder(settings) if own is None else own
    if settings.codewords == settings.streams == 1 or isinstance(decoder, Codewords):
        return decoder
    code = as_decoder(decoder).outer_code()
    wanted = settings.codewords, settings.streams
    if isinstance(code, SpreadCode) and (code.count, code.streams) == wanted:
        return decoder
    bits = settings.bits_a_symbol
    return Codewords(decoder, settings.codewords, streams=settings.streams, bits_per_symbol=bits)


def _one_words_decoder(settings: Settings) -> nn.Module:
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
