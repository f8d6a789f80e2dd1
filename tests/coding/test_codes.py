import pytest
import torch
from reference import close, shift_register

import unfolded_vfem as vfem


def test_leftmost_digit_taps_the_input_and_outputs_interlace():
    for code in vfem.ConvCode.from_octal(["23", "35"]), vfem.ConvCode(["10011", "11101"]):
        assert code.encode(torch.tensor([1])).tolist() == [1, 1, 0, 1, 0, 1, 1, 0, 1, 1]


@pytest.mark.parametrize("generators", [[23, 35], ["23", "35"], "10011", 23, [101, 111]])
def test_other_spellings_are_refused_with_the_accepted_ones(generators):
    with pytest.raises(ValueError, match="binary strings.*from_octal"):
        vfem.ConvCode(generators)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: vfem.ConvCode.from_octal([23, 35]), "octal strings"),
        (lambda: vfem.ConvCode(["11", "101"]), "equally long"),
        (lambda: vfem.ConvCode(["1" * 10, "1" * 10]), "256 states"),
        (lambda: vfem.ConvCode(["111", "101"], "tailbiting"), "nearest is 'tail-biting'"),
        (lambda: vfem.ConvCode(["111", "101"], puncture=[[1, 0], [1, 0]]), "every column"),
        (lambda: vfem.ConvCode(["111", "101"], puncture=[1, 0, 1]), "2 equally long rows"),
        (lambda: vfem.ConvCode(["111", "101"]).encode(torch.tensor([1, -1])), "0 or 1"),
        (
            lambda: vfem.ConvCode(["111", "101"], "tail-biting", "111").encode(torch.ones(6)),
            "no tail-biting",
        ),
        (lambda: vfem.Interleaver([0, 2, 2]), "1 is missing"),
        (lambda: vfem.Interleaver([3, 1, 2]), "subtract 1"),
        (lambda: vfem.Interleaver([1, 0])(torch.zeros(3)), r"\[2\].*\[3\]"),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_catastrophic_code_warns():
    with pytest.warns(UserWarning, match="catastrophic"):
        vfem.ConvCode(["110", "101"])


def test_true_rate_counts_tail_and_puncturing():
    code = vfem.ConvCode.from_octal(["171", "133"])
    assert code.encode(torch.ones(7)).shape == (26,)
    assert code.rate(7) == 7 / 26
    punctured = vfem.ConvCode.from_octal(["5", "7"], "none", puncture=[[1, 0, 1], [1, 1, 0]])
    assert punctured.rate(300) == 300 / len(punctured.encode(torch.ones(300))) == 3 / 4


@pytest.mark.parametrize("termination", ["zero", "none", "tail-biting"])
def test_long_recursive_codewords_equal_a_shift_register(termination):
    code = vfem.ConvCode(["10011", "11011"], termination, feedback="10011")
    bits = torch.randint(2, (2, 3, 131))
    close(code.encode(bits)[1, 2], shift_register(code, bits[1, 2].tolist()))
    close(code.encode(bits)[..., 0:262:2], bits)


def test_terminated_recursive_code_ends_in_state_zero():
    closed, open_ = (vfem.ConvCode(["10011", "11011"], t, "10011") for t in ("zero", "none"))
    inputs = closed.encode(torch.randint(2, (20, 33)))[:, ::2]
    assert not open_.encode(torch.nn.functional.pad(inputs, (0, 10)))[:, -20:].any()


def test_interleaver_follows_its_generator_and_inverts():
    first, second = (vfem.Interleaver.random(50, 3, torch.Generator().manual_seed(5)) for _ in "ab")
    values = torch.randn(2, 3, 50)
    close(first(values)[1, 2], values[1, 2, second.permutation[2]])
    close(first.inverse(first(values)), values)
    assert not torch.equal(first.permutation[0], first.permutation[1])


def test_ldpc_adapter_has_our_sign_and_equals_sionna():
    ldpc = pytest.importorskip("sionna.phy.fec.ldpc")
    torch.manual_seed(0)  # importing Sionna reseeds torch
    codec, bits = vfem.LDPC5G(64, 128, iterations=6), torch.randint(2, (3, 2, 64))
    signs = 1.0 - 2 * codec.encode(bits)
    llr = 6 * signs + 12**0.5 * torch.randn(signs.shape)
    out = codec(llr)
    peer = ldpc.LDPC5GDecoder(ldpc.LDPC5GEncoder(64, 128), hard_out=False, num_iter=6, llr_max=60.0)
    close(out.info, -peer(-llr.clamp(-20, 20)), 1e-3)
    close(out.info < 0, bits.bool())
    assert (codec(500 * signs).extrinsic * signs > 1).all()


def test_left_justified_generators_are_warned_of():
    with pytest.warns(UserWarning, match=r"write \['23', '35'\]"):
        assert vfem.ConvCode.from_octal(["46", "72"]).memory == 5
