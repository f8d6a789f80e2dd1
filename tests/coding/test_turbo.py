import numpy as np
import pytest
import torch
from reference import close, enumerate_code, shift_register

import unfolded_vfem as vfem


@pytest.mark.parametrize("length", [40, 512, 6144])
def test_lte_codewords_equal_sionnas(length):
    peer = pytest.importorskip("sionna.phy.fec.turbo")
    bits = torch.randint(2, (2, length)).float()
    close(
        vfem.TurboCode.lte(length).encode(bits),
        peer.TurboEncoder(constraint_length=4, terminate=True)(bits),
        0,
    )


@pytest.mark.parametrize("termination", ["zero", "none", "tail-biting"])
def test_iterations_equal_those_of_enumerated_constituents(termination):
    constituent, order = (
        vfem.ConvCode(["111", "101", "110"], termination, "111"),
        np.array([3, 0, 4, 1, 2]),
    )
    code, bits = vfem.TurboCode(constituent, order), np.array([1, 0, 1, 1, 0])

    def joined(message, first, second):
        body = np.column_stack([message, first[:5, 1:], second[:5, 1:]])
        return np.concatenate([body.ravel(), first[5:].ravel(), second[5:].ravel()])

    words = [np.reshape(shift_register(constituent, x), (-1, 3)) for x in (bits, bits[order])]
    close(code.encode(torch.tensor(bits)), joined(bits, *words))
    message, prior, first, second = (
        torch.randn(shape).double().numpy() for shape in (5, 5, *[words[0].shape] * 2)
    )
    first[:5, 0] = second[:5, 0] = from_second = 0
    for _ in range(2):
        known = message + prior + 0.8 * from_second
        posterior, of_first = enumerate_code(constituent, first.ravel(), known)
        informed = message + prior + 0.8 * (posterior - known)
        posterior, of_second = enumerate_code(constituent, second.ravel(), informed[order])
        posterior = posterior[order.argsort()]
        from_second = posterior - informed
    out = vfem.TurboDecoder(code, 2, scale=0.8)(
        torch.tensor(joined(message, first, second)), torch.tensor(prior)
    )
    close(out.info, posterior)
    close(
        out.extrinsic,
        joined(posterior - message, of_first.reshape(-1, 3), of_second.reshape(-1, 3)).clip(
            -1e6, 1e6
        ),
    )


def test_each_run_has_its_own_scale_with_or_without_gradients():
    code = vfem.TurboCode.lte(40)
    llr = (1 + 2 * torch.randn(3, code.coded_bits)).requires_grad_()
    even, same, other = (
        vfem.TurboDecoder(code, 2, scale=s) for s in (0.5, [9, 0.5, 0.5, 0.5], [1] * 4)
    )
    close(same(llr.detach()).extrinsic, even(llr).extrinsic, 1e-5)
    assert (other(llr).info - even(llr).info).abs().max() > 0.1


def test_puncturing_and_infinite_inputs():
    full, half = (vfem.TurboCode.lte(40, puncture=p) for p in (None, [[1, 1], [1, 0], [0, 1]]))
    bits, kept = torch.randint(2, (3, 40)), torch.tensor([1, 1, 0, 1, 0, 1] * 20 + [1] * 12).bool()
    close(half.encode(bits), full.encode(bits)[:, kept])
    llr = torch.randn(3, 132) * kept
    close(
        vfem.TurboDecoder(half)(llr[:, kept]).extrinsic,
        vfem.TurboDecoder(full)(llr).extrinsic[:, kept],
        0,
    )
    out = vfem.TurboDecoder(half)(torch.inf * vfem.modulate(half.encode(bits)))
    assert torch.equal(out.info < 0, bits.bool()) and out.extrinsic.isfinite().all()


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="nearest has 1008"):
        vfem.TurboCode.lte(1001)
    with pytest.raises(ValueError, match="recursive and systematic"):
        vfem.TurboCode(vfem.ConvCode(["111", "101"]), [1, 0])


@pytest.mark.parametrize("size", [1e3, 1e6])
def test_one_wrong_bit_is_corrected_however_large_the_llrs(size):
    code, bits = vfem.TurboCode.lte(40), torch.randint(2, (132, 40))
    llr = size * vfem.modulate(code.encode(bits)) * (1 - 2 * torch.eye(132))
    assert torch.equal(vfem.TurboDecoder(code)(llr).info < 0, bits.bool())
