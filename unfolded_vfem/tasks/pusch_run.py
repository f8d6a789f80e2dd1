"""Runs a `PUSCHReceiver` over the slots of a file."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch

from ..io.contents import FORMAT
from ..io.decoded import Collected
from ..io.slot_source import Batch, SlotSource, sent_bits
from ..nr.output import PUSCHOutput
from ..nr.receiver import PUSCHReceiver
from .advice import advice, each_warning_once

_BATCH_BITS = 1 << 18  # coded bits of all layers
_MOST_NAMED = 8  # stretches of wrong bytes


def _arrays_of(output: PUSCHOutput, batch: Batch, layers: Sequence[int]) -> dict[str, np.ndarray]:
    tensors = {
        "bits": torch.cat(output.bits, 1).to(torch.uint8),
        "llr": torch.cat(output.llr, 1),
        "crc_ok": output.crc_ok.to(torch.uint8),
        "passes": output.passes,
        "noise_var": output.noise_var,
        "sinr_db": output.report.sinr_db,
        "is_silent": batch.silent_users(output).to(torch.uint8),
    }
    if output.offsets is not None:
        tensors |= output.offsets._asdict()
    if output.offsets is not None and batch.locks:
        removed = np.repeat([lock.carrier_offset for lock in batch.locks], layers)
        left = output.offsets.carrier_offset
        tensors["carrier_offset"] = left + left.new_tensor(removed)
    if output.disturbances is not None:
        found = output.disturbances
        tensors |= {"interference": found.interference, "antenna_noise": found.antenna_noise}
    return {name: tensor.cpu().numpy() for name, tensor in tensors.items()}


class PUSCHRun:
    """Each transport block takes a slot for each of the redundancy `versions`, in a row."""

    def __init__(
        self,
        source: SlotSource,
        receiver: PUSCHReceiver,
        versions: Sequence[int],
        *,
        dtype: str,
        device: str,
    ) -> None:
        self.source = source
        self.receiver = receiver.eval().to(device)
        self.versions = versions
        self.dtype = dtype
        self.device = device
        self.payloads = [user.payload_bits for user in receiver.users]
        self.sent = sent_bits(source, len(versions), self.payloads)
        self.blocks = source.count // len(versions)
        self.failures = np.zeros((len(versions), len(self.payloads)))
        self.errors = np.zeros_like(self.failures)
        self.silences = np.zeros(len(self.payloads))
        self.wrong_bytes: list[range] = []

    def _decode(self, first: int, stop: int) -> dict[str, np.ndarray]:
        """These blocks' results after each transmission."""
        step = len(self.versions)
        harq = None
        found = []
        for index, rv in enumerate(self.versions):
            slots = slice(first * step + index, stop * step, step)
            batch = self.source.read(slots, self.dtype, self.device)
            output = self.receiver(
                batch.received, batch.noise_var, rv=rv, harq=harq, slot=batch.slot
            )
            harq = output.harq
            found.append(_arrays_of(output, batch, [x.layers for x in self.receiver.users]))
        return {name: np.stack([each[name] for each in found]) for name in found[0]}

    def _count(self, arrays: dict[str, np.ndarray], first: int, stop: int) -> None:
        self.failures += (arrays["crc_ok"] == 0).sum(1)
        self.silences += arrays["is_silent"].all(0).sum(0)
        starts = np.cumsum([0, *self.payloads[:-1]])
        for block, user in np.argwhere(arrays["crc_ok"][-1] == 0):
            self._note_wrong(
                (first + block) * sum(self.payloads) + starts[user], self.payloads[user]
            )
        if self.sent is not None:
            is_wrong = arrays["bits"] != self.sent[first:stop]
            self.errors += np.logical_or.reduceat(is_wrong, starts, axis=2).sum(1)

    def _note_wrong(self, first_bit: int, bits: int) -> None:
        own = range(first_bit // 8, -(-(first_bit + bits) // 8))
        if self.wrong_bytes and self.wrong_bytes[-1].stop >= own.start:
            self.wrong_bytes[-1] = range(self.wrong_bytes[-1].start, own.stop)
        elif len(self.wrong_bytes) <= _MOST_NAMED:
            self.wrong_bytes.append(own)

    @torch.inference_mode()
    def decode_into(self, results: Collected, batch: int | None) -> None:
        coded_bits = sum(user.layers * user.code.coded_bits for user in self.receiver.users)
        batch = (batch or max(1, _BATCH_BITS // coded_bits)) if self.source.has_one_number else 1
        with each_warning_once(blames_channel=not self.source.missing):
            for first in range(0, self.blocks, batch):
                stop = min(first + batch, self.blocks)
                arrays = self._decode(first, stop)
                self._count(arrays, first, stop)
                for name, array in arrays.items():
                    results.add(name, array, (len(array), self.blocks, *array.shape[2:]))
        summary = {
            "payload_bits": np.array(self.payloads),
            "crc_failures": self.failures / self.blocks,
        }
        if self.sent is not None:
            summary["bler"] = self.errors / self.blocks
        results.finish({**summary, "vfem_format": FORMAT})

    def doubts(self) -> list[str]:
        missing = self.source.missing
        doubts = [
            f"no block of user {user} passes its CRC. "
            + advice(is_silent=self.silences[user] > self.blocks / 2, missing=missing)
            for user in np.flatnonzero(self.failures[-1] == self.blocks)
        ]
        if missing and not doubts and self.failures[-1].sum() > self.silences.sum():
            doubts.append(f"some blocks fail. {advice(is_silent=False, missing=missing)}")
        return doubts

    def doubts_about_bytes(self, path: Path) -> list[str]:
        """Packed bits have no room to say which blocks have failed."""
        named = [f"{own.start} to {own.stop - 1}" for own in self.wrong_bytes[:_MOST_NAMED]]
        if not named:
            return []
        more = " and more" if len(self.wrong_bytes) > _MOST_NAMED else ""
        return [
            f"the bytes {', '.join(named)}{more} of {path.name}, counted from 0, are wrong: their "
            "blocks fail the CRC. --out blocks.csv gives each block's status, and no wrong bytes"
        ]

    def description(self) -> str:
        users = [f"user {index}: {user}" for index, user in enumerate(self.receiver.users)]
        blocks = f"{self.source.count} slots of {self.blocks} transport blocks"
        return "\n".join([f"Read {self.source.description()}", blocks, *users])
