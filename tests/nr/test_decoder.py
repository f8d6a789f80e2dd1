"""The transport block as a decoder."""

import pytest
import torch
from reference import close

import unfolded_vfem as vfem


def noisy(user, bits, noise_var, rv=0):
    signs = 1 - 2 * user.code.encode(bits, rv).double()
    return 2 * (signs + noise_var**0.5 * torch.randn_like(signs)) / noise_var


def payloads(user, frames=3):
    return torch.randint(2, (frames, user.payload_bits)).bool()


@pytest.mark.parametrize("rv", [0, 3])
def test_it_equals_each_code_block_decoded_on_its_own(rv):
    user = vfem.PUSCH(61, 3, layers=2, symbols=12, dmrs_additional=0, dmrs_type=2)
    code = user.code
    lengths = code.block_lengths()
    assert len(set(lengths)) == 2
    llr = noisy(user, payloads(user), 3.0, rv)
    decoder = vfem.TransportDecoder(user, 3, schedule="flooding")
    found = decoder.report(llr, rv=rv)

    def in_block_order(values):
        descrambled = values * (1 - 2 * code.scrambling("cpu").double())
        return descrambled.unflatten(-1, (-1, 2)).transpose(1, 2).flatten(1).split(lengths, 1)

    infos = []
    for word, extrinsic in zip(in_block_order(llr), in_block_order(found.extrinsic)):
        sizes = code.segmentation.block_bits, word.shape[1], 2
        single = vfem.LDPCCode.nr(*sizes, redundancy_version=rv, base_graph=2)
        alone = vfem.BeliefPropagation(single, 3, schedule="flooding")(word)
        close(extrinsic, alone.extrinsic, 1e-9, 1e-9)
        infos.append(alone.info[:, :-24])
    close(found.info[:, 0], torch.cat(infos, 1)[:, :-24], 1e-9, 1e-9)


def test_gradients_are_right_with_repeated_bits_and_a_prior():
    user = vfem.PUSCH(1, 0, mcs_table=3)
    decoder = vfem.TransportDecoder(user, 2, early_stop=False)
    llr = noisy(user, payloads(user, 1), 20.0).requires_grad_()
    prior = torch.randn(1, 1, user.payload_bits, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(decoder, (llr, prior), fast_mode=True)


def test_a_buffer_adds_the_llrs_of_its_transmissions():
    user = vfem.PUSCH(4, 9)
    decoder = vfem.TransportDecoder(user, 2)
    bits = payloads(user)
    first, second = (noisy(user, bits, 4.0) for _ in range(2))
    combined = decoder.report(second, harq=decoder.report(first).memory)
    close(combined.info, decoder(first + second).info, 1e-9, 1e-9)
    close(combined.extrinsic, decoder(first + second).extrinsic + first, 1e-9, 1e-9)


def test_versions_that_fail_alone_decode_together_in_any_order():
    user = vfem.PUSCH(4, 27, limited_buffer=6000)
    decoder = vfem.TransportDecoder(user)
    bits = payloads(user)
    llrs = {rv: noisy(user, bits, 0.45, rv) for rv in (0, 2, 3)}
    assert not any(decoder.report(llr, rv=rv).checks_hold.any() for rv, llr in llrs.items())
    for order in (0, 2, 3), (3, 2, 0):
        harq = None
        for rv in order:
            found = decoder.report(llrs[rv], rv=rv, harq=harq)
            harq = found.memory
        assert found.checks_hold.all() and torch.equal(found.info[:, 0] < 0, bits)


def test_no_signal_and_a_version_without_systematic_bits_fail_the_crc():
    user = vfem.PUSCH(4, 27)
    decoder = vfem.TransportDecoder(user)
    llr = noisy(user, payloads(user), 0.01, rv=2)
    for found in decoder.report(llr, rv=2), decoder.report(0 * llr):
        assert not (found.info < 0).any()  # zeros, whose CRC is right
        assert not found.checks_hold.any() and not found.memory.passed.any()


def test_a_block_that_has_passed_is_certain_and_is_not_decoded_again():
    user = vfem.PUSCH(25, 16)
    decoder = vfem.TransportDecoder(user, 4)
    bits = payloads(user, 2)
    llr = noisy(user, bits, 0.1)
    half = user.code.block_lengths()[0]
    llr[0, 0, half:] = torch.randn(half)
    output, first = decoder(llr, memory=decoder.empty_memory(llr))
    assert first.blocks.passed.tolist() == [[True, False], [True, True]]
    signs = 1 - 2 * user.code.encode(bits)[..., :half].double()
    assert (output.extrinsic[..., :half] * signs > 1e9).all()
    later, second = decoder(-llr, memory=first)
    assert (second.blocks.iterations - first.blocks.iterations).tolist() == [[0, 4], [0, 0]]
    assert torch.equal(later.info[1, 0] < 0, bits[1])


def test_a_wrong_block_with_a_right_crc_is_caught_by_the_whole_and_forgotten():
    user = vfem.PUSCH(25, 16)
    decoder = vfem.TransportDecoder(user)
    one, other = noisy(user, payloads(user, 2), 0.1)
    half = user.code.block_lengths()[0]
    found = decoder.report(torch.cat([one[:, :half], other[:, half:]], 1)[None])
    assert (found.iterations < 20).all()
    assert not found.checks_hold.any() and not found.memory.passed.any()
