"""Our parts in Sionna's own receivers, against the blocks that they replace."""

import inspect
from importlib import import_module

import numpy as np
import pytest
import torch

from unfolded_vfem.sionna import fec, mimo, nr, ofdm

phy = pytest.importorskip("sionna.phy")
HOMES = {fec: "fec.ldpc", mimo: "mimo", nr: "nr", ofdm: "ofdm"}


def random_bits(*shape):
    return torch.randint(2, shape).float()


def complex_normal(*shape):
    return torch.randn(shape, dtype=torch.complex64)


@pytest.mark.parametrize("module", HOMES, ids=HOMES.values())
def test_the_constructors_take_sionnas_arguments(module):
    for name in module.__all__:
        theirs = getattr(import_module(f"sionna.phy.{HOMES[module]}"), name)
        wanted = [
            x
            for x in inspect.signature(theirs.__init__).parameters.values()
            if x.kind != x.VAR_KEYWORD
        ]
        ours = inspect.signature(getattr(module, name).__init__).parameters.values()
        assert [x.name for x in ours] == [x.name for x in wanted]
        assert all(b.default in (b.empty, a.default) for a, b in zip(ours, wanted))


@pytest.mark.parametrize(
    ("rule", "graph"), [("boxplus", None), ("minsum", "bg1"), ("offset-minsum", None)]
)
@pytest.mark.parametrize("return_infobits", [True, False])
def test_the_ldpc_decoder_gives_sionnas_llrs(rule, graph, return_infobits):
    encoder = phy.fec.ldpc.LDPC5GEncoder(200, 400, num_bits_per_symbol=4, bg=graph)
    llr = 2 * encoder(random_bits(2, 3, 200)) - 1 + 1.2 * torch.randn(2, 3, 400)
    options = {"hard_out": False, "return_infobits": return_infobits, "num_iter": 4}
    theirs = phy.fec.ldpc.LDPC5GDecoder(encoder, rule, **options)(llr)
    torch.testing.assert_close(
        fec.LDPC5GDecoder(encoder, rule, **options)(llr), theirs, atol=2e-3, rtol=0
    )
    resuming = fec.LDPC5GDecoder(encoder, rule, return_state=True, **options)
    state = resuming(llr, num_iter=1)[1]
    torch.testing.assert_close(
        resuming(llr, num_iter=3, msg_v2c=state)[0], theirs, atol=2e-3, rtol=0
    )


def test_the_vector_detectors_give_sionnas_llrs_in_coloured_noise():
    channel, root = complex_normal(5, 4, 3, 2), complex_normal(5, 1, 3, 3)
    inputs = complex_normal(5, 4, 3), channel, (root @ root.mH + torch.eye(3)).expand(5, 4, 3, 3)
    exact = phy.mimo.MaximumLikelihoodDetector("bit", "app", 2, "qam", 4)(*inputs)
    torch.testing.assert_close(
        mimo.KBestDetector("bit", 2, 64, "qam", 4)(*inputs), exact, atol=1e-3, rtol=0
    )
    theirs = phy.mimo.EPDetector("bit", 2)  # its max-log demapper is exact for QPSK
    theirs._es = torch.tensor(0.5)  # it starts from the levels' sample variance, over n - 1
    torch.testing.assert_close(
        mimo.EPDetector("bit", 2)(*inputs), theirs(*inputs), atol=1e-3, rtol=0
    )


def guarded_grid():
    return phy.ofdm.ResourceGrid(
        6,
        128,
        30e3,
        num_tx=2,
        num_guard_carriers=(5, 6),
        dc_null=True,
        pilot_pattern="kronecker",
        pilot_ofdm_symbol_indices=[1, 4],
    )


