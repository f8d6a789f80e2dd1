"""A modulation and a code for each user."""

import itertools

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import close

import unfolded_vfem as vfem
from unfolded_vfem.channel.nesting import Nesting, nested_schemes

BITS = {"qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8}


@given(st.lists(st.sampled_from(list(BITS)), min_size=1, max_size=4), st.integers(1, 5))
def test_nested_bits_give_each_user_its_own_symbols(names, times):
    largest = max(nested_schemes(names), key=lambda scheme: scheme.bits)
    signs = torch.zeros(3, len(names), times * largest.bits, dtype=torch.float64)
    for user, name in enumerate(names):
        signs[:, user, : times * BITS[name]] = torch.randn(3, times * BITS[name]).sign()
    nesting = Nesting(nested_schemes(names), largest, times, signs)
    nested = nesting.nested(signs)
    symbols = vfem.modulate((nested < 0).double(), largest.name) * nesting.gains[:, None]
    for user, name in enumerate(names):
        own = (signs[:, user, : times * BITS[name]] < 0).double()
        close(symbols[:, user], vfem.modulate(own, name), 1e-12, 1e-12)
    assert torch.equal(nesting.own(nested), signs)


def uncoded(names, detector, times=3):
    decoder = vfem.PerUser([vfem.Uncoded() for _ in names], [times * BITS[x] for x in names])
    return vfem.TurboReceiver(detector, decoder, 1, modulations=names)


def enumerated(seen, names):
    """Each user's posterior LLRs [B, T m], from all pairs of points."""
    labels = torch.tensor(list(itertools.product((0.0, 1.0), repeat=sum(map(BITS.get, names)))))
    own = labels.double().split([BITS[name] for name in names], 1)
    points = torch.cat([vfem.modulate(bits, name) for bits, name in zip(own, names)], 1)
    rest = seen.received[..., None] - (seen.signatures @ points.T)[:, :, None]
    metric = -rest.abs().square().sum(1)[..., None] / seen.noise_var[0]
    sides = [[metric.where(bits == bit, -torch.inf).logsumexp(2) for bit in (0, 1)] for bits in own]
    return [(zero - one).flatten(1) for zero, one in sides]


def noisy_pair():
    channel = torch.randn(5, 2, 2, dtype=torch.complex128)
    return vfem.Observation(torch.randn(5, 2, 3, dtype=torch.complex128), channel, noise_var=0.3)


@pytest.mark.parametrize("detector", [vfem.ExactAPP("16qam"), vfem.TreeSearch("16qam", paths=64)])
def test_exact_detectors_equal_an_enumeration_of_the_true_constellations(detector):
    names = ["qpsk", "16qam"]
    seen = noisy_pair()
    out = uncoded(names, detector)(seen)
    for user, wanted in enumerate(enumerated(seen, names)):
        close(out.info[0, :, user, : wanted.shape[1]], wanted, 1e-7, 1e-7)
        close(out.coded[0, :, user, : wanted.shape[1]], wanted, 1e-7, 1e-7)
    assert (out.info[0, :, 0, 6:] > 0).all()


def test_the_gaussian_detector_is_lmmse_and_each_users_own_demapper():
    names = ["64qam", "qpsk"]
    seen = noisy_pair()
    out = uncoded(names, vfem.GaussianSISO("64qam"))(seen)
    channel = seen.signatures
    weights = channel.mH @ torch.linalg.inv(channel @ channel.mH + 0.3 * torch.eye(2).double())
    gains = (weights @ channel).diagonal(0, 1, 2).real[..., None]
    symbols = weights @ seen.received / gains
    for user, name in enumerate(names):
        wanted = vfem.demap(symbols[:, user], 1 / gains[:, user] - 1, name)
        close(out.info[0, :, user, : wanted.shape[1]], wanted, 1e-7, 1e-7)


def test_a_strong_user_does_not_shrink_a_weak_users_llrs():
    codes = vfem.ConvCode.from_octal(["5", "7"]), vfem.ConvCode.from_octal(["13", "15"])
    signatures = torch.tensor([[100.0, 0], [0, 1]])
    seen = vfem.Observation(signatures @ torch.randn(4, 2, 40), signatures, noise_var=0.5)
    decoder = vfem.PerUser([vfem.BCJR(code) for code in codes])
    info = vfem.TurboReceiver(vfem.GaussianSISO(), decoder, 1)(seen).info[0]
    close(info[:, 1, :17], vfem.BCJR(codes[1])(4 * seen.received[:, 1]).info, 1e-3, 1e-3)


def test_what_cannot_work_is_refused():
    names = ["qpsk", "16qam"]
    with pytest.raises(ValueError, match="needs the largest modulation, 16qam"):
        uncoded(names, vfem.EP("qpsk"))
    with pytest.raises(ValueError, match="MMSE takes no priors"):
        uncoded(names, vfem.MMSE("16qam"))
    with pytest.raises(ValueError, match="PerUser"):
        vfem.TurboReceiver(vfem.EP("16qam"), vfem.Uncoded(), modulations=names)
    with pytest.raises(ValueError, match="user 0 sends 6 bits .* takes 8"):
        uncoded(names, vfem.EP("16qam"), times=4)(noisy_pair())
    with pytest.raises(ValueError, match="2 users, but there are 3"):
        uncoded([*names, "qpsk"], vfem.EP("16qam"))(noisy_pair())
