"""Each drop-in against Sionna's block, over its options and with ties and erasures."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import close

from unfolded_vfem.sionna import fec, mimo, nr, ofdm

phy = pytest.importorskip("sionna.phy")
pytestmark = pytest.mark.filterwarnings("error::UserWarning:unfolded_vfem")
DOUBLE = {"precision": "double"}
RULES = ["boxplus-phi", "boxplus", "minsum", "offset-minsum"]
seeds = st.integers(0, 2**31).map(lambda seed: np.random.default_rng([seed, torch.initial_seed()]))


def normal(random, *shape):
    return (random.normal(size=shape) + 1j * random.normal(size=shape)) / 2**0.5


def heard(random, coded, erased, *, mean=2.0):
    """Sionna's LLRs in steps of a half, so that many are equal and their sums are exact."""
    llr = mean * (2 * coded.numpy() - 1) + random.normal(size=coded.shape)
    return np.round(2 * llr) / 2 * (random.random(coded.shape) >= erased)


@settings(max_examples=60)
@given(
    random=seeds,
    sizes=st.sampled_from([(40, 80, None), (64, 100, None), (100, 300, "bg1"), (200, 400, None)]),
    bits_a_symbol=st.sampled_from([None, 2, 4]),
    erased=st.sampled_from([0, 0.3, 0.9, 1]),
    is_zero=st.booleans(),
    options=st.fixed_dictionaries(
        {
            "cn_update": st.sampled_from(RULES),
            "cn_schedule": st.sampled_from(["flooding", "layered"]),
            "return_infobits": st.booleans(),
            "num_iter": st.integers(0, 5),
            "llr_max": st.sampled_from([None, 20.0, 6, 3.0]),
            "prune_pcm": st.booleans(),
        }
    ),
)
def test_the_ldpc_decoder(random, sizes, bits_a_symbol, erased, is_zero, options):
    k, n, graph = sizes
    encoder = phy.fec.ldpc.LDPC5GEncoder(k, n, bits_a_symbol, bg=graph)
    bits = random.integers(1 if is_zero else 2, size=(2, 3, k))
    llr = heard(random, encoder(torch.tensor(bits).float()), erased, mean=1.0)
    theirs = phy.fec.ldpc.LDPC5GDecoder(encoder, hard_out=False, **options, **DOUBLE)
    ours = fec.LDPC5GDecoder(encoder, hard_out=False, **options, **DOUBLE)
    wanted = theirs(llr)
    is_uncertain = wanted.abs() < 10  # beyond, the two saturate in different ways
    close(ours(llr)[is_uncertain], wanted[is_uncertain], 2e-3)
    decided = fec.LDPC5GDecoder(encoder, **options, **DOUBLE)(llr)
    is_clear = (wanted == 0) | (wanted.abs() > 1e-4)
    assert torch.equal(decided[is_clear], (wanted >= 0).double()[is_clear])
    for name in "n", "coderate", "num_cns", "num_vns", "num_edges", "num_iter", "llr_max":
        assert getattr(ours, name) == getattr(theirs, name), name


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize(("erased", "is_lost"), [(0.2, False), (0.9, True)])
def test_an_erased_word_of_zeros_is_lost_where_sionna_loses_it(rule, erased, is_lost):
    encoder = phy.fec.ldpc.LDPC5GEncoder(200, 400)
    llr = -10 * (torch.rand(20, 400) >= erased).float()
    for kind in fec.LDPC5GDecoder, phy.fec.ldpc.LDPC5GDecoder:
        assert kind(encoder, rule)(llr).any(1).tolist() == [is_lost] * 20


@pytest.mark.parametrize("llr_max", [3.0, 20.0])
def test_the_ldpc_decoder_goes_on_from_its_state(llr_max):
    encoder = phy.fec.ldpc.LDPC5GEncoder(40, 80)
    decoder = fec.LDPC5GDecoder(encoder, hard_out=False, llr_max=llr_max, return_state=True)
    llr = torch.randn(2, 3, 80)
    state = None
    for count in 0, 1, 0, 2:
        found, state = decoder(llr, num_iter=count, msg_v2c=state)
    close(found, decoder(llr, num_iter=3)[0], 1e-4)


