"""A batch is split into groups with their own beliefs, and joined again."""

import torch
from hypothesis import given
from hypothesis import strategies as st

import unfolded_vfem as vfem
from unfolded_vfem.estimation.pilots.groups import Group, groups_of, joined

GRID = vfem.OFDMGrid.comb(2, 12)
STEPS = vfem.PilotLMMSE(), vfem.PilotLMMSE(vfem.ChannelPrior.generic(GRID, max_doppler=900))


@given(st.lists(st.booleans(), min_size=2, max_size=6), st.randoms())
def test_each_frame_keeps_its_own_estimate_through_any_selection(choices, random):
    seen = GRID.observe(torch.randn(len(choices), 3, 14, 12, dtype=torch.complex128))
    alone = [step.start(seen) for step in STEPS]
    flags = torch.tensor(choices)
    whole = joined(
        seen, Group.whole(alone[0]).parted(flags)[1] + Group.whole(alone[1]).parted(flags)[0]
    )
    kept = torch.tensor(random.sample(range(len(choices)), 2))
    found = 0
    for group in groups_of(whole.select(kept)):
        frames = kept[group.frames]
        expected = alone[choices[frames[0]]].select(frames)
        assert torch.equal(group.observation.response, expected.response)
        assert torch.equal(group.observation.belief.posterior.mean, expected.belief.posterior.mean)
        found += len(frames)
    assert found == 2
