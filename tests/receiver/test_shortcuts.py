"""What the receiver does more quickly without gradients must equal the plain way."""

import pytest
import torch
from reference import close, random_problem, single
from torch.utils.flop_counter import FlopCounterMode

import unfolded_vfem as vfem
from unfolded_vfem.receiver import output

CODE = vfem.ConvCode(["10011", "11101"])


@pytest.mark.parametrize("algorithm", ["exact", "max-log"])
@pytest.mark.parametrize(("info_bits", "orders"), [(3, ()), (21, (3,)), (700, (7, 3))])
def test_interleaving_in_the_kernel_changes_no_bit(info_bits, orders, algorithm):
    """The longest frame has several segments, and the sizes reach every arithmetic."""
    decoder, length = vfem.BCJR(CODE, algorithm), CODE.coded_length(info_bits)
    interleaver = vfem.Interleaver(torch.rand(*orders, length).argsort())
    llr = torch.randn(7, 3, length) * torch.logspace(0, 3, 7).view(-1, 1, 1)
    want = decoder(interleaver.inverse(llr))
    got = decoder.run_interleaved(llr, interleaver.permutation)
    close(got.info, want.info, 0)
    close(got.extrinsic, interleaver(want.extrinsic), 0)
    llr[3, 1, 2] = torch.nan
    with pytest.raises(ValueError, match="NaN"):
        decoder.run_interleaved(llr, interleaver.permutation)


def test_a_decoders_hooks_are_not_bypassed():
    decoder, calls = vfem.BCJR(CODE), []
    decoder.register_forward_hook(lambda *_: calls.append(1))
    receiver = vfem.TurboReceiver(vfem.GaussianSISO(), decoder, 2)
    receiver(random_problem(times=20)[0], vfem.Interleaver.random(20, 3))
    assert len(calls) == 2


@pytest.mark.filterwarnings("ignore")
def test_tracing_records_every_step():
    seen, other = (single(random_problem(times=20, amplitude_error=0.2)[0]) for _ in range(2))
    options = {"estimate": "noise+amplitude", "interleaver": vfem.Interleaver.random(20, 3)}
    receiver = vfem.TurboReceiver(vfem.GaussianSISO(), vfem.BCJR(CODE), 2, "sequential", **options)

    def run(received):
        return receiver(seen.replace(received=received)).info

    close(torch.jit.trace(run, seen.received)(other.received), run(other.received), 1e-3)
    with FlopCounterMode(display=False) as counter:  # such a mode must see the products too
        vfem.GaussianSISO()(seen, free_energy=False)
    assert counter.get_total_flops() > 2 * seen.received.numel() * 3


def test_large_channels_are_stacked_like_small_ones(monkeypatch):
    seen = random_problem(times=12, modulation="qpsk", kind="varying", channel_error=0.1)[0]
    receiver = vfem.TurboReceiver(vfem.EP("qpsk"), vfem.BCJR(CODE), 3, estimate="channel")
    want = receiver(seen)
    monkeypatch.setattr(output, "_LARGE", 0)
    for got, same in zip(receiver(seen), want):
        close(got, same, 0)


def test_a_gradient_reaches_channels_that_are_stacked_after_a_fixed_one(monkeypatch):
    monkeypatch.setattr(output, "_LARGE", 0)
    fixed, learned = torch.randn(2, 3), torch.randn(2, 3, requires_grad=True)
    rows = [output.ReceiverOutput(*[fixed] * 4, channel, None) for channel in (fixed, learned**2)]
    close(torch.autograd.grad(output.stacked(rows, 2).channel.sum(), learned)[0], 2 * learned)