@settings(max_examples=15)
@given(
    random=seeds,
    sizes=st.sampled_from([(100, 240), (1000, 1600), (4000, 16400)]),
    users=st.integers(1, 2),
    scrambles=st.booleans(),
    erased=st.sampled_from([0, 0.15, 0.9]),
    rule=st.sampled_from(["minsum", "offset-minsum"]),
    iterations=st.sampled_from([0, 2, 8]),
)
def test_the_transport_decoder(random, sizes, users, scrambles, erased, rule, iterations):
    k, n = sizes
    names = list(range(1, users + 1))
    encoder = phy.nr.TBEncoder(k, n, k / n, 4, 1, names, names, use_scrambler=scrambles)
    bits = random.integers(2, size=(4, users, k))
    bits[1] = 0
    llr = heard(random, encoder(torch.tensor(bits).float()), erased)
    llr[2:] = 0
    llr[3, :, 5] = 2.0
    theirs, ours = (kind(encoder, iterations, rule) for kind in (phy.nr.TBDecoder, nr.TBDecoder))
    (payloads, crc_ok), wanted = ours(llr), theirs(llr)
    assert torch.equal(crc_ok, wanted[1]) and not crc_ok[2:].any()
    assert torch.equal(payloads, wanted[0])
    assert (ours.tb_size, ours.k, ours.n) == (theirs.tb_size, theirs.k, theirs.n)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("value", [-3.0, 3.0])
def test_one_llr_among_zeros_fails_the_crc(rule, value):
    encoder = phy.nr.TBEncoder(1000, 2000, 0.5, 2)
    llr = value * torch.eye(2000)[::97, None]
    assert not nr.TBDecoder(encoder, cn_update=rule)(llr)[1].any()


