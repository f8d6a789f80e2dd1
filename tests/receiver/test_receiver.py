import copy

import pytest
import torch
from reference import close, random_problem, remade, settings_of
from torch import nn

import unfolded_vfem as vfem
from unfolded_vfem.parts.base import package_learnables
from unfolded_vfem.receiver.iteration import LAYER_LEARNABLES
from unfolded_vfem.simulation.simulator import Simulator

DECODER = vfem.BCJR(vfem.ConvCode(["111", "101"]))
SISO = [
    vfem.GaussianSISO(),
    vfem.DiscreteSISO(sweeps=2),
    vfem.DDF(),
    vfem.DDFAided(sweeps=2),
    vfem.EP(sweeps=2),
    vfem.ExactAPP(),
]
OTHERS = [vfem.MMSE(), vfem.TanhSIC(sweeps=2), vfem.DiscreteSISO(sweeps=2, update="parallel")]
SETUPS = [
    {"schedule": "flooding"},
    {"schedule": "flooding", "estimate": "noise+channel", "share": True},
    {"schedule": "sequential", "estimate": "noise+amplitude"},
    {"schedule": "sequential", "estimate": "noise+positive-amplitude", "m_step": "user"},
    {"schedule": "hybrid", "estimate": "noise", "m_step": "user"},
]


def problem(**options):
    return random_problem(3, 4, 16, noise=1.0, amplitude_error=0.2, channel_error=0.1, **options)[0]


@pytest.mark.parametrize("setup", SETUPS)
@pytest.mark.parametrize("detector", SISO + OTHERS, ids=lambda d: type(d).__name__)
def test_initial_parameters_change_nothing_and_all_have_gradients(detector, setup):
    seen = problem()
    fixed, learned = (
        vfem.TurboReceiver(detector, DECODER, 3, learn=learn, **setup) for learn in ((), "all")
    )
    assert (
        not list(fixed.parameters())
        and len(fixed.layers) == 3
        and isinstance(fixed.layers, nn.ModuleList)
    )
    out = learned(seen)
    for got, want in zip(out, fixed(seen)):
        assert got is want is None or torch.allclose(got, want, rtol=0, atol=1e-10)
    (out.info[-1] * torch.randn_like(out.info[-1])).sum().backward()
    for name, parameter in learned.named_parameters():
        assert parameter.grad is not None and (parameter.grad.abs() > 1e-9).all(), name


LEARNABLES = package_learnables() | {each.name: each for each in LAYER_LEARNABLES}


@pytest.mark.parametrize("name", LEARNABLES)
def test_no_stored_number_leaves_the_valid_range(name):
    value_of = LEARNABLES[name].value_of
    values = value_of(torch.cat([torch.linspace(-50, 50, 999), torch.tensor([-1e30, 1e30])]))
    low, high = (0, 1) if value_of(torch.zeros(())) == 0 else (1 / 30.001, 30.001)
    others = {"check_offset": (-1, 1), "carry": (0, 1), "prior_profile": (-6.803, 6.803)}  # log 900
    low, high = others.get(name, (low, high))
    assert low <= values.min() < values.max() <= high


def test_users_choose_and_share_parameters():
    receiver = vfem.TurboReceiver(
        vfem.GaussianSISO(), DECODER, 4, learn=["scale", "feedback"], share=True
    )
    assert len(list(receiver.parameters())) == 3
    assert set(receiver.layers[0].values()) == {"detector_scale", "decoder_scale", "feedback"}
    with pytest.raises(ValueError, match="nearest is 'temperature'"):
        vfem.TurboReceiver(vfem.GaussianSISO(), DECODER, learn="temprature")


def test_tempered_free_energy_still_bounds_the_evidence():
    seen = problem()
    receiver = vfem.TurboReceiver(vfem.ExactAPP(), DECODER, 1, learn="temperature")
    evidence = vfem.ExactAPP()(seen).free_energy
    close(receiver(seen).free_energy[0], evidence)
    for shift, most in (1e-3, 1e-4), (-1e-3, 1e-4), (1.0, 100):
        receiver.layers[0].raw["temperature"].data.fill_(shift)
        excess = receiver(seen).free_energy[0] - evidence
        assert (excess > 0).all() and (excess < most).all()


