"""What the search for disturbances costs a clean slot, and what an interfered slot costs."""

import warnings
from collections.abc import Iterator

import torch

import unfolded_vfem as vfem
from unfolded_vfem.nr.slot import slot_of

from .measure import Race, Work

_INTERFERER = vfem.Interferer(5)


def _decoding(
    user: vfem.PUSCH, slots: int, *, is_plain: bool = False, **link: object
) -> tuple[Work, float]:
    """Without a stated noise. Also the passes that a slot takes."""
    step = vfem.ChannelEM(slot_of(user).prior())
    if is_plain:
        step = vfem.ChannelEM(step.prior, interferers=0, spoiled=False, narrow=False)
    receiver = vfem.PUSCHReceiver([user], estimate=step)
    seen = vfem.build_link(receiver, **link).draw(slots).observation.replace(noise_var=None)

    @torch.inference_mode()
    def work() -> torch.Tensor:
        with warnings.catch_warnings(action="ignore"):
            return receiver.receive(seen).passes

    return work, work().float().mean().item()


def races(device: str) -> Iterator[Race]:
    user = vfem.PUSCH(8, 14, layers=2)
    for slots, snr_db in (16, 8), (16, 20), (1, 20):
        ours, _ = _decoding(user, slots, antennas=4, snr_db=snr_db)
        plain, _ = _decoding(user, slots, is_plain=True, antennas=4, snr_db=snr_db)
        yield Race(f"{slots} clean slots, {snr_db} dB", ours, {"the plain model": plain}, "0.91")
    for name, clean_db, snr_db in ("near 10 % BLER", 7, 9), ("that pass at once", 20, 20):
        clean, clean_passes = _decoding(user, 16, antennas=4, snr_db=clean_db)
        ours, passes = _decoding(user, 16, antennas=4, snr_db=snr_db, impairments=[_INTERFERER])
        title = f"16 interfered slots {name}, a pass"
        yield Race(title, ours, {"clean slots": clean}, "0.33", scale=passes / clean_passes)

    def wide(prbs: int) -> Work:
        """Too noisy to pass, so that it takes all passes."""
        user = vfem.PUSCH(prbs, 27, layers=4)
        return _decoding(user, 1, antennas=16, snr_db=8, impairments=[_INTERFERER] * 2)[0]

    name = "273 PRBs, 4 layers, 16 antennas, two interferers"
    yield Race(name, wide(273), {"39 PRBs, times 7": wide(39)}, scale=7)
