"""Lays typed settings (a scenario's, a checkpoint's, a file's, the flags') over each other."""

from ..support.limits import MAX_TRANSMISSIONS
from ..support.messages import naming
from ..support.registry import (
    CHANNELS,
    NAMED_CODES,
    NO_STAGE,
    OFDM_CHANNELS,
    PASSES_WITH_AMPLIFIERS,
    PUSCH_DEFAULTS,
)
from ..support.spellings import by_generator, octal_to_binary
from . import values as read
from .groups import (
    ErrorSettings,
    GridSettings,
    HARQSettings,
    OffsetSettings,
    PUSCHSettings,
    SetSettings,
    Stop,
    TDLSettings,
    names_of,
)
from .impairments import resolved_stages
from .parse import Given, MatrixFile
from .schema import CODE_SETTINGS, FIELDS, NOISE_SETTINGS, PUSCH_SETTINGS, SCENARIOS, Settings
from .stage_lists import with_option

# The settings that mean something on some channels only.
_CHANNELS_OF = {
    "correlation": ("correlated",),
    **dict.fromkeys(("antenna_correlation", "receive_correlation"), ("rayleigh", "tdl")),
    **dict.fromkeys(("fading", "paths", "transmit_correlation"), ("rayleigh",)),
    "signatures": ("signatures",),
    "taps": ("taps",),
    **dict.fromkeys(names_of(TDLSettings), ("tdl",)),
    **dict.fromkeys(names_of(SetSettings), ("set",)),
    **dict.fromkeys(names_of(GridSettings, OffsetSettings, PUSCHSettings), OFDM_CHANNELS),
}
_SIZES_OF_SLOT = ("subcarriers", "ofdm_symbols")
_DECIDED_BY_PUSCH = (
    *CODE_SETTINGS,
    *names_of(GridSettings),
    "octal",
    "interleaver",
    "subcarrier_spacing",
    "pilots",
)


def _with_named_code(layer: Given) -> Given:
    """A standard's name stands for its settings, of which the termination may be overruled."""
    if isinstance(name := layer.get("code"), MatrixFile):
        return {**name._asdict(), **layer, "code": "ldpc"}
    if name not in NAMED_CODES:
        return layer
    for key in {"generators", "octal", "feedback"} & layer.keys():
        raise ValueError(f"the code {name} has its own generators; leave out `{key}`")
    standard = NAMED_CODES[name]._asdict()
    if standard["termination"] is None:
        del standard["termination"]
    return {"feedback": None, **standard, **layer, "code": "conv"}


def merged(*layers: Given) -> Given:
    """Later layers win, also over another way to say the same thing."""
    result: Given = {}
    for layer in map(_with_named_code, layers):
        if "octal" in layer and "generators" in layer:
            raise ValueError("give either `generators` or `octal`")
        for one, other in ("octal", "generators"), ("generators", "octal"):
            if one in layer:
                result.pop(other, None)
        for one, other in ("modulation", "points"), ("points", "modulation"):
            if layer.get(one) not in (None, "points"):
                result.pop(other, None)
        noises = [key for key in NOISE_SETTINGS if layer.get(key) is not None]
        if len(noises) > 1:
            raise ValueError("give either `ebn0_db` or `snr_db`")
        if noises:
            result = {key: value for key, value in result.items() if key not in NOISE_SETTINGS}
        if "frame_errors" in layer or "max_bits" in layer:
            result.pop("frames", None)
        if layer.get("pusch") and result.get("pusch"):  # a flag changes only the fields it names
            layer = layer | {"pusch": tuple(sorted(dict(result["pusch"] + layer["pusch"]).items()))}
        result |= layer
    return result


def _with_binary_generators(typed: Given) -> None:
    if "octal" in typed:
        if not typed["octal"]:
            raise ValueError("octal: expected digits 0 to 7, as in [23, 35], got none")
        binary = octal_to_binary(typed.pop("octal"), typed.get("feedback"))
        typed["generators"], typed["feedback"] = binary
    elif "feedback" in typed:
        with naming("feedback"):
            read.binary(typed["feedback"])


def _with_whole_options(given: Given) -> Given:
    typed = {key: value for key, value in given.items() if "." not in key and value is not None}
    for key, value in given.items():
        name, dot, option = key.partition(".")
        if dot and name == "impairments":
            typed[name] = with_option(typed.get(name, ()), option, value)
        elif dot:
            typed[name] = tuple(sorted({**dict(typed.get(name, ())), option: value}.items()))
    return typed


def _infer_channel(typed: Given) -> None:
    for name in ("signatures", "taps"):
        if name in typed and typed.setdefault("channel", name) == name:
            rows = typed[name] if name == "signatures" else [[0]]
            for size, count in ("chips", len(rows)), ("users", len(rows[0])):
                if typed.setdefault(size, count) != count:
                    raise ValueError(f"{size} is {typed[size]}, but `{name}` has {count}")
    channel = typed.get("channel", "set" if "channel_set" in typed else Settings.channel)
    needed = {"signatures": "signatures", "taps": "taps", "set": "channel_set"}.get(channel)
    if needed and needed not in typed:
        raise ValueError(f"channel {channel!r} needs the setting `{needed}`")
    for name, owners in _CHANNELS_OF.items():
        if channel not in owners and typed.get(name, FIELDS[name].default) != FIELDS[name].default:
            raise ValueError(f"`{name}` belongs to channel {owners[0]!r}, not to {channel!r}")
    if typed.get("channel_options") and channel in CHANNELS:
        raise ValueError(f"`channel_options` is for a class of your own, not for {channel!r}")
    typed["channel"] = channel
    if typed.get("pilots") and (channel in OFDM_CHANNELS or typed.get("fading") == "fast"):
        raise ValueError("`pilots` is for a channel that stays the same; OFDM has `pilot_symbols`")
    if typed.get("pilots") or channel in OFDM_CHANNELS:
        typed.setdefault("estimate", "channel-em")
    if channel in OFDM_CHANNELS:
        _fill_slot(typed)


