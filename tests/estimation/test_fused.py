"""The channel's kernels against their twins."""

import math
from contextlib import contextmanager

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import close

import unfolded_vfem as vfem
from unfolded_vfem.channel.records import map_tensors
from unfolded_vfem.estimation.base import SoftSymbols
from unfolded_vfem.estimation.pilots import gaussian_belief
from unfolded_vfem.estimation.pilots.band_kinds import BandKinds
from unfolded_vfem.estimation.pilots.disturbances import signs
from unfolded_vfem.estimation.pilots.first_estimate import any_sign
from unfolded_vfem.estimation.pilots.fused import fit as fused_fit
from unfolded_vfem.estimation.pilots.fused.start import FusedStart
from unfolded_vfem.estimation.pilots.fused.step import FusedStep
from unfolded_vfem.estimation.pilots.gaussian_belief import Evidence, Posterior, Prior
from unfolded_vfem.estimation.pilots.options import Extras
from unfolded_vfem.nr.slot import slot_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
AUTO = Extras("auto", "auto", "auto")
GRIDS = {
    "one layer": lambda: slot_of(vfem.PUSCH(2, 4)).grid,
    "shared pilots": lambda: slot_of(vfem.PUSCH(3, 4, layers=2, cdm_groups=1)).grid,
    "a gap": lambda: slot_of(vfem.PUSCH([0, 9], 4, dmrs_type=2, dmrs_additional=0)).grid,
    "odd bands": lambda: vfem.OFDMGrid.comb(3, 197, (1, 4, 5), symbols=7),
    "narrow": lambda: vfem.OFDMGrid.comb(2, 6),
}


def randn(*shape):
    return torch.randn(*shape, dtype=torch.complex128)


def soft(mean, variance):
    return SoftSymbols(mean, variance, llr=torch.zeros_like(variance))


@contextmanager
def twins():
    with pytest.MonkeyPatch.context() as patch:
        for module in fused_fit, gaussian_belief:
            patch.setattr(module, "runs_untaped", lambda *_: False)
        yield


def assert_all_close(ours, theirs, tolerance):
    found = [], []
    for tensors, record in zip(found, (ours, theirs)):
        map_tensors(tensors.append, record)
    for one, other in zip(*found, strict=True):
        assert one.shape == other.shape
        assert (one - other).norm() <= tolerance * other.norm()


