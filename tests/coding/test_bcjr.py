import numpy as np
import pytest
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from reference import close, enumerate_code, shift_register
from scipy.special import logsumexp

import unfolded_vfem as vfem

CODE = vfem.ConvCode(["10011", "11101"])
BACKENDS = ["tensor", "cpu"]


@pytest.mark.filterwarnings("ignore:.*catastrophic")
@settings(max_examples=120)
@given(
    st.data(),
    st.integers(1, 3),
    st.sampled_from([2, 3]),
    st.integers(1, 6),
    st.sampled_from([1.0, 10.0, 300.0]),
)
def test_any_code_equals_enumeration(data, memory, outputs, length, scale):
    word = st.integers(1, 2 ** (memory + 1) - 1).map(lambda n: f"{n:0{memory + 1}b}")
    column = st.integers(1, 2**outputs - 1).map(lambda n: [n >> i & 1 for i in range(outputs)])
    code = vfem.ConvCode(
        data.draw(st.lists(word, min_size=outputs, max_size=outputs)),
        data.draw(st.sampled_from(["zero", "none", "tail-biting"])),
        data.draw(st.none() | word.map(lambda w: "1" + w[1:])),
        data.draw(st.none() | st.lists(column, min_size=1, max_size=3).map(np.transpose)),
    )
    bits = torch.randint(2, (length,))
    assume(shift_register(code, bits.tolist()) is not None)
    close(code.encode(bits), shift_register(code, bits.tolist()))
    llr, prior = (
        scale * torch.randn(n, dtype=torch.float64) for n in (code.coded_length(length), length)
    )
    for algorithm, reduce in ("exact", logsumexp), ("max-log", np.max):
        expected = enumerate_code(code, llr.numpy(), prior.numpy(), reduce)
        for backend in BACKENDS:
            for got, want in zip(vfem.BCJR(code, algorithm, backend)(llr, prior), expected):
                close(got, want.clip(-1e6, 1e6))


def test_256_states_at_rate_one_quarter_equal_enumeration():
    code = vfem.ConvCode.from_octal(["765", "671", "513", "473"])
    llr = torch.randn(code.coded_length(5), dtype=torch.float64)
    for got, want in zip(vfem.BCJR(code)(llr), enumerate_code(code, llr.numpy(), np.zeros(5))):
        close(got, want)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("scale", [1, 10, 50, 200])
def test_float32_is_accurate_within_30_even_when_large_llrs_conflict(backend, scale):
    signs = 1.0 - 2 * CODE.encode(torch.randint(2, (40, 64)))
    llr = scale * (signs * torch.linspace(0, 3, 40)[:, None] + torch.randn(signs.shape))
    for got, want in zip(
        vfem.BCJR(CODE, backend=backend)(llr), vfem.BCJR(CODE, backend="tensor")(llr.double())
    ):
        assert got.dtype == torch.float32
        close(got.clamp(-30, 30), want.clamp(-30, 30), 1e-3)


@pytest.mark.parametrize("wrong", [0.0, 0.03, 0.5])
@pytest.mark.parametrize("termination", ["zero", "tail-biting"])
def test_float32_is_accurate_up_to_saturation_where_its_weights_underflow(termination, wrong):
    """The sizes run through those at which float32 weights must give way to float64 ones."""
    code = vfem.ConvCode(["1011", "1101"], termination)
    signs = 1.0 - 2 * code.encode(torch.randint(2, (600, 24)))
    signs = torch.where(torch.rand(signs.shape) < wrong, -signs, signs)
    llr = signs * torch.linspace(1, 45, 600)[:, None] * (1 - torch.rand(signs.shape) / 2)
    prior = torch.randn(600, 24) * 40 * (torch.rand(600, 24) < 0.01)
    wanted = vfem.BCJR(code, backend="tensor")(llr.double(), prior.double())
    for got, want in zip(vfem.BCJR(code)(llr, prior), wanted):
        close(got, want.clamp(-300, 300), 3e-4)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("algorithm", ["exact", "max-log"])
