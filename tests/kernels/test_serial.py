"""The sequential schedule's cavities against fresh solves."""

import pytest
import torch
from kernel_inputs import SHAPES, gaussian_inputs, randn
from reference import close

from unfolded_vfem.kernels.elementwise import op as elementwise
from unfolded_vfem.kernels.gaussian import op as gaussian
from unfolded_vfem.kernels.normal.tensor import normal_equations
from unfolded_vfem.kernels.serial.op import serial_cavities


@pytest.mark.parametrize("backend", ["tensor", "cpu"])
@pytest.mark.parametrize("shape", SHAPES)
def test_serial_cavities_equal_fresh_solves(backend, shape):
    gram, matched, mean, variance = gaussian_inputs(*shape, False)
    variance[..., ::2] = 0  # symbols that were certain may become uncertain
    options = {"parts": 2 - shape[2] % 2, "widest": 6, "backend": backend, "learning": False}
    serial = serial_cavities(gram, matched, mean.clone(), variance.clone(), **options)
    for dim in range(0, shape[2], options["parts"]):
        own = slice(dim, dim + options["parts"])
        for got, want in zip(
            serial.cavity(), gaussian.cavity_tensor(gram, matched, mean, variance)
        ):
            close(got, want[:, own], 1e-8, 1e-8)
        mean[:, own], variance[:, own] = (
            f(torch.randn_like(mean[:, own])) for f in (torch.neg, torch.relu)
        )
        serial.update(mean[:, own], variance[:, own])


@pytest.mark.parametrize("parts", [1, 2])
def test_serial_float32_stays_accurate_from_low_to_high_snr(parts):
    """Correlated users. The weak frames are solved in float32, and the strong in float64."""
    channel = (randn(24, 12, 14, 1) + 2 * randn(24, 12, 1, 1)) / 60**0.5
    channel *= torch.logspace(-0.5, 3, 24).view(-1, 1, 1, 1)
    sent = randn(24, 14, 20).sign()
    gram, matched = normal_equations(channel, channel[..., 0] @ sent + randn(24, 12, 20))
    priors = [elementwise.soft_bits((3 * sent + 4 * torch.randn_like(sent)).float()) for _ in "ab"]
    options = {"parts": parts, "widest": 1, "backend": "cpu", "learning": False}
    serial = serial_cavities(gram, matched, *priors[0], **options)
    assert 3 < serial.store.is_mild.sum() < 21
    for dim in range(0, 14, parts):
        own = slice(dim, dim + parts)
        for got, want in zip(serial.cavity(), gaussian.cavity_tensor(gram, matched, *priors[0])):
            close(got, want[:, own], 2e-4, 1e-5)
        for old, new in zip(*priors):
            old[:, own] = new[:, own]
        serial.update(*(new[:, own] for new in priors[1]))
