"""Everything that an experiment file, a recipe or a flag can set. This module needs no torch.

Stored counts and checkpoints leave out the settings that are at their defaults, so a default must
never change, and a new setting must default to the behaviour before it.
"""

from dataclasses import dataclass, field, fields
from typing import TypeVar

from ..support import limits, registry
from ..support.registry import CHANNELS, CODES, DETECTORS
from . import values as read
from .values import BlockTable, Impairments, Matrix, Options, Permutations, Vector

T = TypeVar("T")


def names_of(*groups: type) -> tuple[str, ...]:
    return tuple(each.name for group in groups for each in fields(group))


def _setting(default: T, reader: read.Reader, section: str, text: str) -> T:
    choices = getattr(reader, "choices", None)
    help_text = f"{text}: {', '.join(choices)}" if choices else text
    return field(default=default, metadata={"read": reader, "section": section, "help": help_text})


def _link(default: T, reader: read.Reader, text: str) -> T:
    return _setting(default, reader, "link", text)


def _receiver(default: T, reader: read.Reader, text: str) -> T:
    return _setting(default, reader, "receiver", text)


@dataclass(frozen=True)
class ChannelSettings:
    """The channel.

    The defaults are the paper's scenario I, and `scenario: II` selects the other.

    `random` has chips of +-1, and `asynchronous` also random delays. `tdl` and `set` are OFDM
    links. `chips`, also called `antennas`, is by default as large as `users`. Antennas i and j
    have `antenna_correlation` to the power |i - j|, in the Kronecker model: at both ends of
    `rayleigh`, and at the receiver of `tdl`. Your own `signatures` and `taps` are scaled to unit
    energy for each user. `pilots` need a channel that is constant within a frame.
    """

    channel: str = _link(
        "correlated",
        read.choice(list(CHANNELS), or_import_path=True),
        "your module:Class, or one of",
    )
    channel_options: Options = _link((), read.options, "more arguments of your class: name=value")
    users: int = _link(4, read.whole(1, limits.MAX_USERS), "users, or transmit antennas")
    chips: int | None = _link(None, read.whole(1, limits.MAX_CHIPS), "chips, or receive antennas")
    correlation: float = _link(0.7, read.real(-1, 1), "between signatures of a correlated channel")
    antenna_correlation: float = _link(0.0, read.real(0, 1), "between neighbouring antennas")
    receive_correlation: float | None = _link(None, read.real(0, 1), "that of the receiver alone")
    transmit_correlation: float | None = _link(None, read.real(0, 1), "that of the senders alone")
    fading: str = _link(
        "block", read.choice(("block", "fast")), "Rayleigh gains by frame or symbol"
    )
    paths: int = _link(1, read.whole(1, limits.MAX_TAPS), "equally strong Rayleigh taps")
    signatures: Matrix | None = _link(None, read.matrix, "a matrix [chips, users], or its file")
    taps: Vector | None = _link(None, read.taps, "ISI taps, their file, proakis-b or proakis-c")
    power_step_db: float = _link(0.0, read.real(-100, 100), "each user's power above the next's")
    powers_db: tuple[float, ...] | None = _link(
        None, read.several(read.real(-200, 200)), "each user's power"
    )
    impairments: Impairments = _link(
        (), read.several(read.text), f"stages as name:option=value, of {', '.join(registry.STAGES)}"
    )
    pilots: int = _link(0, read.whole(0, 1 << 16), "known symbols before the data")
    subcarrier_spacing: float = _link(30e3, read.real(1, 1e9), "in Hz")
    interleaver: str | Permutations = _link(
        "random", read.interleaver, "random, none, a permutation or its file"
    )


@dataclass(frozen=True)
class GridSettings:
    """An OFDM slot on `tdl` or `set`.

    In the pilot symbols, each of K users sends on every K-th subcarrier. `code: ldpc-nr` fills the
    slot, by default at rate 1/2. On every link with pilots, `estimate` is `channel-em` by default.
    """

    subcarriers: int = _link(48, read.whole(1, limits.MAX_SUBCARRIERS), "of an OFDM slot")
    ofdm_symbols: int = _link(14, read.whole(2, limits.MAX_OFDM_SYMBOLS), "of a slot")
    pilot_symbols: tuple[int, ...] = _link(
        (2, 11), read.several(read.whole(0, limits.MAX_OFDM_SYMBOLS - 1)), "the symbols with pilots"
    )


