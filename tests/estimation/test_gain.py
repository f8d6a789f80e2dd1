import cmath
import warnings

import pytest
import torch
from reference import BITS, close

import unfolded_vfem as vfem


def decode(received, modulation, code, **known):
    estimate = known.pop("estimate", "none")
    receiver = vfem.TurboReceiver(
        vfem.GaussianSISO(modulation), vfem.BCJR(code), 3, estimate=estimate
    )
    return receiver(vfem.Observation(received, torch.ones(1, 1), **known), free_energy=False)


@pytest.mark.parametrize(
    ("modulation", "noise_var"), [("bpsk", 0.65), ("qpsk", 0.65), ("16qam", 0.2)]
)
def test_any_scale_decodes_within_a_fifth_of_a_decibel(modulation, noise_var):
    code, bits = vfem.ConvCode.named("802.11-1/2"), torch.randint(2, (60, 1, 1000))
    clean = vfem.modulate(code.encode(bits), modulation)
    noise = noise_var**0.5 * torch.randn_like(clean)
    worse = decode(clean + noise * 10**0.01, modulation, code, noise_var=noise_var * 10**0.02)
    allowed = ((worse.info[-1] < 0) != bits).sum()
    assert allowed > 100 and clean.shape[-1] * BITS[modulation] == 2012
    for scale in 1e-6, 1e6:
        out = decode(scale * (clean + noise), modulation, code, estimate="gain")
        assert ((out.info[-1] < 0) != bits).sum() < allowed
        close(out.amplitudes[-1].mean() / scale, 1, 0.01)
        close(out.noise_var[-1].mean() / scale**2 / noise_var, 1, 0.02)


@pytest.mark.parametrize("modulation", ["bpsk", "qpsk", "8psk", "16qam"])
def test_the_code_finds_the_phase(modulation):
    code, bits = vfem.ConvCode.from_octal(["23", "35"]), torch.randint(2, (12, 1, 302))
    turns = torch.tensor([cmath.exp(0.55j * frame) for frame in range(12)]).view(-1, 1, 1)
    received = vfem.modulate(code.encode(bits), modulation) * turns
    with warnings.catch_warnings(action="error"):
        out = decode(
            30 * received + 5 * torch.randn_like(received), modulation, code, estimate="gain+phase"
        )
    close(out.info[-1] < 0, bits.bool())
    close(out.channel[-1], turns, 0.05)


def test_a_code_that_is_blind_to_inversion_says_so():
    code, bits = vfem.ConvCode.named("ccsds", "stream"), torch.randint(2, (2, 1, 200))
    received = -vfem.modulate(code.encode(bits)) + 0.3 * torch.randn(2, 1, 400)
    with pytest.warns(UserWarning, match="cannot tell the constellation's rotations apart"):
        out = decode(received, "bpsk", code, estimate="gain+phase")
    close(out.info[-1] > 0, bits.bool())
