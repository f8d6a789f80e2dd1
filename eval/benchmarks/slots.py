"""A whole OFDM slot against the receiver of Sionna's tutorial."""

import sys
from collections.abc import Iterator
from importlib.util import find_spec
from typing import cast

import torch

import unfolded_vfem as vfem
from unfolded_vfem.kernels.random.op import FrameRandom
from unfolded_vfem.link.tdl import TDL

from .measure import Race, Work

_RANDOM = FrameRandom(0, 0, 256, torch.device("cpu"))  # of the slots that a prior is fitted to


def _receiver(decoder: torch.nn.Module) -> vfem.TurboReceiver:
    return vfem.TurboReceiver(vfem.EP("16qam"), decoder, 6, estimate=vfem.ChannelEM())


def _decoder() -> vfem.BeliefPropagation:
    return vfem.BeliefPropagation(vfem.LDPCCode.nr(1152, 2304, 4), 6, "min-sum", offset=0.4)


def _channels(grid: vfem.OFDMGrid, slots: int) -> torch.Tensor:
    model = TDL(grid, 16, ["C300"], [0.0], [30.0], 0.0)
    return model.draw(FrameRandom(0, 0, slots, torch.device("cpu")), torch.complex64, 0)


def _against_sionna(slots: int) -> Iterator[Race]:
    from .uplink import SionnaReceiver, Transmitters

    sender = Transmitters(4, 1152, [2, 11])
    ours = _receiver(_decoder())
    bits, y, noise_var = sender.send(_channels(vfem.OFDMGrid.comb(4, 48), slots), 0.0, seed=0)
    theirs = SionnaReceiver(sender)
    grid = vfem.from_sionna(sender.grid, y).layout

    def receive(*, free_energy: bool) -> Work:
        return lambda: ours(vfem.from_sionna(grid, y, noise_var), free_energy=free_energy).info[-1]

    found = receive(free_energy=False)() < 0, theirs(y, noise_var)
    print(f"wrong blocks: {[int((x != bits).any(2).sum()) for x in found]}", file=sys.stderr)
    peer: dict[str, Work] = {"Sionna's tutorial": lambda: theirs(y, noise_var)}
    name = f"{slots} slots, 4 users, 16 antennas, 6 passes"
    yield Race(name, receive(free_energy=False), peer, "25", bits.numel())
    yield Race("that with its free energy", receive(free_energy=True), peer, "", bits.numel())


def _wide(codewords: int) -> Work:
    grid = vfem.OFDMGrid.comb(4, 48 * codewords)
    ours = _receiver(vfem.Codewords(_decoder(), codewords))
    code = _decoder().code
    bits = code.encode(torch.randint(2, (2, grid.users, codewords, code.info_bits))).flatten(2)
    clean = (_channels(grid, 2) * grid.place(vfem.modulate(bits, "16qam")).unsqueeze(1)).sum(2)
    seen = grid.observe(clean + torch.randn_like(clean), 1.0)
    return lambda: ours(seen, free_energy=False)


def _with_offsets(name: str, slots: int, passes: int, **settings: object) -> Race:
    """The receiver of eval/offsets-tdl.yaml, on several batches, since few slots are suspects."""
    link = vfem.build_link("offsets-tdl", ebn0_db=0.75, **settings)
    batches = [link.draw(slots).observation for _ in range(4)]
    prior = vfem.ChannelPrior.fit(link.channel.draw(_RANDOM, torch.complex64, 0))

    def receive(*, offsets: bool) -> Work:
        step = vfem.ChannelEM(prior, offsets=offsets)
        decoder = vfem.BeliefPropagation(cast(vfem.LDPCCode, link.code), 6)
        receiver = vfem.TurboReceiver(vfem.EP("16qam"), decoder, passes, estimate=step)
        return lambda: [receiver(seen, free_energy=False) for seen in batches]

    return Race(name, receive(offsets=True), {"offsets=False": receive(offsets=False)})


def races(device: str) -> Iterator[Race]:
    """On the CPU. The sizes are those of the tutorial, and no time depends on the channel."""
    if find_spec("sionna"):
        yield from _against_sionna(32)
    narrow: dict[str, Work] = {"an eighth of them, times 8": _wide(8)}
    yield Race("3072 subcarriers", _wide(64), narrow, scale=8)


def offset_races(device: str) -> Iterator[Race]:
    """What the search for offsets costs, on the CPU."""
    yield _with_offsets("32 slots without offsets, 6 passes", 32, 6)
    yield _with_offsets("1 slot without offsets, 6 passes", 1, 6)
    yield _with_offsets("32 slots without offsets, 1 pass", 32, 1)
    offsets = {"timing_offset": 1.19e-6, "carrier_offset": 1500}
    yield _with_offsets("32 slots with offsets, 6 passes", 32, 6, **offsets)
