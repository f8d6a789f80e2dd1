"""The kernel of a transport block's pass, against its twin."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import close

import unfolded_vfem as vfem
from unfolded_vfem.kernels.crc import cpu as crc_kernel
from unfolded_vfem.kernels.crc import tensor as crc_twin
from unfolded_vfem.nr import block_pass, crc
from unfolded_vfem.nr.block_pass import BlockPass


def noisy(user, bits, noise_vars, rv):
    signs = 1 - 2 * user.code.encode(bits, rv).double()
    noise_var = torch.tensor(noise_vars).view(-1, 1, 1)
    return 2 * (signs + noise_var.sqrt() * torch.randn_like(signs)) / noise_var


def next_pass(decoder, progress, llr, *, goes_on=True, locks=True, **learned):
    """After checking that the kernel and its twin agree on it."""
    propagation = decoder._propagation(progress.length)
    step = BlockPass(decoder.code, propagation, progress, learned, goes_on, locks)
    fused, plain = step.fused(llr), step.plain(llr, None)
    passed = plain.blocks.passed
    assert torch.equal(fused.blocks.passed, passed)
    assert torch.equal(fused.blocks.iterations, plain.blocks.iterations)
    close(fused.soft, plain.soft, 1e-9)
    close(fused.blocks.info, plain.blocks.info, 1e-7, 1e-9)
    close(fused.extrinsic, plain.extrinsic, 1e-7, 1e-9)
    if goes_on:
        close(fused.blocks.messages[~passed], plain.blocks.messages[~passed], 1e-7, 1e-9)
        assert torch.equal(fused.blocks.words[passed], plain.blocks.words[passed])
    return progress._replace(soft=fused.soft, blocks=fused.blocks)


USERS = [
    vfem.PUSCH(1, 0, mcs_table=3),  # repeats its bits, and has sixteen frames in a vector
    vfem.PUSCH(2, 0, transform_precoding=True, pi2_bpsk=True),
    vfem.PUSCH(61, 3, layers=2, symbols=12, dmrs_additional=0, dmrs_type=2),  # unequal blocks
    vfem.PUSCH(7, 25, mcs_table=2, layers=3, limited_buffer=18000),
]


@pytest.mark.parametrize("locks", [False, True])
@pytest.mark.parametrize("user", USERS)
def test_passes_over_two_transmissions_equal_the_twin(user, locks):
    decoder = vfem.TransportDecoder(user, 2)
    bits = torch.randint(2, (3, user.payload_bits)).bool()
    threshold = 0.4 / user.target_rate - 0.3
    harq = None
    for rv in torch.randperm(4)[:2].tolist():
        progress = decoder.begin(bits.double(), rv, harq)
        for _ in range(2):
            llr = noisy(user, bits, [0.2 * threshold, threshold, 4 * threshold], rv)
            progress = next_pass(decoder, progress, llr, locks=locks)
        harq = decoder.buffer(progress)
    next_pass(decoder, progress, llr, goes_on=False, locks=False)


def test_blocks_that_pass_and_fail_share_a_call_with_learned_values():
    user = vfem.PUSCH(25, 16)
    decoder = vfem.TransportDecoder(user, 3)
    llr = noisy(user, torch.randint(2, (2, user.payload_bits)), [0.1, 0.1], 0)
    half = user.code.block_lengths()[0]
    llr[0, 0, half:] = torch.randn(half)
    learned = {"check_scale": 0.9, "check_offset": 0.1, "carry": 0.5}
    learned = {name: torch.tensor(value) for name, value in learned.items()}
    progress = next_pass(decoder, decoder.begin(llr), llr, **learned)
    assert progress.blocks.passed.tolist() == [[True, False], [True, True]]
    next_pass(decoder, progress, llr, **learned)


def test_a_stuck_block_gets_its_second_try(monkeypatch):
    user = vfem.PUSCH(3, 4)
    decoder = vfem.TransportDecoder(user)
    llr = 1e3 * (1 - 2 * user.code.encode(torch.randint(2, (2, user.payload_bits))).double())
    llr[0, 0, -5] *= -10
    assert next_pass(decoder, decoder.begin(llr), llr).blocks.passed.all()
    monkeypatch.setattr(block_pass, "SOFTENED", 1e9)
    _, progress = decoder(llr, memory=decoder.begin(llr))
    assert progress.blocks.passed.tolist() == [[False], [True]]


@given(
    st.sampled_from([crc.CRC16, crc.CRC24A, crc.CRC24B]), st.integers(1, 4), st.integers(25, 700)
)
def test_the_crc_of_a_word_in_pieces_equals_the_twin(check, pieces, length):
    words = check.attach(torch.rand(6, pieces * length - check.length) < 0.5)
    words[torch.arange(3), torch.randint(pieces * length, (3,))] ^= True
    spaced = (0.5 - words.float()).view(6, pieces, length).repeat(1, 1, 2)[..., :length]
    for holds in crc_kernel.holds, crc_twin.holds:
        assert holds(check, spaced).tolist() == [False] * 3 + [True] * 3