@dataclass(frozen=True)
class TDLSettings:
    """The channel `tdl`.

    The profiles A to E are those of 3GPP TR 38.901, and A30, B100 and C300 those of TS 38.101-4.
    Each setting may list a value for each user.
    """

    profiles: tuple[str, ...] = _link(
        ("C300",), read.several(read.tdl_profile), "each user's: A to E, A30, ..."
    )
    delay_spread: tuple[float, ...] = _link(
        (1e-7,), read.several(read.real(0, 1e-3)), "of A to E, in seconds"
    )
    doppler: tuple[float, ...] = _link(
        (100.0,), read.several(read.real(0, 1e6)), "each user's largest, in Hz"
    )


@dataclass(frozen=True)
class OffsetSettings:
    """Offsets on an OFDM link.

    Each user of each slot draws its own, uniformly up to the largest either way. `phase_noise` is
    the standard deviation of a step.
    """

    timing_offset: float = _link(0.0, read.real(0, 1e-3), "each user's largest, in seconds")
    carrier_offset: float = _link(0.0, read.real(0, 1e9), "each user's largest, in Hz")
    phase_noise: float = _link(
        0.0, read.real(0, 3.14), "a user's step from symbol to symbol, in rad"
    )
    ici: bool = _link(True, read.switch, "carrier offsets leak into other subcarriers")


@dataclass(frozen=True)
class SetSettings:
    """A set of channels in a file.

    They are used in turn, and the intervals treat each frame as a new channel. So those are too
    narrow once a run has gone through the set. Evaluation gets the first `held_out` of the file,
    and training and a fitted prior the rest. `normalise: slots` scales each user in each slot,
    which removes the path loss.
    """

    channel_set: str | None = _link(None, read.text, "a file of OFDM channels [B, N, K, S, F]")
    channel_axes: str | None = _link(None, read.text, "their order, if it is another: FSNKB")
    normalise: str = _link("none", read.choice(("none", "set", "slots")), "to unit mean power")
    held_out: float = _link(0.5, read.real(0, 1), "the share that training never sees")


@dataclass(frozen=True)
class PUSCHSettings:
    """5G slots.

    Either setting makes the link one of PUSCH, whose fields then decide the code, the modulation
    and the grid. `users` counts the senders. The defaults become one user, `channel: tdl`, an
    antenna for each layer, `detector: ep` and six iterations. A link's users share one allocation,
    and one without `dmrs_ports` takes the next free ones. A flag changes only the fields that it
    names, and a sweep takes `pusch.mcs`.
    """

    pusch: Options = _link((), read.slot_fields, "5G slots, by all users' fields: prbs=25 mcs=16")
    pusch_users: tuple[Options, ...] = _link(
        (), read.several(read.slot_fields), "each user's own fields: mcs=4 mcs=16,layers=2"
    )


@dataclass(frozen=True)
class HARQSettings:
    """Retransmissions of 5G slots.

    A slot is repeated until every user's CRC holds, or the versions are used up. A user who has
    passed repeats its block too, and is then known to the receiver. `tdl` goes on fading between
    the transmissions, and a channel set gives its next slot.
    """

    redundancy_versions: tuple[int, ...] = _link(
        (0,), read.several(read.whole(0, 3)), "of a transport block's transmissions: 0 2 3 1"
    )
    harq_delay: int = _link(8, read.whole(1, 10_000), "slots from one of those to the next")


@dataclass(frozen=True)
class ErrorSettings:
    """Errors in what the receiver is told."""

    amplitude_error: float = _link(0.0, read.real(0, 100), "deviation of the amplitude estimates")
    channel_error: float = _link(0.0, read.real(0, 100), "deviation of the channel estimates")


@dataclass(frozen=True)
class CodeSettings:
    """The transmitter.

    A capture stores these. `octal` gives the `generators` in octal. `coded_bits` is by default
    twice `info_bits`, and a random interleaver is new for each user and frame.
    """

    modulation: str = _link("bpsk", read.choice((*registry.MODULATIONS, "points")), "symbols")
    points: Vector | None = _link(None, read.vector, "your own 2^m points by label, or their file")
    code: str = _link(
        "conv",
        read.choice((*CODES, *registry.NAMED_CODES), or_import_path=True),
        "an .alist or .qc file, your module:Class, or one of",
    )
    generators: tuple[str, ...] = _link(("10011", "11101"), read.several(read.binary), "in binary")
    feedback: str | None = _link(None, read.octal, "of a recursive code, written as the generators")
    termination: str = _link("zero", read.choice(registry.TERMINATIONS), "of the trellis")
    puncture: tuple[tuple[int, ...], ...] | None = _link(
        None, read.pattern, "a row of 0 and 1 for each generator"
    )
    inverted: tuple[int, ...] | None = _link(
        None, read.several(read.whole(0, 1)), "a 0 or 1 for each generator"
    )
    code_options: Options = _link(
        (), read.options, "more arguments of the code: redundancy_version=2"
    )
    parity_checks: BlockTable | None = _link(
        None, read.block_matrix, "what `code: FILE` stands for"
    )
    info_bits: int = _link(128, read.whole(1, limits.MAX_FRAME_BITS), "of each user in a frame")
    coded_bits: int | None = _link(
        None, read.whole(1, 8 * limits.MAX_FRAME_BITS), "of an LDPC code"
    )
    codewords: int = _link(1, read.whole(1, 1 << 16), "of each user in a frame, each of info_bits")
    streams: int = _link(1, read.whole(1, limits.MAX_USERS), "among `users` that a codeword spans")


