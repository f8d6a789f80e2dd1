"""Cuts a capture's samples into frames, and those into the pieces that are decoded at once."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

from ..coding.convolutional import ConvCode
from .capture import Capture
from .pilot_capture import PilotCapture
from .samples import Samples

_CHUNK_VALUES = 1 << 18
_STREAM_STEPS = 1 << 17
_STREAM_MARGIN = 1 << 10


def cut_frames(samples: Samples, offset: int, length: int | None, size: int | None) -> Samples:
    frames, _, total = samples.shape
    if frames > 1:
        if offset or length or size not in (None, total):
            raise ValueError(
                f"the samples are {frames} frames of {total} already, and cannot be cut again"
            )
        return samples
    if offset + (length or 1) > total:
        raise ValueError(f"there are {total} samples, fewer than --offset and --length ask for")
    length = length or total - offset
    if (size or 0) > length:
        raise ValueError(f"a frame has {size} samples, and there are only {length}")
    if size and length % size:
        message = (
            f"the last {length % size} samples do not fill a frame of {size}, and are not decoded"
        )
        warnings.warn(message, stacklevel=2)
    return samples.framed(offset, length, size or length)


class Piece(NamedTuple):
    frames: slice
    times: slice = slice(None)
    # Of a stream: the piece's coded bits, which of its information bits count, and where they go.
    coded_bits: int | None = None
    kept: slice = slice(None)
    bits: slice = slice(None)


def frame_pieces(capture: Capture | PilotCapture, batch: int | None) -> list[Piece]:
    frames, _, times = capture.samples.shape
    channel = capture.arrays[capture.channel_name or ""]
    size = batch or max(1, _CHUNK_VALUES // (times * max(channel.shape[1:3]) + channel[0].size))
    return [Piece(slice(first, first + size)) for first in range(0, frames, size)]


def is_plain_stream(capture: Capture | PilotCapture, code: object) -> bool:
    """Whether the samples are of one user's stream, so that any stretch of them can be decoded."""
    channel = capture.arrays[capture.channel_name or ""]
    is_plain = channel.shape[2] == 1 and (capture.channel_name == "taps" or channel.shape[3] == 1)
    is_stream = (
        isinstance(capture, Capture) and isinstance(code, ConvCode) and code.termination == "stream"
    )
    return is_stream and is_plain and "interleaver" not in capture.arrays


def stream_pieces(code: ConvCode, symbols: int, bits_a_symbol: int) -> Iterator[Piece]:
    """They start where both a symbol and the puncturing do. An unfinished last step is dropped."""
    unit = code.period * bits_a_symbol
    steps = symbols * bits_a_symbol // code.coded_length(code.period) * code.period
    while code.coded_length(steps + 1) <= symbols * bits_a_symbol:
        steps += 1
    if not steps:
        raise ValueError(f"{symbols} symbols are too few for one step of {code}")
    core = -(-_STREAM_STEPS // unit) * unit
    margin = -(-_STREAM_MARGIN // unit) * unit
    for first in range(0, steps, core):
        begin = max(0, first - margin)
        stop = min(steps, first + core)
        start = code.coded_length(begin)
        end = code.coded_length(min(steps, stop + margin))
        times = slice(start // bits_a_symbol, -(-end // bits_a_symbol))
        yield Piece(
            slice(0, 1), times, end - start, slice(first - begin, stop - begin), slice(first, stop)
        )
