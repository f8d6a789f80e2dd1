"""Builds the link that settings name."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import cast

import numpy as np
import torch

from ..channel.grid import GridSize, OFDMGrid
from ..channel.preamble import Preamble
from ..coding.plain import code_of
from ..link.channel_file import read_channel_file
from ..link.channel_model import ChannelModel
from ..link.link import Conditions, Link
from ..link.own_channel import OwnChannel, UsersChannel
from ..link.stages.offsets import RadioOffsets
from ..link.tdl import for_each
from ..link.transmitter import Transmitter, training_sequences
from ..nr.transmitter import SlotTransmitter, precoder_of
from ..support.hashing import as_json
from ..support.messages import naming
from ..support.registry import CHANNELS, OFDM_CHANNELS, load
from .construct import build_decoder, constellation_of, construct
from .groups import OffsetSettings, TDLSettings, names_of
from .impairments import build_stage, by_class_name
from .own_modules import NO_MODULES, OwnModules
from .parse import Given, parse
from .plugins import class_name, find_channel
from .schema import PUSCH_SETTINGS, Settings
from .slots import slot_in


def grid_of(settings: Settings) -> OFDMGrid:
    return OFDMGrid.comb(
        settings.users,
        settings.subcarriers,
        settings.pilot_symbols,
        symbols=settings.ofdm_symbols,
        subcarrier_spacing=settings.subcarrier_spacing,
    )


def sizes_of_set(given: Given) -> Given:
    """The sizes that the channel set in these settings has, if there is one."""
    path = Path(given.get("channel_set") or "")
    if not path.is_file() or given.keys() & set(PUSCH_SETTINGS):
        return {}
    slots = read_channel_file(path, given.get("channel_axes"), given.get("ofdm_symbols")).slots
    _, _, users, symbols, subcarriers = slots.shape
    sizes = {"users": users, "subcarriers": subcarriers, "ofdm_symbols": symbols}
    if symbols == 1:  # static over a slot of any length
        del sizes["ofdm_symbols"]
    with naming(f"{path} is read as {list(slots.shape)}"):
        return parse(sizes, None)


def channel_of(settings: Settings, grid: OFDMGrid | None) -> ChannelModel:
    if settings.channel in CHANNELS:
        return construct(load(CHANNELS[settings.channel]), (), vars(settings) | {"grid": grid})
    own = find_channel(settings.channel)
    if isinstance(own, type):
        sizes = {"users": settings.users, "chips": settings.chips or settings.users}
        own = construct(own, settings.channel_options, sizes)
    elif settings.channel_options:
        raise ValueError("channel_options needs the channel's class, not an instance of it")
    return OwnChannel(cast(UsersChannel, own), settings.users, settings.chips)


def slot_channel(settings: Settings, subcarriers: int | None = None) -> ChannelModel:
    """Of the antenna ports of 5G slots, by default as wide as their allocation."""
    slot = slot_in(settings)
    owners = precoder_of(slot).port_owners
    offered = dict(vars(settings))
    for name in names_of(TDLSettings):
        by_user = for_each(name, offered[name], settings.users)
        offered[name] = [by_user[owner] for owner in owners]
    own = slot.grid
    sizes = len(owners), own.symbols, subcarriers or own.subcarriers
    offered["grid"] = GridSize(*sizes, own.subcarrier_spacing, own.symbol_duration)
    period = settings.harq_delay * slot.users[0].slot_symbols
    offered["slot_starts"] = period * np.arange(len(settings.redundancy_versions))
    if settings.channel == "tdl":
        offered["chips"] = settings.chips or len(slot.owners)
    return construct(load(CHANNELS[settings.channel]), (), offered)


def _by_class_name(settings: Settings) -> Settings:
    if settings.channel in CHANNELS:
        return settings
    return replace(settings, channel=f"own:{class_name(settings.channel)}")


def by_content(settings: Settings, channel: ChannelModel) -> Settings:
    """With what a file or a user's class gives, in place of where it was found."""
    named = replace(_by_class_name(settings), impairments=by_class_name(settings.impairments))
    return replace(named, channel_set=channel.digest, channel_axes=None)


def _powers_db(settings: Settings) -> list[float]:
    users = settings.users
    powers = settings.powers_db or [0.0] * users
    if len(powers) != users:
        raise ValueError(f"powers_db must list {users} users, got {len(powers)}")
    return [power + settings.power_step_db * (users - 1 - k) for k, power in enumerate(powers)]


def _offsets(settings: OffsetSettings, grid: OFDMGrid) -> RadioOffsets | None:
    if not (settings.timing_offset or settings.carrier_offset or settings.phase_noise):
        return None
    if 0 < settings.carrier_offset < 1 < grid.subcarrier_spacing / 1000:
        in_hertz = settings.carrier_offset * grid.subcarrier_spacing
        warnings.warn(
            f"carrier_offset is in Hz; for that share of the subcarrier spacing, give {in_hertz:g}",
            stacklevel=2,
        )
    sizes = {name: getattr(settings, name) for name in names_of(OffsetSettings)}
    return RadioOffsets(grid, **sizes)


def _conditions(settings: Settings, channel: ChannelModel) -> Conditions:
    # The digest of a user's class may depend on the machine's rounding, and the frames must not.
    is_own = isinstance(channel, OwnChannel)
    named = _by_class_name(settings) if is_own else by_content(settings, channel)
    # Stages leave the bits, the channels and the noise as they are, so their cost is seen better.
    of_stages = "impairments", *names_of(OffsetSettings)
    drawn = {key: value for key, value in named.changed("link").items() if key not in of_stages}
    return Conditions(
        powers_db=_powers_db(settings),
        ebn0_db=settings.ebn0_db,
        snr_db=settings.snr_db,
        amplitude_error=settings.amplitude_error,
        channel_error=settings.channel_error,
        tells_channel=settings.known_channel,
        precision=getattr(torch, settings.dtype),
        identity=as_json([settings.seed, drawn]),
        described=settings.changed("link"),
    )


def _transmitter(settings: Settings, own: OwnModules) -> Transmitter:
    is_listed = not isinstance(settings.interleaver, str)
    return Transmitter(
        code_of(build_decoder(settings, own.link_decoder(settings))),
        constellation_of(settings),
        users=settings.users,
        info_bits=settings.info_bits * settings.codewords,
        order=torch.tensor(settings.interleaver).int() if is_listed else None,
        shuffles=settings.interleaver == "random",
    )


def link_of(settings: Settings, own: OwnModules = NO_MODULES) -> Link:
    transmitter: Transmitter
    grid: OFDMGrid | None
    if settings.is_pusch:
        transmitter = SlotTransmitter(slot_in(settings), settings.redundancy_versions)
        grid = transmitter.slot.grid
        channel = slot_channel(settings)
    else:
        transmitter = _transmitter(settings, own)
        grid = grid_of(settings) if settings.channel in OFDM_CHANNELS else None
        channel = channel_of(settings, grid)
    layout: OFDMGrid | Preamble | None = grid
    if settings.pilots:
        is_complex = channel.is_complex or transmitter.is_complex
        layout = training_sequences(
            settings.users, settings.pilots, channel.taps, is_complex=is_complex
        )
    offsets = None if grid is None else _offsets(settings, grid)
    sizes = {"users": settings.users, "chips": channel.chips}
    stages = [build_stage("impairments", *each, sizes) for each in settings.impairments]
    return Link(transmitter, channel, _conditions(settings, channel), layout, offsets, stages)
