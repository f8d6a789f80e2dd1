"""Run by test_cuda.py, in a process of its own when the interpreter must be on."""

import sys

import torch

import unfolded_vfem as vfem
from unfolded_vfem.kernels.trellis import op as trellis

CASES = [
    (vfem.ConvCode(["111", "101"]), torch.float64, 2.0, True),
    (vfem.ConvCode(["1011", "1101", "1111"], "none", "1011"), torch.float64, 200.0, False),
    (
        vfem.ConvCode(["111", "101"], "tail-biting", puncture=[[1, 1], [0, 1]]),
        torch.float32,
        2.0,
        True,
    ),
]


def compare(device):
    torch.manual_seed(0)
    for code, dtype, scale, has_prior in CASES:
        for algorithm in ("exact", "max-log"):
            sizes = [code.coded_length(3), *[3] * has_prior]
            inputs = [
                (scale * torch.randn(1 + (code is CASES[0][0]), n, dtype=dtype))
                .to(device)
                .requires_grad_()
                for n in sizes
            ]
            ours, theirs = (vfem.BCJR(code, algorithm, b)(*inputs) for b in ("triton", "tensor"))
            weights = [torch.randn_like(x) for x in theirs]
            results = [(*out, *torch.autograd.grad(out, inputs, weights)) for out in (ours, theirs)]
            tolerance = 1e-9 if dtype == torch.float64 else 1e-4
            torch.testing.assert_close(*results, atol=tolerance, rtol=0)
    llr = torch.tensor(
        [torch.inf, 1, -2, 3, torch.inf, torch.inf, 1, 1], device=device
    ).requires_grad_()
    ours, theirs = (vfem.BCJR(CASES[0][0], backend=b)(llr) for b in ("triton", "tensor"))
    torch.testing.assert_close(ours, theirs)
    assert torch.autograd.grad(ours.extrinsic.sum(), llr)[0].isfinite().all()
    frames = torch.ones(2, 4, 2, device=device)
    frames[1, 2, 0], table = torch.nan, vfem.BCJR(CASES[0][0]).table.to(device)
    for output in trellis.trellis_op(frames, frames[:, :0, 0], table, 2, 2, False, "triton"):
        assert output[0].isfinite().all() and output[1].isnan().all()
    assert trellis.triton_works(torch.device(device))


if __name__ == "__main__":
    compare(sys.argv[1])
