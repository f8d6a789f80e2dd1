"""What is measured of a receiver, from a value for each frame to the columns of its results.

A new measure is one function of an `Outcome`, and one line in `OPTIONAL_MEASURES`. Counting,
storing, resuming, and writing and reading results.csv all follow from that table.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from . import statistics
from .outcome import Outcome, Scope

Values = Sequence[float]


class Cost(NamedTuple):
    """Of a whole receiver at one point."""

    weights: int
    frame_ms: float


class Totals(NamedTuple):
    """Of one iteration at one point."""

    scope: Scope
    frames: int
    sums: Mapping[str, float]  # NaN for those that were not counted
    is_last: bool
    shows_blocks: bool
    cost: Cost | None


class Measure(NamedTuple):
    columns: tuple[str, ...]
    report: Callable[[Totals], Values]  # the columns' values, or nothing
    sums: tuple[str, ...] = ()  # over frames, by their names in counts.jsonl
    terms: Callable[[Outcome], Sequence[Tensor]] = lambda _: ()  # of those, each [B], or nothing
    applies: Callable[[Scope], bool] = lambda _: True


def mean_of(function: Callable[[Outcome], Tensor], applies: Callable[[Scope], bool]) -> Measure:
    """A column of the function's name, with the mean of its values [B]."""
    name = function.__name__
    return Measure(
        columns=(name,),
        report=lambda totals: [totals.sums[name] / totals.frames],
        sums=(name,),
        terms=lambda outcome: [function(outcome)],
        applies=applies,
    )


class Counted(NamedTuple):
    """The two columns that a rate is the ratio of."""

    trials: str
    errors: str


RATES = {
    "ber": Counted("bits", "bit_errors"),
    "fer": Counted("frames", "frame_errors"),
    "bler": Counted("blocks", "block_errors"),
    "ser": Counted("symbols", "symbol_errors"),
}
THROUGHPUT = ("slots", "lost_blocks", "throughput", "peak_throughput")


def columns_of(metric: str) -> tuple[str, ...]:
    """The group of columns of a rate."""
    return *RATES[metric], metric, f"{metric}_low", f"{metric}_high"


def _bit_errors(outcome: Outcome) -> Sequence[Tensor]:
    errors = outcome.wrong_bits.sum(1)
    return errors, errors.square(), errors.clamp(max=1), errors


def _ber(totals: Totals) -> Values:
    errors, squares, failures, most = (totals.sums[name] for name in _BIT_SUMS)
    bits = totals.frames * totals.scope.bits
    block = totals.scope.block_bits
    rate = statistics.bit_error_rate(errors, squares, failures, most, totals.frames, bits, block)
    return bits, int(errors), *rate


def _fer(totals: Totals) -> Values:
    errors = totals.sums["frame_errors"]
    return totals.frames, int(errors), *statistics.frame_error_rate(errors, totals.frames)


def _free_energies(outcome: Outcome) -> Sequence[Tensor]:
    energy = outcome.result.free_energy
    return () if energy is None else (torch.ones_like(energy), energy)


def _free_energy(totals: Totals) -> Values:
    return [totals.sums["free_energy"] / (totals.sums["energy_frames"] or math.nan)]


def noise_error(outcome: Outcome) -> Tensor:
    return outcome.misses.of_noise(outcome.result.noise_var)


def channel_error(outcome: Outcome) -> Tensor:
    found = outcome.result.channel
    response = outcome.frames.observation.response if found is None else found
    response = response if response.dim() == 4 else response.unsqueeze(-1)
    return outcome.misses.of_channel(response, outcome.result.amplitudes)


def _block_errors(outcome: Outcome) -> Sequence[Tensor]:
    errors = outcome.wrong_bits.clamp(max=1).sum(1)
    return errors, errors.square()


def _bler(totals: Totals) -> Values:
    if totals.shows_blocks and totals.scope.blocks == 1:
        return _fer(totals)
    errors, squares = (totals.sums[name] for name in _BLOCK_SUMS)
    if not totals.shows_blocks or math.isnan(errors):  # older counts lack them
        return ()
    blocks = totals.frames * totals.scope.blocks
    return blocks, int(errors), *statistics.block_error_rate(errors, squares, totals.frames, blocks)


def _snr_db(totals: Totals) -> Values:
    settings = totals.scope.settings
    is_shown = settings.snr_db is not None or settings.ser or settings.is_pusch
    return [totals.scope.link.snr_db] if is_shown else ()


