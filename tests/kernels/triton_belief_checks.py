"""Run by test_cuda.py, in a process of its own when the interpreter must be on."""

import itertools
import sys

import torch

import unfolded_vfem as vfem
from unfolded_vfem.coding.ldpc.matrix import BlockMatrix
from unfolded_vfem.kernels.belief import cuda as kernels
from unfolded_vfem.kernels.belief import cuda_gradient as gradient_kernels
from unfolded_vfem.kernels.belief import op as belief

# Two rows that share no column, which the layered decoder updates at once, and one of degree one.
ROWS = ((0, 37 + 3, 111 + 20), (74 + 36, 148, 185), (1, 74 + 9, 111 + 2, 148 + 30), (185 + 5,))
HAMMING = [[1, 1, 0, 1, 1, 0, 0], [1, 0, 1, 1, 0, 1, 0], [0, 1, 1, 1, 0, 0, 1]]


def both(code, device, *arguments, **options):
    decoders = [
        vfem.BeliefPropagation(code, *arguments, backend=backend, **options).to(device)
        for backend in ("triton", "tensor")
    ]
    if options.get("weights"):
        decoders[0].message_weights.data.uniform_(0.5, 1.2)
        decoders[1].load_state_dict(decoders[0].state_dict())
    return decoders


def agree(decoders, llr, tolerance):
    """On the LLRs, the messages and the status, in two passes."""
    memory = decoders[0].empty_memory(llr)
    for _ in range(2):
        ours, theirs = (decoder.report(llr, memory=memory) for decoder in decoders)
        torch.testing.assert_close(ours, theirs, atol=tolerance, rtol=0, equal_nan=True)
        memory = theirs.memory
    return theirs


def gradients_agree(code, device, llr, **options):
    """Of the op itself, for all four inputs, with earlier messages and with frames in two parts."""
    decoder = vfem.BeliefPropagation(code, 2, **options)
    settings = decoder.kernel_options(keeps_messages=True, reports=True)
    count = decoder.edges.shape[1] * settings.lifting
    gradient_kernels._MOST_TAPED = 2 * 2 * count * max(1, len(llr) - 1)
    memory = torch.randn(len(llr), count) * (llr[:, :1] != 0)
    knobs = torch.tensor([0.9, 0.2, 0.3] if len(llr) == 1 else [1, 0, 0])
    weights = torch.rand(2, count if len(llr) == 1 else 1) + 0.5
    leaves = [x.to(device, torch.float64).requires_grad_() for x in (llr, memory, knobs, weights)]
    inputs = *leaves, decoder.edges.to(device), *settings
    ours, theirs = belief.triton_op(*inputs)[:2], belief.tensor.decode(*inputs)[:2]
    given = [torch.randn_like(x) for x in ours]
    found = [torch.autograd.grad(out, leaves, given) for out in (ours, theirs)]
    torch.testing.assert_close(*found, atol=1e-8, rtol=1e-8)


def compare(device):
    torch.manual_seed(0)
    kernels._WIDEST = 32  # so that a row of 37 checks takes two turns
    lifted = vfem.LDPCCode(BlockMatrix(37, 6, ROWS))
    plain = vfem.LDPCCode(HAMMING)
    for rule, schedule in itertools.product(["sum-product", "min-sum"], ["layered", "flooding"]):
        llr = torch.randn(1, lifted.coded_bits, dtype=torch.float64) + 1
        tuned = {"scale": 0.9, "offset": 0.2, "damping": 0.3, "weights": "edge"}
        agree(both(lifted, device, 2, rule, schedule, **tuned), 2 * llr.to(device), 1e-9)
        words = [[3, 2, 1, 2, 3, -0.5, 2], [1, 1, 1, 1, -1.2, -1.5, 1.1], [0] * 7]
        llr = torch.tensor([*words, [torch.inf, -80, 200, 90, -torch.inf, 1, 70]], device=device)
        decoders = both(plain, device, 3, rule, schedule, early_stop=True, weights="iteration")
        agree(decoders, llr, 2e-3)
        found = decoders[0].report(llr)
        assert len(set(found.iterations.tolist())) > 1 and not found.info[2].any()
    with_ties = torch.tensor([*words[:2], [0, 2, -2, 2, 1, 0.5, 3], [90, -80, 200, 90, 1, 1, 70]])
    for rule, schedule in itertools.product(["sum-product", "min-sum"], ["layered", "flooding"]):
        options = {"rule": rule, "schedule": schedule}
        gradients_agree(lifted, device, 2 * torch.randn(1, lifted.nodes) + 2, **options)
        gradients_agree(plain, device, with_ties, early_stop=True, **options)
    code = vfem.LDPCCode.nr(24, 60)
    decoders = both(code, device, 1)
    llr = torch.randn(1, 60, dtype=torch.float64, device=device, requires_grad=True)
    outputs = [decoder(llr) for decoder in decoders]
    results = [(out, torch.autograd.grad(out.extrinsic.square().sum(), llr)) for out in outputs]
    torch.testing.assert_close(*results, atol=1e-9, rtol=0)
    assert decoders[0](llr[:0]).info.shape == (0, 24)
    assert belief.triton_works(torch.device(device))


if __name__ == "__main__":
    compare(sys.argv[1])
