import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import close, enumerated_free_energy, random_problem, remade
from scipy.stats import norm, truncnorm

from unfolded_vfem.channel.modulation import modulation_of
from unfolded_vfem.estimation.base import soft_symbols
from unfolded_vfem.estimation.chain import named_m_step
from unfolded_vfem.support.registry import ESTIMATES, PILOT_ESTIMATORS

BPSK = modulation_of("bpsk")
CASES = [(m, kind) for m in ("bpsk", "qpsk") for kind in ("static", "varying", "taps")]


def soft(seen, belief, modulation="bpsk"):
    return soft_symbols(modulation_of(modulation), belief, seen.received.dtype)


def objective(estimator, seen, current, belief, modulation):
    return (
        enumerated_free_energy(current, belief, belief, modulation)
        + estimator.divergence(seen, current)[0].item()
    )


def problem(modulation, kind):
    return random_problem(
        2, 2, 2, modulation, kind, frames=1, amplitude_error=0.7, channel_error=0.3
    )


WITHOUT_PILOTS = [e for e in ESTIMATES[1:] if e not in PILOT_ESTIMATORS]


@given(st.sampled_from(CASES), st.sampled_from([e for e in WITHOUT_PILOTS if "phase" not in e]))
def test_m_step_never_raises_the_free_energy(case, estimate):
    seen, belief = problem(*case)
    estimator = named_m_step(estimate, modulation_of(case[0]))
    current = estimator.start(seen)
    for _ in range(3):
        before, current = current, estimator(seen, current, soft(seen, belief, case[0]))
        assert (
            objective(estimator, seen, current, belief, case[0])
            <= objective(estimator, seen, before, belief, case[0]) + 1e-9
        )


@pytest.mark.parametrize(("modulation", "kind"), CASES)
@pytest.mark.parametrize(
    ("estimate", "name"),
    [("noise", "noise_var"), ("amplitude", "amplitudes"), ("channel", "response")],
)
def test_m_step_is_a_stationary_point(modulation, kind, estimate, name):
    seen, belief = problem(modulation, kind)
    estimator = named_m_step(estimate, BPSK)
    best = estimator(seen, seen, soft(seen, belief, modulation))
    nudge = 1e-5 * torch.randn_like(getattr(best, name))
    up, down = (
        objective(
            estimator,
            seen,
            best.replace(**{name: getattr(best, name) + s * nudge}),
            belief,
            modulation,
        )
        for s in (1, -1)
    )
    assert abs(up - down) / 2e-5 < 1e-6


def test_parameter_prior_keeps_its_constants():
    seen, _ = problem("bpsk", "static")
    moved = seen.replace(amplitudes=seen.amplitudes + 0.2)
    close(
        -named_m_step("amplitude", BPSK).divergence(seen, moved)[0],
        2 * norm(0, 0.7).logpdf(0.2),
    )


def test_positive_amplitudes_start_at_the_truncated_mean_and_stay_positive():
    seen, belief = random_problem(3, 2, 30, frames=50, amplitude_error=0.4)
    told = np.array([-0.5, 0.0, 1.0])
    seen, estimator = (
        remade(seen, amplitudes=told),
        named_m_step("positive-amplitude", BPSK),
    )
    start = estimator.start(seen)
    close(start.amplitudes[0], truncnorm(-told / 0.4, np.inf, told, 0.4).mean())
    assert estimator(seen, start, soft(seen, belief)).amplitudes.min() >= 0
    assert named_m_step("amplitude", BPSK)(seen, start, soft(seen, belief)).amplitudes.min() < 0
