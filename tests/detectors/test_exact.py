import numpy as np
import pytest
import torch
from reference import bit_llrs, close, log_joint, random_problem, single
from scipy.special import logsumexp

import unfolded_vfem as vfem
from unfolded_vfem.detectors import exact

CASES = [
    ("bpsk", 5, 2, "static"),
    ("bpsk", 3, 3, "varying"),
    ("16qam", 3, 1, "static"),
    ("64qam", 1, 2, "varying"),
    ("bpsk", 1, 9, "taps"),
    ("bpsk", 2, 4, "taps"),
    ("qpsk", 1, 5, "taps"),
    ("16qam", 1, 3, "taps"),
    ("bpsk", 2, 1, "taps"),
]


@pytest.mark.parametrize(("optimal", "reduce"), [("individual", logsumexp), ("joint", np.max)])
@pytest.mark.parametrize(("modulation", "users", "times", "kind"), CASES)
def test_equals_enumeration(optimal, reduce, modulation, users, times, kind):
    seen, prior = random_problem(users, 2, times, modulation, kind)
    bits, likelihood, log_prior = log_joint(seen, prior, modulation)
    out = vfem.ExactAPP(modulation, optimal=optimal)(seen, prior)
    close((out.extrinsic + prior)[0].flatten(), bit_llrs(likelihood + log_prior, bits, reduce))
    close(out.free_energy[0], -reduce(likelihood + log_prior))


@pytest.mark.parametrize("kind", ["static", "varying"])
def test_chunks_change_nothing(kind, monkeypatch):
    seen, prior = random_problem(3, 3, 7, kind=kind, frames=3)
    whole = vfem.ExactAPP()(seen, prior)
    monkeypatch.setattr(exact, "_CHUNK", 24)
    monkeypatch.setattr(exact, "MOST_BITS", 0)
    for got, want in zip(vfem.ExactAPP()(seen, prior)[:2], whole):
        close(got, want)


def test_a_known_bit_keeps_its_extrinsic():
    seen, prior = random_problem()
    known = prior.clone()
    known[:, 0] = torch.inf
    close(
        vfem.ExactAPP()(seen, known).extrinsic[:, 0], vfem.ExactAPP()(seen, prior).extrinsic[:, 0]
    )


@pytest.mark.parametrize(
    ("kind", "message"), [("static", r"2\^32 vectors"), ("taps", r"2\^96 trellis")]
)
def test_refuses_what_cannot_fit(kind, message):
    with pytest.raises(ValueError, match=message):
        vfem.ExactAPP()(*random_problem(32, kind=kind))


@pytest.mark.parametrize("optimal", ["individual", "joint"])
@pytest.mark.parametrize("modulation", ["bpsk", "qpsk"])
@pytest.mark.slow
def test_the_float32_equaliser_is_accurate_and_unsaturated_at_any_snr(modulation, optimal):
    seen, prior = random_problem(1, 1, 30, modulation, "taps", frames=12, noise=1e-3)
    seen = single(seen.replace(noise_var=torch.logspace(-4, 1, 12)))
    detector = vfem.ExactAPP(modulation, optimal=optimal)
    want = detector(seen, prior).extrinsic  # with its free energy it works in float64
    assert want[0].abs().max() > 1000 and want[-1].abs().max() < 10
    for frames in slice(None), slice(10, None), slice(2):
        got = detector(seen.select(frames), prior[frames], free_energy=False).extrinsic
        close(got, want[frames], 2e-4, 1e-6)
