"""Runs a receiver over a capture, piece by piece."""

import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor, nn

from ..channel.observation import Observation
from ..channel.records import Offsets, with_frames
from ..coding.convolutional import ConvCode
from ..coding.interleaver import Interleaver
from ..estimation.pilots.misfit import MISFIT
from ..io.capture import Capture
from ..io.contents import FORMAT
from ..io.decoded import Collected
from ..io.framing import Piece, frame_pieces, is_plain_stream, stream_pieces
from ..io.pilot_capture import PilotCapture
from ..receiver.layer import estimates_of, our_layers
from ..receiver.state import ReceiverState
from ..receiver.turbo import TurboReceiver
from ..simulation.fit import Fit
from .alignment import Alignment, shift_count, shifted_copies

_OVERLAP = 256  # bits by which a stream's piece is matched to the one before
_Results = tuple[dict[str, Tensor], ReceiverState]  # those of all iterations, and the last state


class CaptureRun:
    def __init__(
        self,
        capture: Capture | PilotCapture,
        receiver: TurboReceiver,
        *,
        dtype: str,
        device: str,
        tail: bool,
        align: bool = False,
    ) -> None:
        self.capture = capture
        self.receiver = receiver.eval().to(device)
        self.dtype = dtype
        self.device = device
        self.tail = tail
        first = receiver.layers[0].parts
        self.code = first.decoder.outer_code() or first.decoder.as_given()
        self.scheme = first.detector.scheme
        self.channel = capture.arrays[capture.channel_name or ""]
        self.tail_length = (
            self.channel.shape[-1] - 1 if capture.channel_name == "taps" and tail else 0
        )
        self.estimates = estimates_of(receiver.layers)
        steps = [layer.parts.m_step for layer in our_layers(receiver.layers)]
        self.knows_gain = not any(step is not None and step.finds_gain for step in steps)
        is_stream = isinstance(self.code, ConvCode) and self.code.termination == "stream"
        self.shifts = self._shift_count() if align else 1
        self.fit = Fit(self.scheme, knows_noise="noise" not in self.estimates, is_stream=is_stream)
        self.totals: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(len(receiver.layers)))
        self.last_state: ReceiverState | None = None
        self.offsets: list[Offsets] = []  # of a piece, after each layer
        self.warned: dict[str, None] = {}  # an ordered set
        self.last_bits: np.ndarray | None = None
        for each in receiver.layers:
            each.register_forward_hook(self._note_state)

    def _shift_count(self) -> int:
        if not is_plain_stream(self.capture, self.code) or self.receiver.interleaver is not None:
            raise ValueError(
                "--align is for one user's convolutional code with --termination stream, without "
                "an interleaver, on a channel that stays the same"
            )
        assert isinstance(self.code, ConvCode)
        return shift_count(self.code, self.scheme.bits)

    def _note_state(self, layer: nn.Module, _: object, state: ReceiverState) -> None:
        """Keep the last that has all frames, since an early exit drops some, and the offsets."""
        if self.last_state is None or len(state.prior) == len(self.last_state.prior):
            self.last_state = state
        if state.offsets is not None and state.frames is not None:
            self.offsets.append(with_frames(self.offsets[-1], state.offsets, state.frames))
        elif state.offsets is not None:
            self.offsets.append(state.offsets)

    def _offsets_by_iteration(self, iterations: int) -> dict[str, Tensor]:
        """The last are repeated if all frames have left early."""
        rows = self.offsets + self.offsets[-1:] * (iterations - len(self.offsets))
        if not rows:
            return {}
        return {name: torch.stack([getattr(row, name) for row in rows]) for name in Offsets._fields}

    def _pieces(self, batch: int | None) -> list[Piece]:
        has_short_frames = 0 < (self.receiver.coded_bits or 0) < 1 << 18
        has_frames = has_short_frames or self.capture.samples.shape[0] > 1
        if has_frames or not is_plain_stream(self.capture, self.code):
            return frame_pieces(self.capture, batch)
        assert isinstance(self.code, ConvCode)
        symbols = self.capture.samples.shape[2] - self.tail_length
        self.tail = False  # no piece but the last has it, and a stream can do without
        return list(stream_pieces(self.code, symbols, self.scheme.bits))

    @contextmanager
    def _noting_warnings(self) -> Iterator[None]:
        """Holds back the receiver's warnings, which `doubts` then gives once each."""
        with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
            yield
        self.warned |= dict.fromkeys(str(each.message) for each in caught)

    def _receive(self, seen: Observation, order: Interleaver | None) -> _Results:
        self.last_state = None
        self.offsets = []
        try:
            with self._noting_warnings():
                output = self.receiver(seen, order)._asdict()
        except ValueError as error:
            if not self.tail_length or "tail" in str(error):
                raise
            raise ValueError(f"{error}. {self._reading_of_taps()}") from None
        assert self.last_state is not None
        del output["coded"]
        output |= self._offsets_by_iteration(len(output["info"]))
        return {name: x for name, x in output.items() if x is not None}, self.last_state

    def _aligned(self, seen: Observation) -> _Results:
        """Decode each frame from each of its first samples on, and keep what fits the code."""
        frames = torch.arange(len(seen.received), device=seen.received.device)
        copies = seen.select(frames.repeat_interleave(self.shifts))
        copies = copies.replace(received=shifted_copies(seen.received, self.shifts))
        output, state = self._receive(copies, None)
        alignment = Alignment(state, self.shifts, self.scheme.bits)
        chosen = {name: values[:, alignment.usual] for name, values in output.items()}
        return chosen | {"info": alignment.joined(output["info"])}, alignment.joined_state(state)

    def _decode(self, piece: Piece) -> dict[str, np.ndarray]:
        seen, order = self.capture.chunk(
            piece.frames, self.dtype, self.device, piece.times, tail=self.tail
        )
        self.receiver.coded_bits = piece.coded_bits or self.receiver.coded_bits
        output, state = self._receive(seen, order) if self.shifts == 1 else self._aligned(seen)
        self.fit.add(state)
        arrays = {name: x.cpu().numpy() for name, x in output.items()}
        llr = arrays.pop("info")
        if piece.coded_bits:
            llr = self._with_last_sign(llr, piece)
        return arrays | {
            "llr": llr[..., piece.kept],
            "bits": (llr[..., piece.kept] < 0).view(np.uint8),
        }

    def _with_last_sign(self, llr: np.ndarray, piece: Piece) -> np.ndarray:
        """With an unknown phase each piece may come out inverted. Keep to the first one's sign."""
        start = piece.kept.start
        stop = piece.kept.stop
        if start and "channel" in self.estimates and not self.knows_gain:
            is_inverted = (
                np.mean((llr[-1, ..., start - _OVERLAP : start] < 0) != self.last_bits) > 0.8
            )
            llr = -llr if is_inverted else llr
        self.last_bits = llr[-1, ..., max(0, stop - _OVERLAP) : stop] < 0
        return llr

    def _count_errors(self, piece: Piece, bits: np.ndarray, shape: tuple[int, ...]) -> None:
        sent = self.capture.arrays["bits"]
        if sent.shape != shape[1:]:
            raise ValueError(f"bits must have shape {list(shape[1:])}, got {list(sent.shape)}")
        self.totals["ber"] += (bits != sent[piece.frames, :, piece.bits]).sum((1, 2, 3)) / sent.size

    @torch.inference_mode()
    def decode_into(self, results: Collected, batch: int | None) -> None:
        pieces = self._pieces(batch)
        is_stream = pieces[0].coded_bits is not None
        frames = self.capture.samples.shape[0]
        count = len(pieces) if is_stream else frames  # a stream has estimates for each piece
        for piece in pieces:
            for name, array in self._decode(piece).items():
                shape = (len(array), count, *array.shape[2:])
                if is_stream and name in ("llr", "bits"):
                    shape = (len(array), 1, 1, pieces[-1].bits.stop)
                if name == "bits" and "bits" in self.capture.arrays:
                    self._count_errors(piece, array, shape)
                if name in ("free_energy", "noise_var"):
                    means = array.reshape(*array.shape[:2], -1).mean(2, dtype=float)
                    self.totals[f"mean_{name}"] += means.sum(1) / count
                results.add(name, array, shape)
        summary = {"snr_db": self.fit.snr_db(), "estimated_ber": self.fit.estimated_ber()}
        results.finish({**self.totals, **summary, "vfem_format": FORMAT})

    def doubts(self) -> list[str]:
        fits_prior = MISFIT not in self.warned
        doubts = [*self.warned, *self.fit.doubts(knows_gain=self.knows_gain, fits_prior=fits_prior)]
        if "ber" in self.totals and (ber := self.totals["ber"][-1]) > 0.4:
            cause = "they are inverted" if ber > 0.9 else "the result is no better than chance"
            doubts.append(f"{ber:.0%} of the bits differ from the capture's: {cause}")
        return doubts

    def _reading_of_taps(self) -> str:
        samples = self.capture.samples.shape[2]
        return (
            f"With {self.tail_length + 1} taps, {samples} samples are read as "
            f"{samples - self.tail_length} symbols and their tail; if that is cut off, "
            "pass --no-tail"
        )

    def description(self) -> str:
        """How the file was read."""
        frames, _, times = self.capture.samples.shape
        order = (
            "with" if "interleaver" in self.capture.arrays or self.receiver.interleaver else "no"
        )
        kind = "complex" if self.capture.samples.is_complex else "real"
        lines = [
            f"{frames} frames of {times} {kind} samples, {self.channel.shape[2]} users, "
            f"{self.scheme.name}, {order} interleaver, {self.code}"
        ]
        if isinstance(self.capture, PilotCapture):
            lines.append(str(self.capture.layout))
        if self.tail_length:
            lines.append(self._reading_of_taps())
        if self.capture.unused:
            lines.append(f"Not used: {', '.join(self.capture.unused[:20])}")
        return "\n".join(lines)
