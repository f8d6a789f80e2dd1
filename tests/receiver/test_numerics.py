"""Properties that every detector must have, in every schedule."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import BITS, close, random_problem, remade, settings_of, single

import unfolded_vfem as vfem
from unfolded_vfem.simulation.simulator import Simulator

CODE = vfem.ConvCode(["111", "101"])
WITH_KERNELS = [
    vfem.GaussianSISO,
    vfem.DiscreteSISO,
    vfem.DDF,
    vfem.DDFAided,
    vfem.EP,
    vfem.TanhSIC,
    vfem.MMSE,
    vfem.TreeSearch,
    vfem.OAMPNet,
    vfem.GEPNet,
]
ALL = [*WITH_KERNELS, vfem.ExactAPP, vfem.MatchedFilter, vfem.Decorrelator, vfem.SIC, vfem.PIC]
SLOW_TO_COMPILE = (vfem.ExactAPP, vfem.TreeSearch, vfem.GEPNet)
every_detector = pytest.mark.parametrize(
    "detector", [pytest.param(x, marks=[pytest.mark.slow] * (x in SLOW_TO_COMPILE)) for x in ALL]
)
every_schedule = pytest.mark.parametrize("schedule", ["flooding", "sequential", "hybrid"])
estimates = st.sampled_from(
    ["none", "noise", "noise+amplitude", "noise+positive-amplitude", "noise+channel"]
)
modulations = st.sampled_from(["bpsk", "bpsk", "qpsk", "16qam"])
kinds = st.sampled_from(["static", "static", "varying", "taps"])


def make(detector, modulation, **options):
    has_sweeps = detector in (
        vfem.DiscreteSISO,
        vfem.DDFAided,
        vfem.EP,
        vfem.TanhSIC,
        vfem.SIC,
        vfem.PIC,
        vfem.OAMPNet,
        vfem.GEPNet,
    )
    return detector(modulation, **options, **({"sweeps": 2} if has_sweeps else {}))


def problem(detector, modulation, kind, chips=2, noise=0.3):
    too_large = detector is vfem.ExactAPP and modulation != "bpsk"
    kind = "static" if kind == "taps" and (too_large or not detector.handles_memory) else kind
    times = 12 // BITS[modulation]
    return random_problem(
        3, chips, times, modulation, kind, noise=noise, amplitude_error=0.1, channel_error=0.05
    )[0]


@every_schedule
@every_detector
@settings(max_examples=8)
@given(
    st.sampled_from([60, -20, 10, 40]),
    st.sampled_from(["equal", "silent", "none", "all silent"]),
    estimates,
    modulations,
    kinds,
)
def test_outputs_and_gradients_are_finite_in_float32(
    detector, schedule, snr_db, flaw, estimate, modulation, kind
):
    seen = single(problem(detector, modulation, kind, noise=10 ** (-snr_db / 10)))
    response, amplitudes, received = (
        seen.response.clone(),
        seen.amplitudes.clone(),
        seen.received.clone(),
    )
    if flaw == "equal":
        response[:, :, 1], amplitudes[:, 1] = response[:, :, 0], amplitudes[:, 0]
    if "silent" in flaw:
        amplitudes[:, : 1 if flaw == "silent" else 3] = 0
    leaves = {
        "received": received,
        "taps" if seen.taps is not None else "signatures": response,
        "amplitudes": amplitudes,
    }
    receiver = vfem.TurboReceiver(
        make(detector, modulation), vfem.BCJR(CODE), 2, schedule, estimate=estimate, learn="all"
    )
    out = receiver(remade(seen, **{name: leaf.requires_grad_() for name, leaf in leaves.items()}))
    assert all(x.isfinite().all() and x.real.dtype == torch.float32 for x in out if x is not None)
    loss = torch.nn.functional.softplus(out.info).mean() + out.free_energy.mean()
    assert all(
        g.isfinite().all()
        for g in torch.autograd.grad(
            loss, [*leaves.values(), *receiver.parameters()], materialize_grads=True
        )
    )


@every_schedule
@every_detector
@settings(max_examples=4)
@given(st.sampled_from([2.0**-30, 3e4]), estimates, modulations, kinds, st.booleans())
@torch.no_grad()
def test_units_other_frames_and_back_end_change_nothing(
    detector, schedule, unit, estimate, modulation, kind, is_single
):
    seen = problem(detector, modulation, kind, chips=5)
    seen, tolerance = (single(seen), 2e-3) if is_single else (seen, 1e-7)
    before = seen.received.clone()

    def info(observation, **backend):
        built = make(detector, modulation, **backend)
        receiver = vfem.TurboReceiver(
            built, vfem.BCJR(CODE, **backend), 2, schedule, estimate=estimate
        )
        return receiver(observation, free_energy=False).info

    expected = info(seen)
    scaled = {
        name: getattr(seen, name) * unit for name in ("received", "amplitudes", "amplitude_error")
    }
    close(
        info(remade(seen, noise_var=seen.noise_var * unit**2, **scaled)),
        expected,
        tolerance,
        tolerance,
    )
    close(info(seen.select(slice(1, 2))), expected[:, 1:], tolerance, tolerance)
    if detector in WITH_KERNELS:
        close(info(seen, backend="tensor"), expected, tolerance, tolerance)
    assert torch.equal(seen.received, before)


@every_schedule
@pytest.mark.parametrize(
    "detector",
    [
        "gaussian",
        "ddf",
        "ddf-aided",
        "ep",
        "exact",
        "tree",
        "oampnet",
        "mmse",
        "decorrelator",
        "discrete",
        "tanh-sic",
        "sic",
        "pic",
        "matched-filter",
    ],
)
@pytest.mark.parametrize("estimate", ["none", "noise"])
def test_ber_does_not_turn_up_at_high_snr(detector, schedule, estimate):
    # The cancellers and the matched filter are limited by interference at correlation 0.7.
    is_simple = detector in ("discrete", "tanh-sic", "sic", "pic", "matched-filter")
    raw = {
        "detector": detector,
        "schedule": schedule,
        "estimate": estimate,
        "iterations": 2,
        "correlation": 0.2 if is_simple else 0.7,
    }
    for ebn0_db in (15, 35, 60):
        assert Simulator(settings_of(raw | {"ebn0_db": ebn0_db})).run(0, 4)["bit_errors"][-1] == 0


@pytest.mark.parametrize(
    "raw", [{"detector": "discrete"}, {"detector": "ddf-aided", "scenario": "II", "users": 40}]
)
def test_priors_still_outweigh_the_channel_at_high_snr(raw):
    """Mean-field detection needs the decoder to pull it out of local minima."""
    for ebn0_db in (20, 40, 60):
        simulator = Simulator(settings_of(raw | {"ebn0_db": ebn0_db, "iterations": 8}))
        assert simulator.run(0, 4)["bit_errors"][-1] == 0


@pytest.mark.parametrize("detector", ["gaussian", "ep", "tree"])
@every_schedule
def test_overloaded_ber_does_not_turn_up_at_high_snr(detector, schedule):
    raw = {
        "channel": "rayleigh",
        "users": 5,
        "chips": 4,
        "modulation": "qpsk",
        "detector": detector,
        "schedule": schedule,
    }
    for ebn0_db in (30, 60):
        assert Simulator(settings_of(raw | {"ebn0_db": ebn0_db})).run(0, 8)["bit_errors"][-1] == 0