def without_listed_differences(detector, bits):
    """Sionna's EP with an exact demapper, and with the levels' true variance at its start."""
    detector._es = torch.tensor(0.5, dtype=torch.float64)
    detector._symbollogits2llrs = phy.mapping.SymbolLogits2LLRs("app", bits // 2, **DOUBLE)


@st.composite
def vectors(draw, most_users):
    """(y, h, s). The first has a user who is not heard, for whom Sionna gives NaN."""
    random, users = draw(seeds), draw(st.integers(1, most_users))
    antennas = users + draw(st.integers(0, 1))
    leading = draw(st.sampled_from([(4,), (4, 2)]))
    y, h = normal(random, *leading, antennas), normal(random, *leading, antennas, users)
    root = normal(random, *leading, antennas, antennas)
    h[0, ..., 0] = 0
    y[1] = 0
    return y, h, 0.2 * root @ root.conj().mT + 0.3 * np.eye(antennas)


ep_options = st.fixed_dictionaries(
    {"l": st.sampled_from([1, 2, 3, 10]), "beta": st.sampled_from([0.0, 0.5, 0.9, 1.0])}
)


@given(inputs=vectors(3), bits=st.sampled_from([2, 4, 6]), options=ep_options)
def test_the_ep_detector(inputs, bits, options):
    theirs = phy.mimo.EPDetector("bit", bits, **options, **DOUBLE)
    without_listed_differences(theirs, bits)
    ours = mimo.EPDetector("bit", bits, **options, **DOUBLE)(*inputs)
    close(ours[1:], theirs(*inputs)[1:], 1e-4, 1e-4)
    # Of an unheard user, a QAM's labels leave each bit even.
    assert ours.isfinite().all() and ours[0, ..., 0, :].abs().max() < 1e-9
    decided = mimo.EPDetector("bit", bits, True, **options, **DOUBLE)(*inputs)
    assert torch.equal(decided, phy.utils.hard_decisions(ours))


@settings(max_examples=15)
@given(inputs=vectors(2), bits=st.sampled_from([2, 4]), is_real=st.booleans())
def test_the_k_best_detector_with_all_paths(inputs, bits, is_real):
    users = inputs[1].shape[-1]
    arguments = "bit", users, 2 ** (bits * users), "qam", bits
    ours = mimo.KBestDetector(*arguments, use_real_rep=is_real, **DOUBLE)(*inputs)
    exact = phy.mimo.MaximumLikelihoodDetector("bit", "app", users, "qam", bits, **DOUBLE)
    close(ours, exact(*inputs), 1e-5)
    # A sum over half of the vectors is above their largest term by at most their number.
    max_log = phy.mimo.KBestDetector(*arguments, **DOUBLE)(*inputs)
    close(ours[1:].clamp(-20, 20), max_log[1:], (bits * users - 1) * np.log(2) + 1e-6)


@st.composite
def grids(draw, patterns):
    senders, streams = draw(st.sampled_from([(1, 1), (2, 1), (1, 2)]))
    guards = draw(st.sampled_from([(0, 0), (1, 2)]))
    pattern = draw(st.sampled_from(patterns))
    if pattern == "staggered":  # each stream has its pilots in another symbol
        mask = np.eye(senders * streams, 4).reshape(senders, streams, 4, 1).repeat(8, -1)
        pattern = phy.ofdm.PilotPattern(mask, np.ones((senders, streams, 8), complex), **DOUBLE)
    return phy.ofdm.ResourceGrid(
        *(4, 8 + sum(guards) + any(guards), 30e3, senders, streams),
        num_guard_carriers=guards,
        dc_null=any(guards),
        pilot_pattern=pattern,
        pilot_ofdm_symbol_indices=draw(st.sampled_from([[1], [0, 3]])),
        **DOUBLE,
    )


@given(
    random=seeds,
    grid=grids([None, "empty", "kronecker", "staggered"]),
    batch=st.integers(1, 3),
    noise_axes=st.sampled_from([None, 0, 1, 3]),
    options=ep_options,
)
def test_the_grid_detectors(random, grid, batch, noise_axes, options):
    streams = phy.mimo.StreamManagement(np.ones((1, grid.num_tx)), grid.num_streams_per_tx)
    users = streams.num_streams_per_rx
    y = normal(random, batch, 1, 2, 4, grid.fft_size)
    y[..., 2, :4] = 0
    h = normal(random, batch, 1, 2, grid.num_tx, grid.num_streams_per_tx, 4, 8)
    no = 0.0 if noise_axes is None else 0.1 + random.random(y.shape[:noise_axes])
    inputs = y, h, 0.1 + random.random(h.shape), np.asarray(no)
    theirs = phy.ofdm.EPDetector("bit", grid, streams, 4, **options, **DOUBLE)
    without_listed_differences(theirs._detector, 4)
    ours = ofdm.EPDetector("bit", grid, streams, 4, **options, **DOUBLE)
    close(ours(*inputs), theirs(*inputs), 1e-4, 1e-4)
    exact = phy.ofdm.MaximumLikelihoodDetector("bit", "app", grid, streams, "qam", 2, **DOUBLE)
    search = ofdm.KBestDetector("bit", users, 16, grid, streams, "qam", 2, **DOUBLE)
    close(search(*inputs), exact(*inputs), 1e-5)


@pytest.mark.parametrize("kind", [ofdm.EPDetector, ofdm.KBestDetector])
def test_a_grid_without_any_noise_is_detected(kind):
    grid = phy.ofdm.ResourceGrid(4, 8, 30e3, 2)
    streams = phy.mimo.StreamManagement(np.ones((1, 2)), 1)
    bits = torch.randint(2, (3, 2, 1, 128)).float()
    sent = phy.ofdm.ResourceGridMapper(grid)(phy.mapping.Mapper("qam", 4)(bits))
    h = torch.randn(3, 1, 4, 2, 1, 4, 8, dtype=torch.complex64)
    own = (grid, streams) if kind is ofdm.EPDetector else (2, 8, grid, streams, "qam")
    detector = kind("bit", *own, 4, hard_out=True)
    assert torch.equal(detector((h * sent[:, None, None]).sum((3, 4)), h, 0, 0), bits)


@settings(max_examples=12)
@given(
    random=seeds,
    grid=grids(["kronecker"]),
    no=st.sampled_from([0.0, 0.03, 0.5]),
    order=st.sampled_from(["t-f", "f-t"]),
)
def test_the_estimator_is_about_as_good_as_sionnas_on_its_own_model(random, grid, no, order):
    time, frequency = (0.9 ** abs(np.subtract.outer(*[np.arange(n)] * 2)) + 0j for n in (4, 8))
    white = normal(random, 64, 1, 2, grid.num_tx, grid.num_streams_per_tx, 4, 8)
    h = np.linalg.cholesky(time) @ white @ np.linalg.cholesky(frequency).T
    h[0] = 0
    used = np.asarray(grid.effective_subcarrier_ind)
    data = torch.zeros(1, *h.shape[3:5], int(grid.num_data_symbols), dtype=torch.complex128)
    sent = phy.ofdm.ResourceGridMapper(grid, **DOUBLE)(data).numpy()
    y = no**0.5 * normal(random, 64, 1, 2, 4, grid.fft_size)
    y[..., used] += (h * sent[..., used]).sum((3, 4))
    errors = []
    for kind in ofdm.LMMSEChannelEstimator, phy.ofdm.LMMSEChannelEstimator:
        covariances = torch.tensor(time), torch.tensor(frequency)
        estimate, variance = kind(grid, *covariances, order=order, **DOUBLE)(y, no)
        assert estimate.shape == variance.shape == h.shape and variance.min() >= 0
        errors.append(np.mean(abs(estimate.numpy() - h) ** 2))
    assert errors[0] < 1.3 * errors[1]


def test_an_array_gets_single_precision_and_a_tensor_keeps_its_own():
    decoder = fec.LDPC5GDecoder(phy.fec.ldpc.LDPC5GEncoder(40, 80))
    llr = torch.randn(2, 80).double()
    assert decoder(llr.numpy()).dtype == torch.float32 and decoder(llr).dtype == torch.float64
