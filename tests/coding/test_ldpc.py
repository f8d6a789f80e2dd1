import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import bit_llrs, close, patterns
from scipy import sparse
from scipy.special import logsumexp

import unfolded_vfem as vfem
from unfolded_vfem.coding.ldpc import nr
from unfolded_vfem.coding.ldpc.matrix import BlockMatrix
from unfolded_vfem.kernels.belief import op, tensor
from unfolded_vfem.kernels.parity.tensor import run_tensor

TREE = np.array([[1, 1, 0, 0, 0, 1, 0, 0], [0, 1, 1, 1, 0, 0, 1, 0], [0, 0, 0, 1, 1, 0, 0, 1]])
RULES = list(itertools.product(["sum-product", "min-sum"], ["layered", "flooding"]))
every_rule = pytest.mark.parametrize(("rule", "schedule"), RULES)


@pytest.fixture(scope="module")
def peer():
    return pytest.importorskip("sionna.phy.fec.ldpc")


def noisy(code, frames, mean, dtype=torch.float64):
    bits = torch.randint(2, (frames, code.info_bits))
    signs = 1 - 2 * code.encode(bits).to(dtype)
    return bits, mean * signs + (2 * mean) ** 0.5 * torch.randn_like(signs)


@given(
    st.integers(1, 7),
    st.integers(2, 9),
    st.integers(0, 2**32),
    st.sampled_from(
        [np.array, sparse.csr_array, torch.tensor, lambda x: torch.tensor(x).to_sparse()]
    ),
)
def test_any_matrix_encodes_onto_its_whole_null_space(checks, bits, seed, form):
    matrix = np.random.default_rng(seed).integers(2, size=(checks, bits))
    matrix[0, -1], matrix[-1] = 1, matrix[0] ^ matrix[checks // 2] | matrix[0] * (checks < 2)
    words = {tuple(word) for word in patterns(bits) if not (matrix @ word % 2).any()}
    if len(words) == 1 or not matrix.any():
        with pytest.raises(ValueError, match="none of the|no check"):
            vfem.LDPCCode(form(matrix))
        return
    code = vfem.LDPCCode(form(matrix))
    messages = torch.tensor(patterns(code.info_bits))
    coded = code.encode(messages)
    assert len(coded) == len(words) and set(map(tuple, coded.tolist())) == words
    close(coded[:, code.info_columns], messages)
    close(
        run_tensor(messages.bool(), code.starts, code.sources, code.outputs, code.levels),
        coded.bool(),
    )


def every_lifting():
    """For each base graph and lifting size, the longest message less three that has it."""
    for graph, longest in (1, 8448), (2, 3840):
        found = {nr.lifting_size(k, graph): k for k in range(12, longest + 1)}
        assert found.keys() == nr.LIFTINGS.keys() and len(found) == 51
        yield from ((graph, max(12, k - 3)) for k in found.values())


@pytest.mark.parametrize(("graph", "info_bits"), list(every_lifting()))
def test_nr_codewords_equal_sionnas(graph, info_bits, peer):
    length, bits = (
        info_bits * (3 if graph == 1 else 5) // 4 * 4,
        torch.randint(2, (2, info_bits)).float(),
    )
    expected = peer.LDPC5GEncoder(info_bits, length, 4, f"bg{graph}")(bits)
    code = vfem.LDPCCode.nr(info_bits, length, 4, base_graph=graph)
    close(code.encode(bits), expected, 0)
    assert len(code.sources) < 3 * sum(map(len, code.blocks.rows)) * code.blocks.lifting  # linear


@pytest.mark.parametrize(
    ("info_bits", "length"), [(100, 300), (700, 900), (3824, 5760), (3840, 5760)]
)
def test_redundancy_versions_and_repetition(info_bits, length, peer):
    bits = torch.randint(2, (2, info_bits)).float()
    encoder = peer.LDPC5GEncoder(info_bits, length, 2)
    for version, expected in enumerate(encoder(bits, rv=[0, 1, 2, 3]).unbind(1)):
        close(
            vfem.LDPCCode.nr(info_bits, length, 2, redundancy_version=version).encode(bits),
            expected,
            0,
        )
    size, graph = encoder.n_cb_comp, 1 + (encoder.n_ldpc == 52 * encoder.z)
    once, twice = (vfem.LDPCCode.nr(info_bits, n * size, base_graph=graph) for n in (1, 2))
    close(twice.encode(bits), once.encode(bits).repeat(1, 2), 0)
    llr = torch.randn(2, 2, size, dtype=torch.float64)
    joint, summed = (
        vfem.BeliefPropagation(twice, 2)(llr.flatten(1)),
        vfem.BeliefPropagation(once, 2)(llr.sum(1)),
    )
    close(joint.info, summed.info)
    close(joint.extrinsic[:, :size], summed.extrinsic + llr[:, 1])


@every_rule
@pytest.mark.parametrize("backend", ["cpu", "tensor"])
@pytest.mark.parametrize("scale", [1, 40])
def test_a_tree_equals_enumeration(rule, schedule, backend, scale):
    code, messages = vfem.LDPCCode(TREE), patterns(5)
    words = code.encode(torch.tensor(messages)).numpy()
    llr, prior = (scale * torch.randn(n, dtype=torch.float64) for n in (8, 5))
    weights = ((1 - 2 * words) @ llr.numpy() + (1 - 2 * messages) @ prior.numpy()) / 2
    out = vfem.BeliefPropagation(code, 4, rule, schedule, backend=backend)(llr, prior)
    reduce = logsumexp if rule == "sum-product" else np.max
    close(out.info, bit_llrs(weights, messages, reduce))
    close(out.extrinsic + llr, bit_llrs(weights, words, reduce))


@pytest.mark.parametrize(
    ("rule", "theirs"), [("sum-product", "boxplus-phi"), ("min-sum", "minsum")]
)
@pytest.mark.parametrize(("info_bits", "length"), [(100, 240), (900, 1200)])
def test_flooding_equals_sionna_llr_by_llr(rule, theirs, info_bits, length, peer):
    code = vfem.LDPCCode.nr(info_bits, length, 4)
    llr, encoder = (
        noisy(code, 3, 2)[1],
        peer.LDPC5GEncoder(info_bits, length, 4, precision="double"),
    )
    out = vfem.BeliefPropagation(code, 5, rule, "flooding")(llr)
    options = {"hard_out": False, "num_iter": 5, "llr_max": 1e3, "precision": "double"}
    for ours, of_info in (out.info, True), (out.extrinsic + llr, False):
        close(
            ours,
            -peer.LDPC5GDecoder(encoder, theirs, return_infobits=of_info, **options)(-llr),
            1e-6,
        )


def op_inputs(lifting, rule, schedule, early_stop=False, frames=3, degree=4, weights=None):
    generator = np.random.default_rng(lifting)
    rows = [sorted(generator.choice(degree + 2, d, replace=False)) for d in (degree, 2, 3, 3)]
    rows = tuple(tuple(int(c * lifting + generator.integers(lifting)) for c in row) for row in rows)
    decoder = vfem.BeliefPropagation(
        vfem.LDPCCode(BlockMatrix(lifting, degree + 2, rows)), 3, rule, schedule
    )
    channel = torch.linspace(0, 7, frames)[:, None] + 2 * torch.randn(
        frames, (degree + 2) * lifting
    )
    memory, knobs = (
        torch.randn(frames, decoder.edges.shape[1] * lifting),
        torch.tensor([0.9, 0.2, 0.3]),
    )
    shape = {None: (0, 1), "iteration": (3, 1), "edge": (3, memory.shape[1])}[weights]
    flags = rule == "min-sum", schedule == "layered", early_stop, True, True
    return (
        *(x.double().requires_grad_() for x in (channel, memory, knobs, 0.5 + torch.rand(shape))),
        decoder.edges,
        decoder.groups,
        lifting,
        3,
        *flags,
    )


@every_rule
@pytest.mark.parametrize(
    ("lifting", "early_stop", "degree", "weighted"),
    [
        (1, True, 30, None),
        (24, True, 4, None),
        (24, False, 4, None),
        (7, False, 4, None),
        (1, False, 5, "iteration"),
        pytest.param(24, True, 4, "edge", marks=pytest.mark.slow),
    ],
)
def test_the_kernel_equals_its_twin(rule, schedule, lifting, early_stop, degree, weighted):
    inputs = op_inputs(lifting, rule, schedule, early_stop, 19, degree, weighted)
    leaves = inputs[: 4 if weighted else 3]
    (*ours, our_status), (*theirs, their_status) = op.belief_op(*inputs), tensor.decode(*inputs)
    assert torch.equal(our_status, their_status)
    weights = [torch.randn_like(x) for x in theirs]
    for got, want in zip(
        *[(*out, *torch.autograd.grad(out, leaves, weights)) for out in (ours, theirs)]
    ):
        close(got, want, 1e-9, 1e-9)


@pytest.mark.parametrize(("rule", "schedule"), RULES[::3])
def test_opcheck_and_gradcheck(rule, schedule):
    inputs = op_inputs(7, rule, schedule, frames=1, weights="edge")
    assert torch.autograd.gradcheck(op.belief_op, inputs, fast_mode=True)
    torch.library.opcheck(op.belief_op, inputs)
    plain = [x.detach() for x in inputs[:5]]
    torch.library.opcheck(
        op.belief_backward_op, (*plain, plain[0].sin(), plain[1].sin(), *inputs[5:])
    )


@pytest.mark.parametrize("rule", ["sum-product", "min-sum"])
@pytest.mark.parametrize("backend", ["cpu", "tensor"])
def test_infinite_and_erased_inputs(rule, backend):
    code = vfem.LDPCCode.nr(50, 128)
    bits, llr = noisy(code, 4, 50, torch.float32)
    llr = (llr * torch.inf).masked_fill(torch.rand(llr.shape) < 0.1, 0).requires_grad_()
    out = vfem.BeliefPropagation(code, 10, rule, backend=backend)(llr)
    close(out.info < 0, bits.bool())
    assert (
        out.extrinsic * (1 - 2 * code.encode(bits)) > 0
    ).all() and out.extrinsic.abs().max() <= 300
    assert torch.autograd.grad(out.info.sum() + out.extrinsic.sum(), llr)[0].isfinite().all()


def test_each_frame_stops_at_its_own_first_codeword():
    code = vfem.LDPCCode(vfem.LDPCCode.nr(50, 128).blocks)
    llr = noisy(code, 20, 2.5, torch.float32)[1]
    runs = [vfem.BeliefPropagation(code, n)(llr) for n in range(1, 9)]
    is_word = [(code.encode(out.info < 0) == (out.extrinsic + llr < 0)).all(1) for out in runs]
    stops = [next((n for n in range(8) if is_word[n][frame]), 7) for frame in range(20)]
    assert len(set(stops)) > 2
    expected = torch.stack([runs[stop].info[frame] for frame, stop in enumerate(stops)])
    close(vfem.BeliefPropagation(code, 8, early_stop=True)(llr).info, expected, 0)


@pytest.mark.parametrize("schedule", ["flooding", "sequential"])
@pytest.mark.parametrize("kind", ["ldpc", "turbo"])
def test_a_receiver_carries_the_messages_and_learns_their_values(kind, schedule):
    def decoder(iterations, **options):
        if kind == "turbo":
            return vfem.TurboDecoder(vfem.TurboCode.lte(40), iterations, **options)
        return vfem.BeliefPropagation(vfem.LDPCCode.nr(40, 132), iterations, **options)

    seen = vfem.Observation(torch.randn(3, 2, 132).double() + 1, torch.eye(2), noise_var=1.0)
    receiver = vfem.TurboReceiver(vfem.GaussianSISO(), decoder(2), 3, schedule, learn="decoder")
    out = receiver(seen)
    close(out.info[-1], decoder(6)(2 * seen.received).info, 1e-8)
    close(receiver(seen).info, out.info, 0)  # nothing stays in the module
    forgetful = vfem.TurboReceiver(vfem.GaussianSISO(), decoder(2, carry=0), 3, schedule)
    close(forgetful(seen).info[-1], out.info[0], 1e-8)
    gradients = torch.autograd.grad(out.info[-1].sin().sum(), list(receiver.parameters()))
    assert len(gradients) == (11 if kind == "ldpc" else 5) and all(g != 0 for g in gradients)


@pytest.mark.parametrize(
    "decoder",
    [
        vfem.LDPC5G(20, 48, 2),
        vfem.BeliefPropagation(vfem.LDPCCode.nr(20, 48), 2, early_stop=True),
        vfem.TurboDecoder(vfem.TurboCode.lte(40, puncture=[[1, 1], [1, 0], [0, 1]]), 1),
    ],
    ids=lambda decoder: type(decoder).__name__,
)
def test_decoders_compile_transform_and_save(decoder, tmp_path):
    torch.compiler.reset()
    receiver = vfem.TurboReceiver(vfem.GaussianSISO(), decoder, 2)
    frames = vfem.build_link(receiver, users=2, dtype="float64").draw(2)
    expected = receiver(*frames[:2]).info
    close(torch.compile(receiver, fullgraph=True, backend="eager")(*frames[:2]).info, expected)
    vfem.save_checkpoint(receiver, tmp_path / "a.safetensors")
    close(vfem.load_checkpoint(tmp_path / "a.safetensors")(*frames[:2]).info, expected, 0)
    llr = torch.randn(decoder.code.coded_bits, dtype=torch.float64)
    close(
        torch.func.jacfwd(decoder)(llr)[0],
        torch.autograd.functional.jacobian(lambda x: decoder(x).info, llr),
    )


@pytest.mark.parametrize(
    ("rule", "schedule"), [("min-sum", "flooding"), ("sum-product", "layered")]
)
def test_the_kernel_of_a_large_job_equals_that_of_a_small_one(rule, schedule):
    decoder = vfem.BeliefPropagation(vfem.LDPCCode.nr(160, 300), 4, rule, schedule, offset=0.1)
    llr, results = 1 + 2 * torch.randn(128, 300), []
    for rows in llr, llr[:2]:
        rows = rows.clone().requires_grad_()
        extrinsic = decoder(rows).extrinsic
        results.append([extrinsic[:2], torch.autograd.grad(extrinsic.sin().sum(), rows)[0][:2]])
    for large, small in zip(*results):
        close(large, small, 1e-5)


@pytest.mark.parametrize("rule", ["sum-product", "min-sum"])
@pytest.mark.parametrize("size", [50, 200, 1e3, 1e6])
def test_one_wrong_bit_is_corrected_however_large_the_llrs(rule, size):
    code = vfem.LDPCCode.nr(200, 400)
    bits = torch.randint(2, (400, 200))
    llr = size * vfem.modulate(code.encode(bits)) * (1 - 2 * torch.eye(400))
    assert torch.equal(vfem.BeliefPropagation(code, rule=rule)(llr).info < 0, bits.bool())


def test_an_infinite_llr_is_never_overturned():
    llr = torch.full((400,), 1e3)
    llr[100] = -torch.inf
    code = vfem.LDPCCode.nr(200, 400)
    assert vfem.BeliefPropagation(code)(llr).info[code.sent_columns[100]] == -300


@pytest.mark.parametrize(("info_bits", "coded_bits"), [(3840, 7680), (300, 400)])
def test_a_crc_that_changes_the_base_graph_is_warned_of(info_bits, coded_bits, recwarn):
    vfem.LDPCCode.nr(info_bits, coded_bits, base_graph=2)
    vfem.LDPCCode.nr(info_bits + 24, coded_bits)
    assert not recwarn
    with pytest.warns(UserWarning, match="the standard uses graph 2"):
        assert vfem.LDPCCode.nr(info_bits, coded_bits).nr_arguments["base_graph"] == 1


@pytest.mark.parametrize("backend", ["cpu", "tensor"])
def test_a_report_gives_the_first_iteration_whose_decisions_are_a_codeword(backend):
    code = vfem.LDPCCode(np.array([np.roll([1, 1, 0, 1, 0, 0, 0] * 2, i) for i in range(4)]))
    checks = code.blocks.checks()
    llr = 2 + 2 * torch.randn(37, code.coded_bits, dtype=torch.float64)

    def is_codeword(iterations):
        decided = llr + vfem.BeliefPropagation(code, iterations)(llr).extrinsic < 0
        return torch.stack([decided[:, check].sum(1) % 2 == 0 for check in checks]).all(0)

    history = torch.stack([is_codeword(n) for n in range(1, 5)])
    stopping = vfem.BeliefPropagation(code, 4, early_stop=True, backend=backend).report(llr)
    assert torch.equal(stopping.checks_hold, history.any(0))
    assert torch.equal(stopping.iterations, (history.long().argmax(0) + 1).where(history.any(0), 4))
    assert len(stopping.iterations.unique()) > 1 and not stopping.checks_hold.all()
    running = vfem.BeliefPropagation(code, 4, backend=backend).report(llr)
    assert torch.equal(running.checks_hold, history[-1]) and (running.iterations == 4).all()


@every_rule
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_offsets_slope_at_zero_is_the_twins_although_bits_are_erased(rule, schedule, dtype):
    code = vfem.LDPCCode.nr(100, 200)  # its first two blocks are never sent
    llr = 1 + 2 * torch.randn(4, 200, dtype=dtype)
    slopes = []
    for backend in "cpu", "tensor":
        offset = torch.zeros((), dtype=dtype, requires_grad=True)
        decoder = vfem.BeliefPropagation(code, 3, rule, schedule, backend=backend)
        decoder(llr, check_offset=offset).info.tanh().mean().backward()
        slopes.append(offset.grad)
    close(*slopes, 1e-4 if dtype == torch.float32 else 1e-9)


@every_rule
def test_a_nan_is_refused_or_else_spoils_its_whole_word(rule, schedule):
    decoder = vfem.BeliefPropagation(vfem.LDPCCode.nr(100, 200), 2, rule, schedule)
    llr = 3 + torch.randn(2, 200)
    clean = decoder(llr)
    llr[0, -1] = torch.nan  # a parity bit's
    with pytest.raises(ValueError, match="llr contains NaN"):
        decoder(llr)
    info, extrinsic, holds = torch.func.vmap(lambda word: decoder.report(word)[:3])(llr)
    assert info[0].isnan().all() and extrinsic[0].isnan().all() and not holds[0]
    close(info[1], clean.info[1], 1e-3)