@given(
    st.integers(1, 3),
    st.sampled_from([1, 3, 8, 13]),
    st.booleans(),
    st.booleans(),
    st.sampled_from([[0], [0, 1, 0], [0, 1]]),
)
def test_a_solve_equals_its_twin(users, rank, is_apart, by_antenna, of_band):
    def positive(*shape):
        root = randn(*shape, shape[-1] + 2)
        return root @ root.mH

    systems = users if is_apart else 1
    gram = positive(2, max(of_band) + 1, 3 if by_antenna else 1, systems, users * rank // systems)
    evidence = Evidence(gram, randn(2, len(of_band), 3, users * rank), torch.ones(2).double())
    covariance = positive(2, users, rank)
    assert_all_close(Prior.of(covariance), Prior.plain(covariance), 1e-11)
    given = evidence, Prior.plain(covariance), 0.1 + torch.rand(2).double()
    kinds = BandKinds.of(torch.tensor(of_band))
    assert_all_close(Posterior.of(*given, kinds), Posterior.plain(*given, kinds), 1e-11)


def path(grid, delay, shift=0.0):
    turns = shift * grid.symbol_duration * torch.arange(grid.symbols).double().unsqueeze(1)
    turns = turns - delay * grid.subcarrier_spacing * torch.arange(grid.subcarriers)
    return torch.exp(2j * math.pi * turns)


class Scene:
    """Slots whose every random part is drawn once, so that one strength can be varied."""

    def __init__(self, grid, frames=1, antennas=3):
        self.grid = grid
        signs = torch.randn(2, frames, grid.users, grid.data_symbols).sign().double()
        self.symbols = torch.complex(*signs) / 2**0.5
        self.sent = grid.place(self.symbols).unsqueeze(1)
        gains = randn(3, frames, antennas, grid.users, 1, 1)
        gains = gains / gains.abs().square().mean(2, keepdim=True).sqrt()
        self.channel = gains[0] + 0.3 * gains[1] * path(grid, 2e-7)
        self.echo = gains[2] * path(grid, -2.5e-6)
        self.noise = randn(frames, antennas, grid.symbols, grid.subcarriers)
        self.other = randn(frames, antennas, 1, 1) * randn(frames, 1, *grid.mask.shape)

    def seen(self, noise_var=0.01, *, channel=None, extra=0, stated=None, dtype=torch.complex128):
        clean = ((self.channel if channel is None else channel) * self.sent).sum(2)
        return self.grid.observe((clean + noise_var**0.5 * self.noise + extra).to(dtype), stated)

    def at(self, rows=slice(None), columns=slice(None)):
        mask = torch.zeros(self.grid.mask.shape)
        mask[rows, columns] = 1
        return mask * self.noise / self.noise.abs()


def both_steps(step, seen, symbols):
    first = step.start(seen)
    found = first, step(seen, first, symbols)
    return [(x.response, x.noise_var, x.uncertainty, x.offsets, x.belief[1:-2]) for x in found]


@settings(max_examples=25)
@given(
    st.sampled_from(sorted(GRIDS)),
    st.sampled_from(["auto", "given", "white", "unstated"]),
    st.booleans(),
    st.sampled_from([0, 2e-6]),
)
def test_both_steps_equal_their_twins(name, noise, adapt, delay):
    scene = Scene(GRIDS[name](), frames=2)
    stated = None if noise == "unstated" else torch.tensor([0.05, 0.045])
    seen = scene.seen(0.05, channel=scene.channel * path(scene.grid, delay), stated=stated)
    symbols = soft(0.99 * scene.symbols, 0.02 * torch.rand_like(scene.symbols.real))
    options = {"noise": noise.replace("unstated", "auto"), "adapt": adapt}
    step = vfem.ChannelEM(**options, interferers=0, spoiled=False)
    ours = both_steps(step, seen, symbols)
    with twins():
        assert_all_close(ours, both_steps(step, seen, symbols), 1e-8)


@pytest.mark.parametrize("snr_db", [0, 20, 35])
def test_float32_is_as_accurate_as_the_twins(snr_db):
    scene = Scene(GRIDS["shared pilots"](), frames=4)
    noise_var = 10 ** (-snr_db / 10)
    step = vfem.ChannelEM(noise="white")
    single, double = (scene.seen(noise_var, dtype=x) for x in (torch.complex64, torch.complex128))
    symbols = soft(scene.symbols, torch.zeros_like(scene.symbols.real))
    rounded = soft(symbols.mean.cfloat(), symbols.variance.float())
    ours = step(single, step.start(single), rounded)
    with twins():
        exact = step(double, step.start(double), symbols)
        theirs = step(single, step.start(single), rounded)
    assert (ours.response - exact.response).abs().square().mean() < 1e-5 * noise_var
    close(ours.noise_var, theirs.noise_var, 0, 0.01)


def edge(is_flagged, low, high):
    """The strength at which the twins' verdict turns."""
    assert not is_flagged(low) and is_flagged(high)
    while abs(math.log(high / low)) > 1e-3:
        middle = (low * high) ** 0.5
        low, high = (low, middle) if is_flagged(middle) else (middle, high)
    return low, high


@pytest.fixture
def verdicts(monkeypatch):
    """Whether the kernel finds a sign on an observation's pilots, and whether its twins do."""
    found = []
    is_plain = FusedStart.is_plain

    def compared(start, fit, seen):
        of_twins = any_sign(start, fit, seen, AUTO).any()
        found.append((not is_plain(start, fit, seen), bool(of_twins)))
        return True

    monkeypatch.setattr(FusedStart, "is_plain", compared)

    def of(seen):
        vfem.ChannelEM().start(seen)
        return found.pop()

    return of


def weakened(scene, share):
    return scene.channel * torch.tensor([1, share, 1][: scene.grid.users]).view(-1, 1, 1)


ON_PILOTS = {
    "delay": (lambda s, x: s.seen(channel=s.channel * path(s.grid, -x)), 1e-9, 2e-6),
    "carrier": (lambda s, x: s.seen(channel=s.channel * path(s.grid, 0, x)), 1, 1200),
    "interferer": (lambda s, x: s.seen(extra=x * s.other), 1e-3, 1),
    "element": (
        lambda s, x: s.seen(extra=x * s.at(s.grid.pilot_places[0] // s.grid.subcarriers, 2)),
        1e-2,
        9,
    ),
    "block": (lambda s, x: s.seen(extra=x * s.at(columns=slice(12, 24))), 1e-3, 9),
    "echo": (lambda s, x: s.seen(0.2, channel=s.channel + x * s.echo), 1e-3, 0.7),
    "understated": (lambda s, x: s.seen(stated=x), 0.01, 1e-3),
    "quiet": (lambda s, x: s.seen(x, stated=x), 1e-2, 1e-8),
    # With less noise, most slots of equal users show the sign of "quiet" already.
    "weak user": (lambda s, x: s.seen(1.5e-4, channel=weakened(s, x), stated=1.5e-4), 1, 1e-2),
}


@pytest.mark.parametrize("name", ["shared pilots", "odd bands"])
@pytest.mark.parametrize("sign", ON_PILOTS)
def test_the_screen_turns_where_its_twins_do(verdicts, name, sign):
    seen_with, *strengths = ON_PILOTS[sign]
    scenes = (Scene(GRIDS[name]()) for _ in range(60))  # for some signs, a third have an edge
    spanning = (x for x in scenes if [verdicts(seen_with(x, y))[1] for y in strengths] == [0, 1])
    scene = next(spanning)
    below, above = edge(lambda x: verdicts(seen_with(scene, x))[1], *strengths)
    assert verdicts(seen_with(scene, below)) == (False, False)
    assert verdicts(seen_with(scene, above)) == (True, True)


def test_the_screen_finds_one_slot_among_many(verdicts):
    scene = Scene(GRIDS["one layer"](), frames=3)
    for frame in range(3):
        loud = 5 * scene.at(2, 2) * (torch.arange(3) == frame).view(-1, 1, 1, 1)
        assert verdicts(scene.seen(extra=loud)) == (True, True)


@pytest.mark.parametrize("name", ["shared pilots", "odd bands"])
@pytest.mark.parametrize("where", [(3, 7), (6, slice(None)), (3, slice(24, 36)), ([0, 3, 6], 35)])
def test_the_look_at_the_data_turns_where_its_twin_does(monkeypatch, name, where):
    scene = Scene(GRIDS[name]())
    symbols = soft(scene.symbols, 1e-3 * torch.rand_like(scene.symbols.real))
    found = []
    is_disturbed = FusedStep.is_disturbed

    def compared(step, fit, seen):
        of_twin = signs.on_data(step.expansion, step.current, seen, symbols[:2], AUTO)
        found.append((is_disturbed(step, fit, seen).item(), of_twin.item()))
        return torch.zeros_like(of_twin)

    def verdicts(strength):
        seen = scene.seen(extra=strength * scene.at(*where))
        step = vfem.ChannelEM(offsets=False)
        step(seen, step.start(seen), symbols)
        return found.pop()

    monkeypatch.setattr(FusedStart, "is_plain", lambda *_: True)
    monkeypatch.setattr(FusedStep, "is_disturbed", compared)
    below, above = edge(lambda x: verdicts(x)[1], 1e-3, 30)
    assert (verdicts(below), verdicts(above)) == ((False, False), (True, True))


def test_symbols_of_a_wrong_shape_never_reach_a_kernel():
    scene = Scene(GRIDS["one layer"]())
    seen = scene.seen()
    step = vfem.ChannelEM()
    short = scene.symbols[..., :5]
    with pytest.raises(RuntimeError):
        step(seen, step.start(seen), soft(short, short.real))