def test_the_grid_detector_gives_sionnas_llrs_with_guards_and_estimation_errors():
    grid = guarded_grid()
    streams = phy.mimo.StreamManagement(np.ones((1, 2)), 1)
    channel = complex_normal(3, 1, 2, 2, 1, 6, 116)
    inputs = (
        complex_normal(3, 1, 2, 6, 128),
        channel,
        torch.rand(channel.shape),
        torch.rand(3) + 0.1,
    )
    exact = phy.ofdm.MaximumLikelihoodDetector("bit", "app", grid, streams, "qam", 2)(*inputs)
    torch.testing.assert_close(
        ofdm.KBestDetector("bit", 2, 8, grid, streams, "qam", 2)(*inputs), exact, atol=1e-3, rtol=0
    )


def test_each_of_several_receivers_keeps_its_own_streams():
    grid = guarded_grid()
    bits = random_bits(3, 2, 1, 2 * int(grid.num_data_symbols))
    sent = phy.ofdm.ResourceGridMapper(grid)(phy.mapping.Mapper("qam", 2)(bits))
    channel = complex_normal(3, 2, 4, 2, 1, 1, 1).expand(-1, -1, -1, -1, -1, 6, 128)
    received = (channel * sent[:, None, None]).sum((3, 4))
    crossed = phy.mimo.StreamManagement(np.array([[0, 1], [1, 0]]), 1)
    detector = ofdm.EPDetector("bit", grid, crossed, 2, hard_out=True)
    assert torch.equal(
        detector(received, channel[..., grid.effective_subcarrier_ind], 0.0, 1e-3), bits
    )


def test_the_estimators_error_is_as_it_says_and_below_that_of_least_squares():
    grid = guarded_grid()
    bits = random_bits(16, 2, 1, 2 * int(grid.num_data_symbols))
    sent = phy.ofdm.ResourceGridMapper(grid)(phy.mapping.Mapper("qam", 2)(bits))
    delays = torch.tensor([0, 0.1, 0.3, 0.6])[:, None] * 1e-6 * 30e3 * torch.arange(128)
    channel = complex_normal(16, 1, 2, 2, 1, 1, 4) @ torch.exp(-2j * np.pi * delays) / 2
    received = (channel * sent[:, None, None]).sum((3, 4)) + 0.1**0.5 * complex_normal(
        16, 1, 2, 6, 128
    )
    true = channel[..., grid.effective_subcarrier_ind]
    estimate, variance = ofdm.LMMSEChannelEstimator(grid)(received, 0.1)
    rough = phy.ofdm.LSChannelEstimator(grid, "lin")(received, torch.tensor(0.1))[0]
    assert estimate.shape == variance.shape == rough.shape
    error = (estimate - true).abs().square().mean()
    assert 0.5 < error / variance.mean() < 1.5 and error < (rough - true).abs().square().mean() / 4


def test_all_three_decode_in_sionnas_pusch_receiver():
    config = phy.nr.PUSCHConfig(num_layers=2, num_antenna_ports=2)
    config.carrier.n_size_grid, config.tb.mcs_index = 25, 16
    transmitter = phy.nr.PUSCHTransmitter(config)
    grid = transmitter.resource_grid
    sent, bits = transmitter(3)
    received = torch.einsum("bnp,bupsf->bunsf", complex_normal(3, 6, 2), sent)
    received = received + 0.03 * torch.randn_like(received)
    received[1] = complex_normal(*received[1].shape)
    encoder = phy.nr.TBEncoder(
        config.tb_size, config.num_coded_bits, 658 / 1024, 4, 2, [1], [1], "PUSCH"
    )
    receiver = phy.nr.PUSCHReceiver(
        transmitter,
        channel_estimator=ofdm.LMMSEChannelEstimator(grid),
        mimo_detector=ofdm.EPDetector(
            "bit", grid, phy.mimo.StreamManagement(np.ones((1, 1)), 2), 4
        ),
        tb_decoder=nr.TBDecoder(encoder),
        return_tb_crc_status=True,
    )
    decoded, crc_ok = receiver(received, 0.001)
    assert crc_ok.tolist() == [[True], [False], [True]] and torch.equal(decoded[::2], bits[::2])
