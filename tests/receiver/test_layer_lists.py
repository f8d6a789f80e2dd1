"""A detector, a decoder and an M step for each layer."""

import pytest
import torch
from own_parts import Canceller, ScaledNoise, perturbed
from reference import close, random_problem
from torch import nn

import unfolded_vfem as vfem

CODE = vfem.ConvCode(["111", "101"])
DECODER = vfem.BCJR(CODE)
LDPC = vfem.LDPCCode.nr(144, 288, 2)


def problem():
    return random_problem(3, 4, 16, noise=1.0, amplitude_error=0.2)[0]


def slot():
    link = {"channel": "tdl", "users": 2, "chips": 2, "subcarriers": 12, "modulation": "qpsk"}
    return vfem.build_link(code="ldpc-nr", interleaver="none", **link).draw(3).observation


@pytest.mark.parametrize("container", [list, tuple, nn.ModuleList])
def test_lists_equal_the_loop_written_out(container):
    seen = problem()
    detectors = [vfem.MMSE(), vfem.EP(sweeps=2), vfem.ExactAPP()]
    decoders = [vfem.BCJR(CODE, "max-log"), DECODER, DECODER]
    steps = [perturbed(ScaledNoise()), ScaledNoise(), ScaledNoise()]
    steps[1].weight.data.fill_(2.0)
    receiver = vfem.TurboReceiver(*map(container, (detectors, decoders)), estimate=container(steps))
    out, prior, current = receiver(seen), None, seen
    assert len(receiver.layers) == len(out.info) == 3
    for index, (detector, decoder, step) in enumerate(zip(detectors, decoders, steps)):
        info, prior = decoder(detector(current, prior).extrinsic)
        current = step(seen, current, None)
        close(out.info[index], info)
        close(out.noise_var[index], current.noise_var)


@pytest.mark.parametrize("schedule", ["flooding", "sequential", "hybrid"])
def test_a_list_of_equal_modules_is_the_shared_receiver(schedule):
    seen, options = problem(), {"schedule": schedule, "learn": "all"}
    shared = vfem.TurboReceiver(vfem.DDFAided(), DECODER, 3, estimate="noise", **options)
    listed = vfem.TurboReceiver(
        [vfem.DDFAided() for _ in range(3)], DECODER, estimate=["noise"] * 3, **options
    )
    for got, want in zip(perturbed(listed)(seen), perturbed(shared)(seen)):
        assert got is want is None or torch.equal(got, want)


def test_each_layers_weight_gets_its_own_gradient():
    seen, detectors = problem(), [Canceller().double() for _ in range(3)]
    receiver = vfem.TurboReceiver(detectors, DECODER)
    receiver(seen).info[-1].sum().backward()
    for detector in detectors:
        totals = []
        for change in 1e-6, -1e-6:
            detector.weight.data.fill_(1 + change)
            totals.append(receiver(seen).info[-1].sum())
        detector.weight.data.fill_(1)
        close(detector.weight.grad, (totals[0] - totals[1]) / 2e-6, 1e-5)


def test_sharing_joins_only_values_of_one_shape():
    detectors = [vfem.EP(sweeps=2), vfem.EP(sweeps=4), vfem.EP(sweeps=2)]
    receiver = vfem.TurboReceiver(detectors, DECODER, learn="all", share=True)
    first, second, third = (layer.raw for layer in receiver.layers)
    assert first["site_damping"] is third["site_damping"]
    assert first["temperature"] is second["temperature"] and second["site_damping"].shape == (4,)


@pytest.mark.parametrize(("schedule", "is_carried"), [("layered", True), ("flooding", False)])
def test_messages_go_on_only_to_a_decoder_that_orders_them_alike(schedule, is_carried):
    seen = vfem.build_link(users=1, code="ldpc-nr", info_bits=144, ebn0_db=1).draw(2).observation
    first = vfem.BeliefPropagation(LDPC, 2)
    second = vfem.BeliefPropagation(LDPC, 3, "min-sum", schedule)
    llr = vfem.GaussianSISO()(seen).extrinsic
    memory = first(llr, memory=first.empty_memory(llr))[1]
    want = second(llr, memory=memory)[0] if is_carried else second(llr)
    close(vfem.TurboReceiver(vfem.GaussianSISO(), [first, second])(seen).info[1], want.info, 1e-4)


@pytest.mark.parametrize("early_exit", [False, True])
def test_pilot_steps_of_several_kinds_follow_each_other(early_exit):
    def run(steps):
        decoder = vfem.BeliefPropagation(LDPC, 1)
        options = {"estimate": steps, "early_exit": early_exit}
        return vfem.TurboReceiver(vfem.EP("qpsk"), decoder, 3, **options)(seen)

    seen = slot()
    late = run([None, vfem.ChannelEM(), vfem.ChannelEM(noise="antennas")])
    close(late.info[:2], run(vfem.PilotLMMSE()).info[:2], 1e-4)
    close(late.channel[0], run(vfem.PilotLMMSE()).channel[0], 0)
    assert (
        late.noise_var.shape == (3, 3, 2, 1) and late.noise_var[2, :, :, 0].diff().abs().max() > 0
    )
    narrow = vfem.ChannelPrior.generic(seen.layout, max_delay=1e-6)
    for first in vfem.PilotLS(), vfem.ChannelEM(narrow):
        with pytest.raises(ValueError, match="with the same prior"):
            run([first, vfem.ChannelEM(), vfem.ChannelEM()])


def test_a_replaced_module_is_used_from_then_on():
    seen, receiver = problem(), vfem.TurboReceiver(vfem.GaussianSISO(), DECODER, 2)
    receiver(seen)
    receiver.layers[1].detector = Canceller()
    close(
        receiver(seen).info,
        vfem.TurboReceiver([vfem.GaussianSISO(), Canceller()], DECODER)(seen).info,
        0,
    )


@pytest.mark.parametrize(
    ("detector", "decoder", "options", "message"),
    [
        ([vfem.EP()] * 2, DECODER, {"iterations": 5}, r"iterations is 5, but len\(detector\) is 2"),
        ([vfem.EP()] * 2, [DECODER] * 3, {}, r"but len\(decoder\) is 3"),
        ([], DECODER, {}, r"len\(detector\) must be a whole number from 1"),
        ([vfem.EP(), vfem.EP], DECODER, {}, "nn.Module instance"),
        ([vfem.EP(), vfem.EP("qpsk")], DECODER, {}, "layers 1 and 2 .* bpsk and qpsk"),
        ([vfem.EP([1.0, -1]), vfem.EP([-1.0, 1])], DECODER, {}, "different constellations"),
        (vfem.EP(), [DECODER, vfem.BCJR(vfem.ConvCode(["101", "111"]))], {}, "different codes"),
        (vfem.EP(), DECODER, {"estimate": ["noise", "nois"]}, "nearest is 'noise'"),
    ],
)
def test_lists_that_cannot_be_one_receiver_are_refused(detector, decoder, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        vfem.TurboReceiver(detector, decoder, **options)
