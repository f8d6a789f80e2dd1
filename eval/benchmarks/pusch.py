"""Slots of 5G NR, on the CPU: NVIDIA's link against Sionna's receiver, and the largest slot."""

import sys
from collections.abc import Iterator
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, NamedTuple

import torch

import unfolded_vfem as vfem

from .measure import Race, Work

if TYPE_CHECKING:
    from .nvidia_link import NvidiaLink

_SLOTS_A_CALL = 4
_CALLS = 8  # of ours, since the number of passes differs from slot to slot
_ONE_PASS = {
    "detector": "gaussian",
    "iterations": 1,
    "decoder_options": {"rule": "min-sum", "offset": 0.4},
}


class _Case(NamedTuple):
    name: str
    ebn0_db: float
    options: dict[str, Any]
    target: str


_CASES = (
    _Case("one pass, pilot-ls, min-sum", 10, _ONE_PASS | {"estimate": "pilot-ls"}, "400"),
    _Case("one pass, pilot-lmmse, min-sum", 10, _ONE_PASS | {"estimate": "pilot-lmmse"}, "400"),
    _Case("the default receiver", 3, {}, "100"),
    _Case("the default receiver", 0, {}, "35"),
)


def _case_races(link: "NvidiaLink", case: _Case) -> Iterator[Race]:
    users = [vfem.PUSCH.from_sionna(config) for config in link.configs]
    ours = torch.inference_mode()(vfem.PUSCHReceiver(users, **case.options))
    theirs = torch.inference_mode()(link.sionnas_boxplus_receiver())
    batches = [link.slots(_SLOTS_A_CALL, case.ebn0_db, seed) for seed in range(_CALLS)]
    noise_var = batches[0].noise_var

    def in_calls_of(size: int) -> Work:
        calls = [part for batch in batches for part in batch.received.split(size)]
        return lambda: [ours(received, noise_var).passes for received in calls]

    sent = torch.cat([batch.bits for batch in batches])
    found = torch.cat([torch.stack(ours(each.received, noise_var).bits, 1) for each in batches])
    wrong = (found != sent).any(2)
    passes = torch.cat(in_calls_of(_SLOTS_A_CALL)()).float().mean()
    name = f"{case.name}, {case.ebn0_db} dB"
    counts = f"{wrong.sum()} of {wrong.numel()} blocks are wrong, after {passes:.1f} passes"
    print(f"{name}: {counts}", file=sys.stderr)

    peer: dict[str, Work] = {
        f"Sionna, {_SLOTS_A_CALL} slots": lambda: theirs(batches[0].received[:, None], noise_var)
    }
    together = in_calls_of(_SLOTS_A_CALL)
    yield Race(f"{len(sent)} slots: {name}", together, peer, case.target, sent.numel(), _CALLS)
    of_four: dict[str, Work] = {f"{_SLOTS_A_CALL} slots a call": together}
    yield Race("that with one slot a call", in_calls_of(1), of_four, "0.77", sent.numel())


def _noisy_slot(prbs: int) -> Work:
    """Too noisy to pass, so that it takes all passes."""
    user = vfem.PUSCH(prbs, 27, mcs_table=2, layers=4)
    receiver = vfem.PUSCHReceiver([user])
    seen = vfem.build_link(receiver, antennas=8, snr_db=15).draw(1).observation
    return lambda: receiver.receive(seen)


def races(device: str) -> Iterator[Race]:
    if find_spec("sionna"):
        from .nvidia_link import NvidiaLink

        link = NvidiaLink()
        for case in _CASES:
            yield from _case_races(link, case)
    narrow: dict[str, Work] = {"39 PRBs, times 7": _noisy_slot(39)}
    yield Race("273 PRBs, 4 layers of 256-QAM, 8 antennas", _noisy_slot(273), narrow, scale=7)