@pytest.mark.parametrize("size", [200.0, float("inf")])
def test_known_bits_give_right_decisions_and_finite_gradients(backend, algorithm, size):
    bits = torch.randint(2, (3, 20))
    signs = 1.0 - 2 * CODE.encode(bits)
    llr = torch.where(torch.rand(signs.shape) < 0.8, size * signs, signs).requires_grad_()
    before = llr.detach().clone()
    out = vfem.BCJR(CODE, algorithm, backend)(llr)
    close(out.info < 0, bits.bool())
    assert (out.extrinsic * signs > 0).all() and out.extrinsic.abs().max() <= 300
    assert torch.autograd.grad(out.info.sum() + out.extrinsic.sum(), llr)[0].isfinite().all()
    assert torch.equal(llr, before)


@pytest.mark.parametrize("algorithm", ["exact", "max-log"])
@pytest.mark.parametrize("termination", ["zero", "none", "tail-biting"])
@pytest.mark.parametrize("scale", [2, 150])
def test_analytic_gradient_equals_the_taped_one(algorithm, termination, scale):
    code = vfem.ConvCode(["1011", "1101"], termination, "1011", [[1, 1], [1, 0]])
    inputs = [
        (scale * torch.randn(19, n, dtype=torch.float64)).requires_grad_()
        for n in (code.coded_length(10), 10)
    ]
    weights = [torch.randn_like(x) for x in inputs[::-1]]
    taped, analytic = (
        torch.autograd.grad(vfem.BCJR(code, algorithm, b)(*inputs), inputs, weights)
        for b in BACKENDS
    )
    for got, want in zip(analytic, taped):
        close(got, want, 1e-8)


def test_punctured_places_decode_as_zero():
    pattern = [[1, 0, 1], [1, 1, 0]]
    full, punctured = (vfem.ConvCode.from_octal(["5", "7"], puncture=p) for p in (None, pattern))
    kept = torch.tensor(pattern).T.flatten().repeat(4).bool()
    llr = torch.randn(24) * kept
    close(vfem.BCJR(punctured)(llr[kept]).info, vfem.BCJR(full)(llr).info, 1e-6)


def test_long_frame_does_not_drift():
    llr = 2 + 2 * torch.randn(2 * 200_000)
    whole = vfem.BCJR(CODE)(llr).info
    ending = vfem.BCJR(CODE, backend="tensor")(llr[-1200:].double()).info
    close(whole[-200:], ending[-200:], 1e-4)


def test_threads_and_batch_do_not_change_a_frame():
    llr, decoder = 3 * torch.randn(300, 264), vfem.BCJR(CODE)
    llr[291] *= 20  # its neighbour needs float64 weights
    alone = decoder(llr[290:292]).extrinsic
    assert torch.equal(decoder(llr[290]).extrinsic, alone[0])
    torch.set_num_threads(2)
    try:
        assert torch.equal(decoder(llr).extrinsic[290:292], alone)
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(1)
    assert decoder(llr[:0]).info.shape == (0, 128)


@pytest.mark.parametrize(
    ("inputs", "error", "message"),
    [
        ([torch.ones(12, dtype=torch.int64)], TypeError, r"1 - 2 \* bits"),
        ([torch.ones(12, dtype=torch.bool)], TypeError, r"1 - 2 \* bits"),
        ([np.ones(12)], TypeError, "as_tensor"),
        ([torch.ones(13)], ValueError, "13 bits.*12 or 14"),
        ([torch.full((12,), torch.nan)], ValueError, "NaN"),
        ([torch.ones(3, 12), torch.ones(3, 6)], ValueError, r"\[3, 2\], got \[3, 6\]"),
    ],
)
def test_bad_input_names_its_cause(inputs, error, message):
    with pytest.raises(error, match=message):
        vfem.BCJR(CODE)(*inputs)
