"""Runs a `PUSCHReceiver` over the slots of a file."""

from collections.abc import Sequence

import numpy as np
import torch

from ..io.contents import FORMAT
from ..io.decoded import Collected
from ..io.pusch import SlotSource
from ..nr.output import PUSCHOutput
from ..nr.receiver import PUSCHReceiver

_BATCH_BITS = 1 << 18  # coded bits of all layers


def _arrays_of(output: PUSCHOutput) -> dict[str, np.ndarray]:
    tensors = {
        "bits": torch.cat(output.bits, 1).to(torch.uint8),
        "llr": torch.cat(output.llr, 1),
        "crc_ok": output.crc_ok.to(torch.uint8),
        "passes": output.passes,
        "noise_var": output.noise_var,
    }
    if output.offsets is not None:
        tensors |= output.offsets._asdict()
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
        self.blocks, rest = divmod(source.count, len(versions))
        if rest or not self.blocks:
            raise ValueError(
                f"redundancy_versions lists {len(versions)} transmissions of each block, which do "
                f"not divide the {source.count} slots"
            )
        self.sent = self._sent_bits()
        self.failures = np.zeros((len(versions), len(self.payloads)))
        self.errors = np.zeros_like(self.failures)

    def _sent_bits(self) -> np.ndarray | None:
        bits = self.source.bits
        shape = self.blocks, sum(self.payloads)
        if bits is None:
            return None
        if bits.size != np.prod(shape) or (self.blocks > 1 and len(bits) != self.blocks):
            raise ValueError(f"bits must have shape {list(shape)}, got {list(bits.shape)}")
        return bits.reshape(shape)

    def _decode(self, first: int, stop: int) -> dict[str, np.ndarray]:
        """These blocks' results after each transmission."""
        step = len(self.versions)
        harq = None
        found = []
        for index, rv in enumerate(self.versions):
            slots = slice(first * step + index, stop * step, step)
            received, noise_var, number = self.source.read(slots, self.dtype, self.device)
            output = self.receiver(received, noise_var, rv=rv, harq=harq, slot=number)
            harq = output.harq
            found.append(_arrays_of(output))
        return {name: np.stack([each[name] for each in found]) for name in found[0]}

    def _count(self, arrays: dict[str, np.ndarray], first: int, stop: int) -> None:
        self.failures += (arrays["crc_ok"] == 0).sum(1)
        if self.sent is not None:
            starts = np.cumsum([0, *self.payloads[:-1]])
            is_wrong = arrays["bits"] != self.sent[first:stop]
            self.errors += np.logical_or.reduceat(is_wrong, starts, axis=2).sum(1)

    @torch.inference_mode()
    def decode_into(self, results: Collected, batch: int | None) -> None:
        coded_bits = sum(user.layers * user.code.coded_bits for user in self.receiver.users)
        batch = (batch or max(1, _BATCH_BITS // coded_bits)) if self.source.has_one_number else 1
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
        return [
            f"no block of user {user} passes its CRC. Unless the signal is too weak, check its "
            "mcs, rnti, cell_id, slot and DMRS fields"
            for user in np.flatnonzero(self.failures[-1] == self.blocks)
        ]

    def description(self) -> str:
        users = [f"user {index}: {user}" for index, user in enumerate(self.receiver.users)]
        return "\n".join([f"{self.source.count} slots of {self.blocks} transport blocks", *users])
