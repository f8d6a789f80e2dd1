"""A module around a part behaves as the part does."""

import copy
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from own_parts import Wrapper, perturbed
from reference import close, random_problem
from torch import nn

import unfolded_vfem as vfem

DECODER = vfem.BCJR(vfem.ConvCode(["111", "101"]))
LDPC = vfem.LDPCCode.nr(144, 288, 2)
every_schedule = pytest.mark.parametrize("schedule", ["flooding", "sequential", "hybrid"])


def twice(part):
    return Wrapper(Wrapper(part))


def assert_alike(build, part, *inputs, tolerance=1e-8, wrap=Wrapper, **priors):
    bare, wrapped = perturbed(build(part)), perturbed(build(wrap(copy.deepcopy(part))))
    assert [set(x.values()) for x in bare.layers] == [set(x.values()) for x in wrapped.layers]
    got, want = wrapped(*inputs, **priors), bare(*inputs, **priors)
    close(got.info, want.info, tolerance, tolerance)
    close(got.free_energy, want.free_energy, tolerance, tolerance)


def two_streams(inner=None):
    return vfem.Codewords(inner or vfem.BeliefPropagation(LDPC, 2), streams=2, bits_per_symbol=2)


@every_schedule
@pytest.mark.parametrize("kind", [vfem.GaussianSISO, vfem.DiscreteSISO, vfem.DDFAided, vfem.EP])
def test_detectors_keep_their_modulation_sweeps_and_learned_values(kind, schedule):
    seen = random_problem(3, 4, 4, "16qam")[0]

    def build(detector):
        return vfem.TurboReceiver(detector, DECODER, 3, schedule, learn="all")

    assert_alike(build, kind("16qam"), seen, wrap=twice if kind is vfem.EP else Wrapper)


@every_schedule
@pytest.mark.parametrize("wrap", [Wrapper, twice])
@pytest.mark.parametrize(
    "decoder",
    [vfem.BeliefPropagation(LDPC, 1), vfem.TurboDecoder(vfem.TurboCode.lte(40), 1)],
    ids=["ldpc", "turbo"],
)
def test_decoders_keep_their_messages_and_learned_values(decoder, wrap, schedule):
    def build(decoder):
        options = {"learn": "all", "early_exit": schedule == "flooding"}
        return vfem.TurboReceiver(vfem.GaussianSISO(), decoder, 4, schedule, **options)

    frames = vfem.build_link(build(decoder), users=2, ebn0_db=3).draw(6)
    assert_alike(build, decoder, *frames[:2], tolerance=0, wrap=wrap)


@pytest.mark.parametrize("ebn0_db", [3, 45])
@pytest.mark.parametrize("has_prior", [False, True])
@pytest.mark.parametrize("place", ["outside", "inside"])
def test_a_codeword_over_two_streams_decodes_alike_at_any_snr(place, has_prior, ebn0_db):
    def build(decoder):
        whole = decoder if place == "outside" else two_streams(decoder)
        return vfem.TurboReceiver(vfem.EP("qpsk"), whole, 2, learn="all")

    part = two_streams() if place == "outside" else vfem.BeliefPropagation(LDPC, 2)
    frames = vfem.build_link(build(part), channel="rayleigh", ebn0_db=ebn0_db).draw(3)
    priors = {"info_prior": torch.randn(3, 2, 144)} if has_prior else {}
    assert_alike(build, part, *frames[:2], tolerance=0, **priors)


def test_a_decoder_that_hides_its_streams_decodes_at_high_snr():
    class Hiding(nn.Module):
        def forward(self, llr):
            return two_streams()(llr)

    link = vfem.build_link(vfem.TurboReceiver(vfem.EP("qpsk"), two_streams()), channel="rayleigh")
    frames = link.draw(3, ebn0_db=45)
    out = vfem.TurboReceiver(vfem.EP("qpsk"), Hiding(), 2)(*frames[:2])
    close(out.info[-1] < 0, frames.bits)


