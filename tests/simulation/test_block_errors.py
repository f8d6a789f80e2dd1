"""Block error rates."""

from slots import CODED, receiver

import unfolded_vfem as vfem
from unfolded_vfem.plot import plot_results, read_results


def test_block_errors_are_counted_stored_and_drawn(tmp_path):
    rows = vfem.simulate_ber(**CODED, ebn0_db=-2, frames=64, out=tmp_path)
    last, told = rows[2], rows[-1]
    frames = vfem.build_link(**CODED, ebn0_db=-2).frames_at(0, 64)
    wrong = (
        receiver(frames.truth.layout, "channel-em", vfem.GaussianSISO)(frames.observation).info[-1]
        < 0
    ) != frames.bits
    assert (last.blocks, last.block_errors, last.frame_errors) == (
        128,
        wrong.any(2).sum(),
        wrong.any(2).any(1).sum(),
    )
    assert (
        last.bler_low < last.bler < last.bler_high
        and told.curve == "told the channel"
        and told.bler < last.bler
    )
    assert [row.bler for row in read_results(tmp_path)] == [row.bler for row in rows]
    assert plot_results(rows, kind="bler").get_ylabel() == "BLER"
    plain = {"users": 2, "ebn0_db": 1, "frames": 4, "bounds": []}
    assert (
        len(vfem.simulate_ber(**plain)[0]) == 23
        and vfem.simulate_ber(**plain, bler=True)[0].blocks == 8
    )
