"""Values that a user's part declares."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from own_parts import Canceller, Wrapper
from reference import close, random_problem
from torch import nn

import unfolded_vfem as vfem

DECODER = vfem.BCJR(vfem.ConvCode(["111", "101"]))


def problem():
    return random_problem(3, 4, 16, noise=1.0)[0]


@given(st.floats(-50, 50), st.floats(0.01, 100), st.sampled_from([0, 0.1, 0.5, 0.97, 1]))
def test_any_range_holds_its_values_and_starts_with_a_slope(low, width, share):
    high = low + width
    start = high if share == 1 else low + share * width
    learnable = vfem.Learnable("x", low, high, start=start)
    raw = torch.tensor([0, 0.3, -0.3, 7, -7, 1e9, -1e9], dtype=torch.float64, requires_grad=True)
    values = learnable.value_of(raw)
    close(values[0], start, 1e-9)
    assert low - 1e-9 <= values.min() < values.max() <= high + 1e-9
    slope = torch.autograd.grad(values[0], raw)[0][0]
    assert slope.isfinite() and slope != 0


@pytest.mark.parametrize("learn", ["all", "step", "mine"])
@pytest.mark.parametrize("wrap", [lambda x: x, Wrapper], ids=["bare", "wrapped"])
def test_a_detector_gets_its_layers_value(learn, wrap):
    seen, detector = problem(), Canceller()
    receiver = vfem.TurboReceiver(wrap(detector), DECODER, 3, learn=learn).double()
    for layer, raw in zip(receiver.layers, (0.0, 0.4, -1.0)):
        layer.raw["step"].data.fill_(raw)
    prior, out = torch.zeros(2, 3, 16, dtype=torch.float64), receiver(seen)
    for layer, info in zip(receiver.layers, out.info):
        want, prior = DECODER(detector(seen, prior, layer.values()["step"]))
        close(info, want)
    assert torch.autograd.grad(out.info[-1].sum(), receiver.layers[1].raw["step"])[0] != 0


def test_a_value_that_is_not_learned_is_given_at_its_start():
    seen, detector = problem(), Canceller()
    receiver = vfem.TurboReceiver(detector, DECODER, 2, learn="temperature")
    first = DECODER(detector(seen, torch.zeros(2, 3, 16).double(), 0.5))
    close(receiver(seen).info[1], DECODER(detector(seen, first.extrinsic, 0.5)).info)
    assert set(receiver.layers[1].values()) == {"temperature"}


def test_decoders_m_steps_and_subclasses_declare_values_too():
    class Decoder(nn.Module):
        def learnables(self, iteration):
            return [vfem.Learnable("trust", 0.1, 3, start=1, shape=(16,))] if iteration else []

        def forward(self, llr, trust=1):
            return DECODER(llr * trust)

    class Step(nn.Module):
        learnables = (
            vfem.Learnable("guess", 0.1, 9, start=2, used_by="start"),
            vfem.Learnable("shrink", 0, 1, start=1),
        )

        def start(self, given, guess):
            return given.replace(noise_var=guess * given.noise_var)

        def forward(self, given, current, symbols, shrink):
            return current.replace(noise_var=shrink * current.noise_var)

    class Boosted(vfem.EP):
        def learnables(self, iteration):
            return [*super().learnables(iteration), vfem.Learnable("boost", 0, 2, start=1)]

        def forward(self, observation, prior, boost=1):
            return boost * super().forward(observation, prior).extrinsic

    seen = problem()
    learn = ["trust", "guess", "shrink", "boost", "site_damping"]
    receiver = vfem.TurboReceiver(Boosted(), Decoder(), 2, estimate=Step(), learn=learn)
    first, last = (set(layer.values()) for layer in receiver.layers)
    assert first == set(learn) - {"trust"} and last == set(learn) - {"shrink"}
    assert receiver.layers[0].raw["guess"] is receiver.layers[1].raw["guess"]
    close(receiver.start(seen).observation.noise_var, 2 * seen.noise_var, 1e-6)
    receiver(seen).info[-1].square().sum().backward()
    assert all(parameter.grad.abs().min() > 0 for parameter in receiver.parameters())


def test_a_decoder_may_still_name_our_values_with_knobs():
    class Older(nn.Module):
        def knobs(self, iteration):
            return ["check_scale"]

        def forward(self, llr, check_scale=1.0):
            return DECODER(check_scale * llr)

    seen = problem()
    receiver = vfem.TurboReceiver(vfem.MMSE(), Older(), 1, learn="decoder")
    receiver.layers[0].raw["check_scale"].data.fill_(0.5)
    scale = receiver.layers[0].values()["check_scale"]
    close(receiver(seen).info[0], DECODER(scale * vfem.MMSE()(seen).extrinsic).info, 1e-4)


def test_names_of_parts_that_a_receiver_lacks_select_nothing():
    receiver = vfem.TurboReceiver(vfem.MMSE(), DECODER, learn=["gates", "carry", "prior_profile"])
    assert not list(receiver.parameters())
    with pytest.raises(ValueError, match="nearest is 'step'"):
        vfem.TurboReceiver(Canceller(), DECODER, learn="stepp")


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("Step", 0, 1), {"start": 0}, "no name"),
        (("keys", 0, 1), {"start": 0}, "is taken"),
        (("step", 1, 1), {"start": 1}, "low < high"),
        (("step", 0, torch.inf), {"start": 1}, "finite"),
        (("step", 0, 1), {"start": 2}, "must start between 0 and 1"),
        (("step", 0, 1), {"start": 0, "shape": (0,)}, "positive sizes"),
        (("speed", 0, 1), {"start": 0}, "must take a keyword"),
        (("temperature", 0, 1), {"start": 0}, "the layer has already"),
    ],
)
def test_bad_declarations_are_refused(arguments, options, message):
    class Declaring(nn.Module):
        def forward(self, observation, prior, step=0, temperature=0):
            return prior

    with pytest.raises((ValueError, TypeError), match=message):
        Declaring.learnables = [vfem.Learnable(*arguments, **options)]
        vfem.TurboReceiver(Declaring(), DECODER)
