"""Streams, inverted outputs, standards' codes, wrap-around and windows."""

import numpy as np
import pytest
import torch
from reference import bit_llrs, close, patterns, shift_register

import unfolded_vfem as vfem
from unfolded_vfem.kernels.trellis import windows


def noisy(code, frames, bits, mean):
    sent = torch.randint(2, (frames, bits))
    signs = 1.0 - 2 * code.encode(sent)
    return sent, mean * signs + (2 * mean) ** 0.5 * torch.randn(signs.shape)


@pytest.mark.parametrize("backend", ["cpu", "tensor"])
def test_a_stream_sums_over_its_start_states(backend):
    code, messages = vfem.ConvCode(["1011", "1101"], "none"), patterns(8)
    words = np.array([shift_register(code, message) for message in messages])[:, 6:] ^ [0, 1] * 5
    llr = torch.randn(10, dtype=torch.float64)
    weights = (1 - 2 * words) @ llr.numpy() / 2
    out = vfem.BCJR(vfem.ConvCode(code.generators, "stream", inverted=[0, 1]), backend=backend)(llr)
    close(out.info, bit_llrs(weights, messages[:, 3:]))
    close(out.extrinsic + llr, bit_llrs(weights, words))


def test_pieces_of_a_running_stream_have_no_errors():
    code, bits = vfem.ConvCode.named("ccsds", "stream"), torch.randint(2, (300 * 40,))
    llr = (1.0 - 2 * code.encode(bits)).view(300, -1) * 10
    close(vfem.BCJR(code)(llr).info.flatten() < 0, bits.bool())


@pytest.mark.parametrize(
    ("name", "response"),
    [  # to a single one, from the standards' diagrams
        ("ccsds", "10 11 10 10 01 00 10"),
        ("ccsds-2/3", "11 0 11 1 00 1 11"),
        ("802.11-1/2", "11 01 11 11 00 10 11"),
        ("802.11-3/4", "11 0 1 11 0 0 11"),
        ("gsm", "11 01 00 11 11 00 00"),
        ("lte", "111 011 111 110 001 100 111"),
    ],
)
def test_named_codes(name, response):
    coded = vfem.ConvCode.named(name, "none").encode(torch.eye(7, dtype=torch.int64)[0])
    assert "".join(map(str, coded.tolist())) == response.replace(" ", "")
    assert vfem.build_link(code=name).code.trellis().equal(vfem.ConvCode.named(name).trellis())


def test_wrap_around_makes_the_exact_decoders_frame_errors():
    code = vfem.ConvCode.named("lte")
    bits, llr = noisy(code, 300, 40, 1.7)
    exact, wrapped = (vfem.BCJR(code, wrap_around=w)(llr).info < 0 for w in (False, True))
    failed = [(decided != bits).any(1) for decided in (exact, wrapped)]
    assert failed[0].sum() > 15 and (failed[0] != failed[1]).sum() <= 3


def test_a_tail_biting_frame_of_any_length():
    code = vfem.ConvCode.from_octal(["171", "133"], "tail-biting")
    llr = noisy(code, 9, 146_176, 3)[1]
    out, turned = vfem.BCJR(code)(llr), vfem.BCJR(code)(llr.roll(2000, 1))
    # Its ends are as good as its middle. In a frame of ten, noise there outlasts the margin.
    for found, wanted in zip(turned, [out.info.roll(1000, 1), out.extrinsic.roll(2000, 1)]):
        assert (found - wanted).abs().amax(1).median() < 2e-3


@pytest.mark.parametrize("algorithm", ["exact", "max-log"])
@pytest.mark.parametrize("case", ["plain", "double", "erased"])
def test_windows_equal_the_unsplit_frame(algorithm, case, monkeypatch):
    code = vfem.ConvCode(["1011", "1101"], feedback="1011")
    bits, llr = noisy(code, 2, 20_001, 2)
    llr, prior = llr.double() if case == "double" else llr, torch.randn(bits.shape)
    if case == "erased":  # with sure inputs and no parity, a recursive code never forgets
        llr[0, 10_001:30_000:2], prior[0] = 0, 40.0 * (1 - 2 * bits[0])
    verdicts, agree = [], windows._agree
    monkeypatch.setattr(
        windows, "_agree", lambda seams: verdicts.append(agree(seams)) or verdicts[-1]
    )
    split = vfem.BCJR(code, algorithm)(llr, prior)
    assert sum(verdicts) == 2 - (case == "erased")  # the frames that stayed split
    monkeypatch.setattr(windows, "are_worthwhile", lambda *_: False)
    for got, want in zip(split, vfem.BCJR(code, algorithm)(llr, prior)):
        close(got, want, 1e-9 if case == "double" else 1e-3)


def test_information_bits_alone():
    decoder = vfem.BCJR(vfem.ConvCode(["111", "101"], puncture=[[1, 1], [1, 0]]))
    llr = torch.randn(3, 30, requires_grad=True)
    both, alone = decoder(llr), decoder(llr, extrinsic=False)
    close(alone.info, both.info, 0)
    close(*(torch.autograd.grad(out.info.sin().sum(), llr)[0] for out in (alone, both)), 1e-6)
    assert alone.extrinsic.shape == (3, 0)