def _fill_slot(typed: Given) -> None:
    """The code of 5G NR fills a slot, by default at a rate of a half."""
    if typed.get("code") in ("ldpc-nr", "ldpc-5g") and "info_bits" not in typed:
        known = {name: typed[name] for name in names_of(Settings) if name in typed}
        typed["info_bits"] = Settings(**known).codeword_bits // 2


def _count_layers(typed: Given) -> None:
    count = len(typed.get("stack", ()))
    if count and typed.setdefault("iterations", count) != count:
        raise ValueError(f"iterations is {typed['iterations']}, but `stack` lists {count} layers")


def _with_pusch(typed: Given, given: Given) -> None:
    """The users' fields decide the code and the grid, also over those of a checkpoint."""
    if not any(typed.get(name) for name in PUSCH_SETTINGS):
        for name in *names_of(HARQSettings), "amplifiers":
            if typed.get(name, FIELDS[name].default) != FIELDS[name].default:
                raise ValueError(f"`{name}` is for 5G slots, which need `pusch`")
        return
    typed.setdefault("channel", "set" if "channel_set" in typed else "tdl")
    for name in _DECIDED_BY_PUSCH:
        is_of_a_file = typed["channel"] == "set" and name in _SIZES_OF_SLOT
        if given.get(name) is not None and not is_of_a_file:
            raise ValueError(f"the fields of `pusch` decide `{name}`; leave that setting out")
        typed.pop(name, None)
    if typed.get("ser"):
        raise ValueError("symbol errors are not counted on 5G slots; leave out `ser`")
    if not 0 < len(typed.get("redundancy_versions", (0,))) <= MAX_TRANSMISSIONS:
        raise ValueError(f"redundancy_versions must list 1 to {MAX_TRANSMISSIONS} transmissions")
    count = len(typed.get("pusch_users", ()))
    if count and given.get("users") not in (None, count):
        raise ValueError(f"users is {given['users']}, but `pusch_users` lists {count}")
    if count:
        typed["users"] = count
    _count_layers(typed)
    if typed["amplifiers"]:
        typed.setdefault("iterations", PASSES_WITH_AMPLIFIERS)
    for name, value in PUSCH_DEFAULTS._asdict().items():
        typed.setdefault(name, value)


def _channel_named(given: Given) -> str | None:
    return given.get("channel") or ("set" if given.get("channel_set") else None)


def _starts_afresh(old: str, new: str) -> bool:
    """Whether a change of channel drops the old one's own settings, rather than refusing them."""
    return old in OFDM_CHANNELS or new not in CHANNELS


def resolve(given: Given, base: Given | None = None) -> tuple[Settings, Stop]:
    """`given` wins over its `scenario`, which replaces the link of `base`."""
    given = dict(given)
    base = dict(base or {})
    if scenario := given.pop("scenario", None):
        kept = [name for name, field in FIELDS.items() if field.metadata["section"] != "link"]
        base = {k: v for k, v in base.items() if k in (*kept, *names_of(ErrorSettings))}
        base |= SCENARIOS[scenario]
    other = _channel_named(given)
    if other and _starts_afresh(base.get("channel", Settings.channel), other):
        base = {k: v for k, v in base.items() if other in _CHANNELS_OF.get(k, [other])}
        base["channel"] = other
    if other in CHANNELS:
        base.pop("channel_options", None)
    typed = _with_whole_options(merged(base, given))
    for key in "impairments", "amplifiers":
        typed[key] = resolved_stages(key, typed.get(key, ()))
    if all(name == NO_STAGE for name, _ in typed["amplifiers"]):
        typed["amplifiers"] = ()
    _with_pusch(typed, given)
    _with_binary_generators(typed)
    if "puncture" in typed:
        outputs = len(typed.get("generators", Settings.generators))
        outputs = {"turbo": 2 * outputs - 1, "turbo-lte": 3}.get(typed.get("code", ""), outputs)
        typed["puncture"] = by_generator(typed["puncture"], outputs)
    if typed.get("code") != "ldpc":
        typed.pop("parity_checks", None)
    if "points" in typed and typed.setdefault("modulation", "points") != "points":
        raise ValueError("give either `modulation` or `points`")
    if typed.get("modulation") == "points" and "points" not in typed:
        raise ValueError("modulation 'points' needs the setting `points`")
    if "snr_db" in typed and typed.get("code") == "none":
        typed.pop("ser", None)  # they are counted anyway, and the stored counts are the same
    _infer_channel(typed)
    _count_layers(typed)
    stop = Stop(**{name: typed.pop(name) for name in names_of(Stop) if name in typed})
    return Settings(**typed), stop
