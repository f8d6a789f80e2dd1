"""Simulates blocks of frames at one point."""

import copy
from collections.abc import Iterable

import torch
from torch import Tensor, nn

from ..link.frames import Frames
from ..link.own_channel import OwnChannel
from ..receiver.layer import estimates_of, our_layers
from ..receiver.output import ReceiverOutput
from ..receiver.turbo import TurboReceiver
from ..receiver.watching import runs_only
from ..settings.build_link import by_content, link_of
from ..settings.checkpoints import trained_receiver
from ..settings.describe import find_receiver, is_describable
from ..settings.own_modules import NO_MODULES, OwnModules
from ..settings.schema import Settings
from ..settings.weights import checksum
from ..support.hashing import digest
from .counts import Counts
from .identity import OUR_PACKAGES, behaviour_of, identity_of
from .tally import tally

_BLOCK_VALUES = 1 << 18  # a block's arrays then stay in a CPU's cache
_BLOCK_BYTES = 200e6


class Simulator:
    """`run` may be called from several threads.

    A copy of a user's `model`, which is or holds a receiver, replaces that of `settings`.
    """

    def __init__(
        self,
        settings: Settings,
        device: str = "cpu",
        own: OwnModules = NO_MODULES,
        model: nn.Module | None = None,
    ) -> None:
        self.settings = settings
        self.device = device
        self.link = link_of(settings, own)
        self.model = (
            trained_receiver(settings, copy.deepcopy(own))
            if model is None
            else copy.deepcopy(model)
        )
        self.receiver = find_receiver(self.model.eval())
        self.receiver.coded_bits = self.link.coded_bits
        self.receiver.interleaver = None
        self.estimates = bool(estimates_of(self.receiver.layers))
        counted = settings.counted_users
        payloads = self.link.transmitter.payloads
        senders = len(payloads)
        if counted is not None and not (counted and max(counted) < senders):
            raise ValueError(f"counted_users must be among 0 to {senders - 1}, got {list(counted)}")
        self.counted: slice | list[int] = slice(None) if counted is None else sorted(set(counted))
        counted_senders = len(set(counted or range(senders)))
        self.blocks_a_frame = settings.codewords * counted_senders
        self.symbols_a_frame = self.link.symbols * self.link.transmitter.streams * counted_senders
        self.bits_a_frame = sum(payloads[user] for user in set(counted or range(senders)))
        self.block_bits = max(payloads) // settings.codewords
        self.model.to(device)
        self.iterations = settings.iterations
        described = by_content(settings, self.link.channel)
        self.identity = identity_of(described, self.model, imports=own == NO_MODULES)
        if own != NO_MODULES or not (model is None or _is_ours(model)):
            infos = self._probed_llrs()
            self.iterations = len(infos)
            self.identity["behaviour"] = behaviour_of(self.model, infos)
        self.key = "k" + digest(self.identity)  # a letter first, or spreadsheets may see a number

    def _probed_llrs(self) -> Tensor:
        """Those of the information bits after each iteration, on four fixed frames."""
        with torch.inference_mode():
            frames = self.link.frames_at(0, 4, self.device, "probe")
            return torch.stack([each.info for each in self._results(frames, with_energy=False)])

    @property
    def has_users_code(self) -> bool:
        kinds = {type(part) for part in (*self.model.modules(), self.link.channel)}
        is_foreign = (not kind.__module__.startswith(OUR_PACKAGES) for kind in kinds)
        return "behaviour" in self.identity or OwnChannel in kinds or any(is_foreign)

    def probe(self) -> str:
        """Tells whether a copy in another process does the same."""
        return checksum({"output": self._probed_llrs().cpu().contiguous()})

    def frame_bytes(self) -> float:
        """An upper estimate of the working memory that one frame takes."""
        size = self.link.frame_size(self.device)
        return self.receiver.working_values(size) * self.link.dtype.to_real().itemsize

    def default_batch(self) -> int:
        """A power of two that depends on the settings and the kind of device alone."""
        scale = 1 if self.device == "cpu" else 16
        size = self.link.frame_size(self.device)
        values = self.link.coded_bits * max(size.users, size.chips)
        layers = our_layers(self.receiver.layers)
        values *= max(layer.parts.detector.relative_cost(size) for layer in layers)
        in_cache = 1.1 * scale * _BLOCK_VALUES / values
        in_cache *= 1 if self.link.layout is None else 4  # their M step is many small operations
        in_memory = scale**0.5 * _BLOCK_BYTES / self.frame_bytes()
        return 1 << max(0, int(min(in_cache, in_memory)).bit_length() - 1)

    def _results(self, frames: Frames, with_energy: bool) -> Iterable[ReceiverOutput]:
        seen = frames.observation
        interleaver = frames.interleaver
        if runs_only(self.model, TurboReceiver.forward):
            state = self.receiver.start(seen, interleaver, free_energy=with_energy)
            return self.receiver.results(state, coded=self.settings.counts_symbols)
        output = self.model(seen, interleaver)
        if isinstance(output, ReceiverOutput):
            columns = [[None] * len(output.info) if x is None else x for x in output]
            return map(ReceiverOutput._make, zip(*columns, strict=True))
        info = getattr(output, "info", output)
        if not isinstance(info, Tensor) or info.dim() not in (3, 4):
            raise ValueError(
                f"{type(self.model).__name__} must return the information bits' LLRs, [B, K, k] "
                "or [J, B, K, k], bare or as `.info`"
            )
        unknown = seen.amplitudes * torch.nan
        rest = unknown[:, 0], unknown, None, None
        infos = info.reshape(-1, *info.shape[-3:])
        return [ReceiverOutput(x, self._as_sent(x, frames), *rest) for x in infos]

    def _as_sent(self, info: Tensor, frames: Frames) -> Tensor:
        """The coded bits' LLRs, which only a link without a code can tell from `info`."""
        if self.settings.code != "none" or info.shape != frames.coded.shape:
            return info[..., :0]
        return info if frames.interleaver is None else frames.interleaver(info)

    def _tally(self, results: Iterable[ReceiverOutput], frames: Frames) -> Counts:
        settings = self.settings
        return tally(
            results,
            frames,
            users=self.counted,
            block=self.block_bits,
            estimates=self.estimates,
            bits_a_symbol=settings.bits_a_symbol if settings.counts_symbols else None,
        )

    def run(self, first: int, count: int, with_energy: bool = False) -> Counts:
        with torch.inference_mode():
            frames = self.link.frames_at(first, count, self.device)
            return self._tally(self._results(frames, with_energy), frames)


def _is_ours(model: nn.Module) -> bool:
    """Whether settings and weights say all that this object does."""
    return is_describable(model) and all(runs_only(m, type(m).forward) for m in model.modules())
