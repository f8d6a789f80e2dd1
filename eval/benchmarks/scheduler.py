"""Slots as a base station's scheduler fills them, and the rest of a real slot's work.

These rows have no peer. `--beside` times them against an earlier commit of this package.
"""

import itertools
import multiprocessing
import random
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import unfolded_vfem as vfem

from .measure import Race, Work

_CARRIER_PRBS = 273
_ANTENNAS = 4
_SMALL_PRBS = range(2, 9)
_WIDE_PRBS = range(120, 232)  # each slot has another, until all have been used
_SLOTS_A_CALL = 8
_PATH_DELAYS = torch.tensor([0, 60e-9, 150e-9, 400e-9])
# As in the slots of NVIDIA Aerial's public sample.
_CELL = {"symbols": 13, "mapping": "B", "dmrs_additional": 2, "mcs_table": 2, "cell_id": 51}


class _Slot(NamedTuple):
    grants: list[dict[str, Any]]
    received: np.ndarray
    payloads: list[np.ndarray]


def _received(user: vfem.PUSCH, bits: Tensor, snr_db: float) -> Tensor:
    """Through four paths to each antenna, for noise of unit power."""
    turns = _PATH_DELAYS.unsqueeze(1) * user.subcarrier_spacing * torch.arange(user.subcarriers)
    gains = torch.randn(_ANTENNAS, len(_PATH_DELAYS), dtype=torch.complex64)
    channel = gains @ torch.exp(-2j * torch.pi * turns)
    scale = 10 ** (snr_db / 20) / channel.abs().square().mean().sqrt()
    return user.transmit(bits) * (scale * channel).unsqueeze(1)


def _slot(grants: list[dict[str, Any]], snrs_db: Sequence[float]) -> _Slot:
    users = [vfem.PUSCH(**fields) for fields in grants]
    payloads = [torch.randint(2, (1, user.payload_bits)).bool() for user in users]
    signal = torch.stack(list(map(_received, users, payloads, snrs_db))).sum(0)
    received = signal + torch.randn_like(signal)
    return _Slot(grants, received.numpy(), [bits.numpy() for bits in payloads])


def scheduled_slots() -> list[_Slot]:
    torch.manual_seed(0)
    draws = random.Random(0)
    slots = []
    for number, wide in enumerate(draws.sample(_WIDE_PRBS, len(_WIDE_PRBS))):
        widths = [*draws.choices(_SMALL_PRBS, k=5), wide]
        rows = [*draws.choices(range(5, 11), k=5), 20]
        firsts = itertools.accumulate(widths, initial=0)
        common = _CELL | {"carrier_prbs": _CARRIER_PRBS, "slot": number % 20}
        grants = [
            common | {"prbs": prbs, "first_prb": first, "mcs": mcs, "rnti": draws.getrandbits(16)}
            for prbs, first, mcs in zip(widths, firsts, rows, strict=False)
        ]
        slots.append(_slot(grants, [15] * 5 + [25]))
    return slots


def _receivers(users: Sequence[vfem.PUSCH]) -> list[vfem.PUSCHReceiver]:
    """One for the slot; or one for each grant, in a commit whose receiver has one allocation."""
    groups = [users] if hasattr(vfem.PUSCHReceiver, "allocations") else [[x] for x in users]
    return [vfem.PUSCHReceiver(group) for group in groups]


def _decode(receivers: Sequence[vfem.PUSCHReceiver], slot: _Slot) -> None:
    received = torch.from_numpy(slot.received)
    found = [bits for receiver in receivers for bits in receiver(received).bits]
    if not all(map(np.array_equal, found, slot.payloads)):
        raise SystemExit(f"a block is wrong among {slot.grants}")


def _scheduler_race() -> Race:
    # A transmitter in this process would prepare the codes for the receiver.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as other:
        slots = itertools.cycle(other.submit(scheduled_slots).result())

    @torch.inference_mode()
    def work() -> None:
        for slot in itertools.islice(slots, _SLOTS_A_CALL):
            _decode(_receivers([vfem.PUSCH(**fields) for fields in slot.grants]), slot)

    name = f"{_SLOTS_A_CALL} slots of five small grants and a wide one, all new"
    return Race(name, work, {}, "8")


def _small_race(prbs: int) -> Race:
    slot = _slot([_CELL | {"prbs": prbs, "mcs": 9}], [15])
    receivers = _receivers([vfem.PUSCH(**slot.grants[0])])
    work = torch.inference_mode()(lambda: _decode(receivers, slot))
    return Race(f"one slot of {prbs} PRBs, the default receiver", work, {}, "2.5")


def _full_band_race() -> Race:
    """The work of srsRAN's own benchmark, which decodes noise."""
    user = vfem.PUSCH(_CARRIER_PRBS, 27, mcs_table=2)
    decoding = {"rule": "min-sum", "iterations": 2}
    receiver = vfem.PUSCHReceiver(
        [user], "gaussian", 1, estimate="pilot-ls", decoder_options=decoding
    )
    noise = torch.randn(1, _ANTENNAS, 14, user.subcarriers, dtype=torch.complex64)
    work = torch.inference_mode()(lambda: receiver(noise, 1.0))
    return Race("one pass on 273 PRBs of 256-QAM, pilot-ls, min-sum", work, {}, "2.5")


def _nvidia_race() -> Race:
    from .nvidia_link import NvidiaLink

    link = NvidiaLink()
    receiver = vfem.PUSCHReceiver([vfem.PUSCH.from_sionna(config) for config in link.configs])
    batches = [link.slots(4, 0, seed) for seed in range(4)]

    @torch.inference_mode()
    def work() -> list[Tensor]:
        return [receiver(batch.received, batch.noise_var).crc_ok for batch in batches]

    passed = torch.cat(work())
    print(f"NVIDIA's link: {passed.sum()} of {passed.numel()} blocks pass", file=sys.stderr)
    return Race(f"{len(passed)} slots of NVIDIA's link at 0 dB", work, {}, "1.6")


def _training_step(detector: torch.nn.Module, device: str) -> Work:
    frames = vfem.build_link("detectors-8x8", snr_db=20).draw(256, device=device)
    prior = torch.zeros(frames.coded.shape, device=device, requires_grad=True)
    noise = frames.observation.known_noise().clone().requires_grad_()

    def work() -> object:
        seen = frames.observation.replace(noise_var=noise)
        extrinsic = detector(seen, prior, free_energy=False).extrinsic
        return torch.autograd.grad(extrinsic.tanh().sum(), [prior, noise])

    return work


def races(device: str) -> Iterator[Race]:
    torch.manual_seed(0)
    yield _scheduler_race()
    yield from map(_small_race, (3, 5))
    yield _full_band_race()
    if find_spec("sionna"):
        yield _nvidia_race()
    tree = _training_step(vfem.TreeSearch("16qam", paths=16), device)
    ep = {"EP": _training_step(vfem.EP("16qam"), device)}
    yield Race("tree search, 8x8, 16-QAM, forward and backward", tree, ep, "4")