def _symbol_errors(outcome: Outcome) -> Sequence[Tensor]:
    """A symbol is wrong if the posterior LLR of any of its bits is."""
    scope, frames, result = outcome[:3]
    coded = result.coded
    if not coded.shape[-1] and scope.settings.code == "none":  # a user's model gave `info` alone
        coded = result.info if frames.interleaver is None else frames.interleaver(result.info)
    if coded.shape != frames.coded.shape:
        shapes = f"{list(frames.coded.shape)}, got {list(coded.shape)}"
        raise ValueError(f"symbol errors need the coded bits' posterior LLRs, {shapes}")
    bits = scope.settings.bits_a_symbol
    wrong = pad((coded < 0) ^ frames.coded, (0, -coded.shape[-1] % bits))
    by_sender = wrong.reshape(*frames.bits.shape[:2], -1, bits).any(-1)
    errors = by_sender[:, scope.users].sum((1, 2))
    return errors, errors.square()


def _ser(totals: Totals) -> Values:
    """Symbol errors come in bursts as bit errors do, and get the same kind of interval."""
    errors, squares = (totals.sums[name] for name in _SYMBOL_SUMS)
    symbols = totals.frames * totals.scope.symbols
    failures = max(1, totals.sums["frame_errors"])
    most = min(totals.sums["most_errors"], math.sqrt(squares))  # the worst frame's, or more
    block = totals.scope.link.symbols
    rate = statistics.bit_error_rate(errors, squares, failures, most, totals.frames, symbols, block)
    return symbols, int(errors), *rate


def _informations(outcome: Outcome) -> Sequence[Tensor]:
    assert outcome.information is not None
    return outcome.information, outcome.information.square()


def _information(totals: Totals) -> Values:
    total, squares = (totals.sums[name] for name in _INFORMATION_SUMS)
    return statistics.information(total, squares, totals.frames)


def _deliveries(outcome: Outcome) -> Sequence[Tensor]:
    if outcome.delivery is None:
        return ()
    slots, is_delivered = outcome.delivery
    users = outcome.scope.users
    bits = is_delivered * slots.new_tensor(outcome.scope.link.transmitter.payloads)
    return slots, (~is_delivered[:, users]).sum(1), bits[:, users].sum(1)


def _throughput(totals: Totals) -> Values:
    slots, lost, bits = (totals.sums[name] for name in _DELIVERY_SUMS)
    duration = totals.scope.link.transmitter.slot_duration
    if duration is None or not totals.is_last or math.isnan(slots):
        return ()
    peak = totals.scope.bits / duration
    return int(slots), int(lost), round(bits / slots / duration), round(peak)


def _cost(totals: Totals) -> Values:
    return totals.cost if totals.cost and totals.is_last else ()


LARGEST = "most_errors"  # the one that is a maximum over frames, in place of a sum
_BIT_SUMS = ("bit_errors", "squared_errors", "frame_errors", LARGEST)
_BLOCK_SUMS = ("block_errors", "squared_block_errors")
_SYMBOL_SUMS = ("symbol_errors", "squared_symbol_errors")
_INFORMATION_SUMS = ("information", "squared_information")
_DELIVERY_SUMS = ("slots", "lost_blocks", "delivered_bits")
USUAL_MEASURES = (  # those of a `Row`, which never grows
    Measure(columns_of("ber"), _ber, _BIT_SUMS, _bit_errors),
    Measure(columns_of("fer"), _fer),
    Measure(("free_energy",), _free_energy, ("energy_frames", "free_energy"), _free_energies),
    mean_of(noise_error, lambda scope: scope.estimates),
    mean_of(channel_error, lambda scope: scope.estimates),
)
OPTIONAL_MEASURES = (
    Measure(columns_of("bler"), _bler, _BLOCK_SUMS, _block_errors),
    Measure(("snr_db",), _snr_db),
    Measure(
        columns_of("ser"), _ser, _SYMBOL_SUMS, _symbol_errors, lambda x: x.settings.counts_symbols
    ),
    Measure(THROUGHPUT, _throughput, _DELIVERY_SUMS, _deliveries),
    Measure(
        ("information", "information_low", "information_high"),
        _information,
        _INFORMATION_SUMS,
        _informations,
        lambda scope: scope.settings.information,
    ),
    Measure(Cost._fields, _cost),
)
MEASURES = (*USUAL_MEASURES, *OPTIONAL_MEASURES)
