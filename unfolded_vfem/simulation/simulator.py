"""Simulates blocks of frames at one point."""

import hashlib
import inspect
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..channel.observation import Observation
from ..link.link import Link, digest
from ..names import MODULATIONS
from ..settings.build import import_class
from ..settings.checkpoints import trained_receiver
from ..settings.schema import Settings
from ..settings.values import is_import_path
from ..settings.weights import checksum, weights_of
from .counts import Counts

_BLOCK_VALUES = 1 << 18  # a block's arrays then stay in a CPU's cache
_BLOCK_BYTES = 200e6


def estimation_errors(estimated: Observation, truth: Observation) -> tuple[Tensor, Tensor]:
    """Each frame's relative squared errors of the noise variance and of the channel S A."""
    true, guess = (x.response * x.amplitudes[:, None, :, None] for x in (truth, estimated))
    channel = (guess - true).abs().square().sum((1, 2, 3)) / true.abs().square().sum((1, 2, 3))
    return (estimated.noise_var / truth.noise_var - 1).square(), channel


class Simulator:
    """`run` may be called from several threads."""

    def __init__(self, settings: Settings, device: str = "cpu") -> None:
        self.settings, self.device, self.link = settings, device, Link(settings)
        self.receiver = trained_receiver(settings).eval()
        self.receiver.coded_bits = self.link.coded_bits
        counted = settings.counted_users
        if counted is not None and not (counted and max(counted) < settings.users):
            raise ValueError(
                f"counted_users must be among 0 to {settings.users - 1}, got {list(counted)}"
            )
        self.counted: Any = slice(None) if counted is None else sorted(set(counted))
        self.bits_a_frame = settings.info_bits * len(set(counted or range(settings.users)))
        self.identity = self._identity()
        self.key = "k" + digest(self.identity)  # a letter first, or spreadsheets may see a number
        self.receiver.to(device)

    def _identity(self) -> dict[str, Any]:
        """All that the counts depend on: settings, weights, and the source of users' classes."""
        identity: dict[str, Any] = {"settings": replace(self.settings, checkpoint=None).changed()}
        if weights := weights_of(self.receiver):
            identity["weights"] = checksum(weights)
        for key in ("detector", "code"):
            if is_import_path(name := getattr(self.settings, key)):
                source = Path(inspect.getfile(import_class(name))).read_bytes()
                identity[f"{key}_source"] = hashlib.sha256(source).hexdigest()
        return identity

    def frame_bytes(self) -> float:
        """An upper estimate of the working memory that one frame takes."""
        settings, link = self.settings, self.link
        bits, parts = MODULATIONS[settings.modulation], 2 if link.dtype.is_complex else 1
        dims, rows = settings.users * min(2, bits), (settings.chips or settings.users) * parts
        per_symbol = 30 * dims * bits + 10 * rows + 6 * dims * 2 ** (bits // 2)
        if settings.fading == "fast":
            per_symbol += 16 * max(rows, dims) * dims
        if link.taps > 1:
            per_symbol += 30 * dims * dims * link.taps
        elif settings.schedule == "sequential" or self.device != "cpu":
            per_symbol += dims * dims * (1 if self.device == "cpu" else 12)
        if settings.detector == "exact" and link.taps > 1:
            per_symbol += 20 * 2 ** min(20, settings.users * bits * link.taps)
        if settings.code != "conv" and settings.code != "none":
            per_symbol += 100 * settings.users * bits
        states = getattr(self.receiver.layers[0].decoder, "table", torch.empty(0, 0)).shape[1]
        is_taped = dict(settings.decoder_options).get("backend") == "tensor"
        trellis = (
            states
            * settings.users
            * settings.info_bits
            * (30 if is_taped else self.device != "cpu")
        )
        return (
            per_symbol * link.symbols + 12 * rows * dims + trellis
        ) * link.dtype.to_real().itemsize

    def default_batch(self) -> int:
        """A power of two that depends on the settings and the kind of device alone."""
        scale = 1 if self.device == "cpu" else 16
        values = self.link.coded_bits * max(self.settings.users, self.settings.chips or 0)
        if self.settings.detector == "exact":
            values *= max(
                1, 2 ** min(20, self.settings.users * MODULATIONS[self.settings.modulation]) // 64
            )
        frames = min(
            1.1 * scale * _BLOCK_VALUES / values, scale**0.5 * _BLOCK_BYTES / self.frame_bytes()
        )
        return 1 << max(0, int(frames).bit_length() - 1)

    def run(self, first: int, count: int, with_energy: bool = False) -> Counts:
        with torch.inference_mode():
            frames = self.link.draw(first, count, self.device)
            is_known = not self.receiver._estimator.is_active

            def summarise(state: Any, terms: Any) -> tuple[Any, ...]:
                seen = state.current
                energy = None if terms is None else terms.total()[-1]
                return (
                    state.info,
                    energy,
                    *([] if is_known else [seen.noise_var, seen.amplitudes, seen.response]),
                )

            sent, columns = frames.bits[:, self.counted], []
            iterations = self.receiver._iterate(
                frames.observation, frames.interleaver, with_energy, summarise
            )
            for info, energy, *estimates in iterations:
                errors = _count_errors(info[:, self.counted], sent)
                sums = [errors.new_full((), count * with_energy), *[errors.new_zeros(())] * 3]
                if energy is not None:
                    sums[1] = energy.double().sum()
                if estimates:
                    seen = frames.truth._with(
                        **dict(zip(("noise_var", "amplitudes", "response"), estimates, strict=True))
                    )
                    sums[2:] = [x.double().sum() for x in estimation_errors(seen, frames.truth)]
                counts = (
                    errors.sum(),
                    errors.square().sum(),
                    errors.clamp(max=1).sum(),
                    errors.max(),
                )
                columns.append(torch.stack([*counts, *sums]))
            return Counts(count, torch.stack(columns, 1).cpu().numpy())


def _count_errors(info: Tensor, sent: Tensor) -> Tensor:
    """Each frame's bit errors, in float64."""
    if info.shape != sent.shape:
        raise ValueError(f"the decoder's info must be {list(sent.shape)}, got {list(info.shape)}")
    if info.is_cpu:  # NumPy compares and counts bytes several times faster
        wrong = ((info.numpy() < 0) ^ sent.numpy()).reshape(len(sent), -1)
        return torch.from_numpy(wrong.view("u1").sum(1, dtype="u4").astype("f8"))
    return ((info < 0) ^ sent).sum((1, 2)).double()