def test_wrapped_streams_are_simulated_saved_and_refused_as_bare_ones(tmp_path):
    def counts(decoder):  # at an SNR without errors, since another class gets other frames
        receiver = vfem.TurboReceiver(vfem.EP("qpsk"), decoder, 2)
        rows = vfem.simulate_ber(receiver, channel="rayleigh", ebn0_db=40, frames=8, bler=True)
        return [(row.curve, row.bits, row.blocks, row.bit_errors) for row in rows]

    assert counts(Wrapper(two_streams())) == counts(two_streams())
    receiver = perturbed(
        vfem.TurboReceiver(vfem.EP("qpsk"), Wrapper(two_streams()), 2, learn="all")
    )
    vfem.save_checkpoint(receiver, tmp_path / "a.safetensors")
    loaded = vfem.load_checkpoint(tmp_path / "a.safetensors", decoder=Wrapper(two_streams()))
    frames = vfem.build_link(receiver, channel="rayleigh").draw(2)
    close(loaded(*frames[:2]).info, receiver(*frames[:2]).info, 0)
    with pytest.raises(ValueError, match="flooding or hybrid"):
        vfem.TurboReceiver(vfem.EP("qpsk"), Wrapper(two_streams()), 2, "sequential")


@pytest.mark.parametrize("wrap", [Wrapper, twice])
def test_an_m_step_keeps_its_start_its_free_energy_and_its_learned_values(wrap):
    def build(step):
        decoder = vfem.BeliefPropagation(LDPC, 1)
        return vfem.TurboReceiver(vfem.EP("qpsk"), decoder, 3, estimate=step, learn="all")

    link = vfem.build_link(build(vfem.ChannelEM()), channel="tdl", users=2, subcarriers=12)
    assert_alike(build, vfem.ChannelEM(), *link.draw(2)[:2], tolerance=0, wrap=wrap)


def test_a_decoder_called_on_other_words_or_twice_starts_afresh():
    class Around(nn.Module):
        def __init__(self, run):
            super().__init__()
            self.inner, self.run = vfem.BeliefPropagation(LDPC, 1), run

        def forward(self, llr):
            return self.run(self.inner, llr)

    def turned(inner, llr):
        return vfem.DecoderOutput(*(x.transpose(0, 1) for x in inner(llr.transpose(0, 1))))

    def repeated(inner, llr):
        return inner(llr)._replace(extrinsic=inner(llr).extrinsic)

    forgetful = vfem.TurboReceiver(vfem.EP(), vfem.BeliefPropagation(LDPC, 1, carry=0), 3)
    frames = vfem.build_link(forgetful, users=2).draw(3)
    for run in turned, repeated:
        out = vfem.TurboReceiver(vfem.EP(), Around(run), 3)(*frames[:2])
        close(out.info, forgetful(*frames[:2]).info, 1e-4)


def test_the_inner_part_is_unchanged_outside_the_receiver_and_on_other_threads():
    inner, llr = vfem.BeliefPropagation(LDPC, 1), torch.randn(2, 288)
    before = inner(llr)
    receiver = perturbed(vfem.TurboReceiver(vfem.EP(), Wrapper(inner), 3, learn="all"))
    link = vfem.build_link(receiver, users=2)
    batches = [link.draw(4)[:2] for _ in range(8)]
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda batch: receiver(*batch).info, batches))
    for batch, info in zip(batches, together):
        close(info, receiver(*batch).info, 0)
    close(inner(llr).extrinsic, before.extrinsic, 0)


def test_wrapped_parts_compile_as_one_graph():
    decoder = Wrapper(vfem.BeliefPropagation(LDPC, 1))
    receiver = perturbed(vfem.TurboReceiver(Wrapper(vfem.EP()), decoder, 2, learn="all"))
    seen = random_problem(2, 3, 288)[0]
    torch.compiler.reset()
    compiled = torch.compile(lambda: receiver(seen).info, fullgraph=True, backend="eager")
    close(compiled(), receiver(seen).info)