@pytest.mark.parametrize("detector", [SISO[0], SISO[3], SISO[4]], ids=lambda d: type(d).__name__)
@pytest.mark.parametrize("schedule", ["flooding", "sequential"])
def test_gradients_reach_the_inputs(detector, schedule):
    seen = random_problem(2, 3, 8, frames=1, noise=1.0, amplitude_error=0.2)[0]
    receiver = vfem.TurboReceiver(detector, DECODER, 2, schedule, estimate="amplitude")
    names = ("received", "signatures", "amplitudes", "noise_var")

    def run(*inputs):
        out = receiver(remade(seen, **dict(zip(names, inputs))))
        return out.info, out.free_energy

    assert torch.autograd.gradcheck(
        run, [getattr(seen, n).clone().requires_grad_() for n in names], fast_mode=True
    )


def test_sequential_qam_equals_fresh_detections():
    seen, _ = random_problem(3, 2, 4, "16qam", "varying")
    detector, prior = vfem.GaussianSISO("16qam"), torch.zeros(2, 3, 16, dtype=torch.float64)
    out = vfem.TurboReceiver(detector, DECODER, 2, "sequential")(seen)
    for step in range(6):
        decoded = DECODER(detector(seen, prior).extrinsic[:, step % 3])
        prior[:, step % 3] = decoded.extrinsic
        close(out.info[step // 3, :, step % 3], decoded.info)


def test_padding_is_neither_decoded_nor_counted():
    raw = {"users": 1, "modulation": "64qam", "termination": "none", "ebn0_db": 30, "iterations": 2}
    simulator = Simulator(settings_of(raw))
    frames = simulator.link.frames_at(0, 2)
    assert frames.observation.received.shape[-1] == 43 and simulator.bits_a_frame == 128
    close(frames.observation.noise_var[0], 1e-3 / 3, 1e-9)
    out = simulator.receiver(frames.observation, frames.interleaver)
    assert out.coded.shape[-1] == 256
    close(out.info[-1] < 0, frames.bits)


def test_early_exit_repeats_a_frames_results_once_its_decisions_hold():
    simulator = Simulator(settings_of({"iterations": 6, "estimate": "noise", "ebn0_db": 3.5}))
    frames = simulator.link.frames_at(0, 40)
    early = copy.deepcopy(simulator.receiver)
    early.early_exit = True
    full, short = (
        receiver(frames.observation, frames.interleaver) for receiver in (simulator.receiver, early)
    )
    settled = ((full.info[1:] < 0) == (full.info[:-1] < 0)).flatten(2).all(2)
    last = [next((j + 1 for j in range(5) if settled[j, b]), 5) for b in range(40)]
    assert len(set(last)) > 2
    for frame, stop in enumerate(last):
        index = torch.arange(6).clamp(max=stop)
        close(short.info[:, frame], full.info[index, frame], 1e-2)
        close(short.noise_var[:, frame], full.noise_var[index, frame], 1e-5)


def test_any_detector_and_decoder_modules_fit():
    class Wrapped(nn.Module):
        def forward(self, observation, prior):
            return vfem.GaussianSISO()(observation, prior).extrinsic

    class Repetition(nn.Module):
        def forward(self, llr):
            first, second = llr.chunk(2, -1)
            return vfem.DecoderOutput(first + second, torch.cat([second, first], -1))

    seen = problem()
    for schedule in ("flooding", "sequential", "hybrid"):
        theirs, ours = (
            vfem.TurboReceiver(d, Repetition(), 3, schedule)(seen)
            for d in (Wrapped(), vfem.GaussianSISO())
        )
        close(theirs.info, ours.info)


@pytest.mark.parametrize(
    ("detector", "options"),
    [
        (vfem.GaussianSISO(), {"estimate": "noise+amplitude", "learn": "all"}),
        (vfem.DDFAided(sweeps=2), {"schedule": "hybrid"}),
        (vfem.GaussianSISO(), {"schedule": "sequential"}),
        (vfem.TreeSearch(paths=1), {}),
    ],
)
def test_compiles_as_one_graph(detector, options):
    seen = random_problem(2, 3, 16, amplitude_error=0.2)[0]
    receiver = vfem.TurboReceiver(
        detector, DECODER, 2, interleaver=vfem.Interleaver.random(16, 2), **options
    )

    def run(received):
        out = receiver(
            vfem.Observation(received, seen.signatures, seen.amplitudes, 0.4, amplitude_error=0.2)
        )
        return out.info.sin().sum() + out.free_energy.sum()

    torch.compiler.reset()
    received = seen.received.clone().requires_grad_("learn" in options)
    compiled, eager = (
        torch.compile(run, fullgraph=True, backend="aot_eager")(received),
        run(received),
    )
    close(compiled, eager)
    if received.requires_grad:
        close(*(torch.autograd.grad(total, received)[0] for total in (compiled, eager)))