@dataclass(frozen=True)
class NoiseSettings:
    """The noise.

    Results over `snr_db` also have the SER with `code: none`, and otherwise the BLER.
    """

    ebn0_db: float = _link(4.0, read.real(-100, 200), "Eb/N0 of a user of power 0 dB")
    snr_db: float | None = _link(None, read.real(-100, 200), "E|Hx|^2 / E|n|^2, in place of Eb/N0")


@dataclass(frozen=True)
class ReceiverSettings:
    """The receiver.

    The generic prior reaches 3e-6 s and 100 Hz by default, and a fitted one is from 256 slots.
    """

    detector: str = _receiver(
        "gaussian",
        read.choice((*DETECTORS, *registry.PRESETS), or_import_path=True),
        "your module:Class, or one of",
    )
    sweeps: int | None = _receiver(None, read.whole(1, limits.MAX_ITERATIONS), "of the detector")
    detector_options: Options = _receiver(
        (), read.options, "more arguments of its class: name=value"
    )
    decoder_options: Options = _receiver(
        (), read.options, "the same for the decoder: algorithm=max-log"
    )
    schedule: str = _receiver("flooding", read.choice(registry.SCHEDULES), "the order of users")
    iterations: int = _receiver(5, read.whole(1, limits.MAX_ITERATIONS), "the number of layers")
    estimate: str = _receiver(
        "none",
        read.choice(registry.ESTIMATES, or_import_path=True),
        "the M step: your module:Class, or one of",
    )
    estimate_options: Options = _receiver((), read.options, "arguments of its class: name=value")
    prior: str = _receiver("generic", read.choice(("generic", "fitted")), "of the OFDM channel")
    max_delay: float | None = _receiver(None, read.real(0, 1e-3), "of the generic one, in seconds")
    max_doppler: float | None = _receiver(None, read.real(0, 1e6), "of the generic one, in Hz")
    m_step: str = _receiver("iteration", read.choice(registry.M_STEP_TIMES), "estimate after each")
    amplifiers: Impairments = _receiver(
        (),
        read.several(read.text),
        "of all 5G users, or of each: a sender's stage, learnable or none",
    )
    early_exit: bool = _receiver(False, read.switch, "stop working on converged frames")
    stack: tuple[Options, ...] = _receiver((), read.several(read.text), "each layer's detector")
    per_layer: tuple[str, ...] = _receiver(
        (), read.layer_parts, "an instance in each layer, of the detector, decoder or estimate"
    )
    checkpoint: str | None = _receiver(None, read.text, "learned weights, by name or file")
    learn: tuple[str, ...] = _setting(
        (), read.several(read.word), "training", "the parameters to learn"
    )
    share: bool = _setting(False, read.switch, "training", "all layers use the same parameters")


@dataclass(frozen=True)
class RunSettings:
    """What is measured."""

    counted_users: tuple[int, ...] | None = _setting(
        None,
        read.several(read.whole(0, limits.MAX_USERS)),
        "run",
        "those whose errors count, from 0",
    )
    known_channel: bool = _setting(False, read.switch, "run", "perfect CSI, on the same frames")
    ser: bool = _setting(False, read.switch, "run", "also count symbol errors")
    information: bool = _setting(
        False, read.switch, "run", "also measure the bits that the detector's LLRs carry"
    )
    seed: int = _setting(1, read.whole(0, 2**63 - 1), "run", "chooses the frames")
    dtype: str = _setting("float32", read.choice(("float32", "float64")), "run", "precision")


@dataclass(frozen=True)
class Stop:
    """When a point has enough frames.

    Without `frames`, it stops at the end of the batch that reaches `frame_errors` or `max_bits`.
    The default `batch` keeps a process under 1 GB on a CPU.
    """

    frames: int | None = _setting(
        None, read.whole(1, 10**15), "stop", "run exactly this many frames"
    )
    frame_errors: int = _setting(
        200, read.whole(1, 10**15), "stop", "stop at this many wrong frames"
    )
    max_bits: int = _setting(10**7, read.whole(1, 10**18), "stop", "or at this many bits")
    batch: int | None = _setting(None, read.whole(1, 10**7), "stop", "frames simulated at once")
