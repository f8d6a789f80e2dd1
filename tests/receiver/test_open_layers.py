"""Users' code in and between the layers."""

import pytest
import torch
from reference import close, enumerate_code, random_problem
from torch import nn

import unfolded_vfem as vfem

CODE = vfem.ConvCode(["111", "101"])
DECODER = vfem.BCJR(CODE)
every_schedule = pytest.mark.parametrize("schedule", ["flooding", "sequential", "hybrid"])


def problem():
    return random_problem(3, 4, 16, noise=1.0, amplitude_error=0.2)[0]


def perturbed(receiver):
    generator = torch.Generator().manual_seed(1)
    for _, parameter in sorted(receiver.named_parameters()):
        parameter.data.normal_(0, 0.3, generator=generator)
    return receiver


@every_schedule
def test_layers_by_hand_equal_the_receiver(schedule):
    seen, order = problem(), vfem.Interleaver.random(16, 3)
    receiver = vfem.TurboReceiver(vfem.DDFAided(), DECODER, 3, schedule, estimate="noise")
    out, state = receiver(seen, order), receiver.start(seen, order)
    for index, layer in enumerate(receiver.layers):
        state = layer(state)
        close(state.info, out.info[index], 0)
        close(state.posterior, out.coded[index], 0)
        close(state.free_energy, out.free_energy[index], 0)
        close(state.observation.noise_var, out.noise_var[index], 0)


def test_a_replaced_prior_is_what_the_next_detection_gets():
    seen, detector, weight = problem(), vfem.EP(), torch.tensor(0.5, requires_grad=True)
    receiver = vfem.TurboReceiver(detector, DECODER, 2)
    first = receiver.layers[0](receiver.start(seen))
    second = receiver.layers[1](first.replace(prior=weight * first.prior))
    expected = DECODER(detector(seen, weight * first.prior).extrinsic).info
    close(second.info, expected)
    close(*(torch.autograd.grad(x.sum(), weight)[0] for x in (second.info, expected)), 1e-5)
    with pytest.raises(ValueError, match=r"prior must have shape \[2, 3, 16\]"):
        first.replace(prior=first.prior[0])
    with pytest.raises(ValueError, match="nearest is 'prior'"):
        first.replace(priors=first.prior)
    with pytest.raises(TypeError, match="receiver.start"):
        receiver.layers[0](seen)


class Residual(nn.Module):
    """The paper's noise estimate, with a learnable factor."""

    def __init__(self):
        super().__init__()
        self.factor = nn.Parameter(torch.ones(()))

    def forward(self, given, current, symbols):
        channel = current.signatures * current.amplitudes[:, None]
        error = (given.received - channel @ symbols.mean).square()
        error = error + channel.square() @ symbols.variance
        return current.replace(noise_var=self.factor * error.mean((1, 2)))


@pytest.mark.parametrize(("schedule", "m_step"), [("flooding", "iteration"), ("hybrid", "user")])
def test_a_users_m_step_equals_ours_and_has_gradients(schedule, m_step):
    ours, theirs = (
        vfem.TurboReceiver(vfem.DiscreteSISO(), DECODER, 3, schedule, estimate=e, m_step=m_step)
        for e in ("noise", Residual())
    )
    seen = ours.start(problem()).observation
    close(theirs(seen).info, ours(seen).info)
    (factor,) = theirs.parameters()
    assert torch.autograd.grad(theirs(seen).info.square().sum(), factor)[0] != 0


def test_an_m_step_keeps_its_belief_through_early_exit_and_must_return_an_observation():
    class Counting(nn.Module):
        def start(self, given):
            return given.replace(belief={"first": given.received[:, 0, 0]})

        def forward(self, given, current, symbols):
            assert torch.equal(current.belief["first"], given.received[:, 0, 0])
            sizes.append(len(given.received))
            return current

    sizes, frames = [], vfem.build_link(ebn0_db=3.5).draw(30)
    decoder = vfem.BCJR(vfem.ConvCode.from_octal(["23", "35"]))
    vfem.TurboReceiver(vfem.GaussianSISO(), decoder, estimate=Counting(), early_exit=True)(
        *frames[:2]
    )
    assert sizes[-1] < sizes[0]
    Counting.forward = lambda self, given, current, symbols: current.noise_var
    with pytest.raises(TypeError, match="must return an Observation"):
        vfem.TurboReceiver(vfem.GaussianSISO(), decoder, estimate=Counting())(*frames[:2])


