"""Belief propagation with trainable weights."""

import numpy as np
import pytest
import torch
from reference import ROOT, close

import unfolded_vfem as vfem

BCH = vfem.LDPCCode.from_file(ROOT / "eval" / "bch-63-45.alist")
every_backend = pytest.mark.parametrize("backend", ["cpu", "tensor"])


def test_the_shipped_matrix_is_that_of_the_bch_code():
    """Its words are the polynomials with the roots a, a^3 and a^5, where a^6 = a + 1."""
    powers = [1]
    for _ in range(62):
        doubled = powers[-1] << 1
        powers.append(doubled ^ 0b1000011 if doubled & 64 else doubled)
    assert (BCH.coded_bits, BCH.info_bits) == (63, 45)
    for word in BCH.encode(torch.eye(45)).numpy():
        for root in 1, 3, 5:
            assert np.bitwise_xor.reduce([powers[root * i % 63] for i in np.flatnonzero(word)]) == 0


@every_backend
@pytest.mark.parametrize("weights", ["edge", "iteration"])
def test_weighted_flooding_equals_the_tanh_rule_written_out(backend, weights):
    decoder = vfem.BeliefPropagation(BCH, 3, schedule="flooding", weights=weights, backend=backend)
    assert decoder.message_weights.shape == (3, 432 if weights == "edge" else 1)
    table = decoder.double().message_weights.data.uniform_(0.2, 1.5).expand(3, 432).numpy()
    llr = 3 + 2 * torch.randn(63, dtype=torch.float64)
    checks = np.array(BCH.blocks.checks())
    messages, total = np.zeros(checks.shape), llr.numpy()
    for row in table:
        soft = np.tanh((total[checks] - messages) / 2)
        messages = row.reshape(18, 24) * 2 * np.arctanh(soft.prod(1, keepdims=True) / soft)
        total = llr.numpy() + np.bincount(checks.ravel(), messages.ravel())
    close(decoder(llr).extrinsic + llr, total)


@every_backend
@pytest.mark.parametrize("weights", ["edge", "iteration"])
def test_the_weights_start_at_the_plain_decoder(backend, weights):
    code = vfem.LDPCCode.nr(40, 96)
    llr = 1 + 2 * torch.randn(3, 96)
    options = {"rule": "min-sum", "offset": 0.3, "damping": 0.1, "backend": backend}
    weighted = vfem.BeliefPropagation(code, 4, weights=weights, **options)(llr)
    close(weighted.extrinsic, vfem.BeliefPropagation(code, 4, **options)(llr).extrinsic, 0)


def test_trained_weights_are_saved_and_loaded(tmp_path):
    decoder = vfem.BeliefPropagation(BCH, 2, weights="edge")
    receiver = vfem.TurboReceiver(vfem.GaussianSISO(), decoder, 1)
    link = vfem.build_link(receiver, users=1)
    trained = vfem.train_receiver(receiver, link=link, out=tmp_path, trainer={"max_steps": 2})
    loaded = vfem.load_checkpoint(trained.weights).layers[0].decoder
    assert (decoder.message_weights != 1).any()
    close(loaded.message_weights, decoder.message_weights, 0)


@pytest.mark.slow
def test_the_shipped_weights_beat_sum_product():
    rows = vfem.simulate_ber("bch-63-45", ebn0_db=6, frames=20_000)
    by_curve = {row.curve: row for row in rows}
    assert by_curve["a weight for each edge"].ber_high < by_curve["sum-product"].ber_low / 2