@every_schedule
@pytest.mark.parametrize("kind", [vfem.GaussianSISO, vfem.DDFAided, vfem.EP, vfem.ExactAPP])
def test_subclasses_and_hooks_are_run_and_keep_the_learned_values(kind, schedule):
    class Same(kind):
        def forward(self, observation, prior):
            fresh = observation.replace(received=observation.received + 0)
            return vfem.DetectorOutput(*super().forward(fresh, prior))

    class Halved(kind):
        def forward(self, observation, prior):
            return super().forward(observation, prior).extrinsic / 2

    def run(detector):
        receiver = vfem.TurboReceiver(detector, DECODER, 3, schedule, learn="all")
        return perturbed(receiver)(seen)

    seen, hooked = problem(), kind()
    hooked.register_forward_hook(lambda _, __, out: out._replace(extrinsic=out.extrinsic / 2))
    plain, same, halved = run(kind()), run(Same()), run(Halved())
    close(same.info, plain.info, 1e-8)
    close(same.free_energy, plain.free_energy, 1e-8)
    close(run(hooked).info, halved.info, 1e-8)
    assert (halved.info - plain.info).abs().max() > 1


@pytest.mark.parametrize("kind", [vfem.GaussianSISO, vfem.ExactAPP, vfem.MMSE])
def test_a_wrapped_detector_has_the_same_free_energy_under_a_temperature(kind):
    class Wrapped(nn.Module):
        def forward(self, observation, prior):
            out = kind()(observation, prior)
            return vfem.DetectorOutput(out.extrinsic, out.free_energy + 7)

    seen = problem()
    ours, theirs = (
        perturbed(vfem.TurboReceiver(d, DECODER, 1, learn="temperature"))
        for d in (kind(), Wrapped())
    )
    close(theirs(seen).free_energy, ours(seen).free_energy + 7)


def test_a_users_own_free_energy_is_taken_in_the_true_model():
    class Own(nn.Module):
        def forward(self, observation, prior):
            return vfem.DetectorOutput(prior + 1, observation.noise_var)

    seen = problem()
    receiver = perturbed(vfem.TurboReceiver(Own(), DECODER, 1, learn="temperature"))
    close(receiver(seen).free_energy[0], seen.noise_var)


def test_priors_on_the_bits_give_the_enumerated_posterior():
    seen, order = random_problem(1, 1, 12, frames=1)[0], vfem.Interleaver.random(12)
    info_prior, coded_prior = torch.randn(4).double(), torch.randn(1, 12).double()
    receiver = vfem.TurboReceiver(vfem.GaussianSISO(), DECODER, 2, interleaver=order)
    out = receiver(seen, info_prior=info_prior, coded_prior=coded_prior)
    gain = seen.signatures * seen.amplitudes
    llr = (order.inverse(2 * gain * seen.received / 0.4) + coded_prior).flatten().numpy()
    info, extrinsic = enumerate_code(CODE, llr, info_prior.numpy())
    close(out.info[-1].flatten(), info)
    close(order.inverse(out.coded[-1]).flatten(), llr + extrinsic)


@every_schedule
def test_a_known_user_is_cancelled_from_the_first_detection_on(schedule):
    frames = vfem.build_link(users=2, octal=[7, 5], info_bits=20, dtype="float64").draw(3)
    seen, order = frames.observation, frames.interleaver
    known = torch.zeros(3, 2, 20, dtype=torch.float64)
    known[:, 1] = torch.inf * (1 - 2 * frames.bits[:, 1].double())
    receiver = vfem.TurboReceiver(vfem.GaussianSISO(), DECODER, 2, schedule, learn="all")
    out = receiver(seen, order, info_prior=known)
    rest = seen.received - seen.signatures[..., 1:] @ vfem.modulate(frames.coded[:, 1:].double())
    alone = vfem.Observation(rest, seen.signatures[..., :1], noise_var=seen.noise_var)
    close(out.info[0, :, :1], receiver(alone, vfem.Interleaver(order.permutation[:, :1])).info[0])
    close(out.info[-1, :, 1] < 0, frames.bits[:, 1])


def test_a_retransmission_equals_a_second_antenna():
    both = random_problem(1, 2, 16)[0]
    receiver = vfem.TurboReceiver(vfem.GaussianSISO(), DECODER, 1)
    first, second = (
        vfem.Observation(both.received[:, [n]], both.signatures[:, [n]], both.amplitudes, 0.4)
        for n in (0, 1)
    )
    earlier = receiver.layers[0](receiver.start(first))
    close(receiver(second, coded_prior=earlier.evidence).info, receiver(both).info)
