"""Each stage against a closed form, a table or a radio written out in time."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import close
from scipy import integrate, special

import unfolded_vfem as vfem
from unfolded_vfem.link.stages.converter import best_step


def gaussian_slots(*shape):
    return torch.randn(*shape, dtype=torch.complex128)


def power(values, axes=None):
    return values.abs().square().mean(axes)


def over_rayleigh(function):
    """The mean of function(envelope) for a circular Gaussian of unit power."""
    return integrate.quad(lambda r: function(r) * 2 * r * np.exp(-r * r), 0, 8, complex_func=True)[
        0
    ]


@pytest.mark.parametrize(
    ("backoff_db", "smoothness", "phase_deg"), [(4, 3, 0), (0, 1, 0), (6, 2, 30)]
)
def test_rapp_has_bussgangs_gain_and_distortion(backoff_db, smoothness, phase_deg):
    def gain(envelope):
        load = envelope**2 / 10 ** (backoff_db / 10)
        turn = np.exp(1j * np.radians(phase_deg) * load / (1 + load))
        return turn / (1 + load**smoothness) ** (0.5 / smoothness)

    linear = over_rayleigh(lambda r: r * r * gain(r))
    # The distortion is a sum of orders 2 k + 1, whose powers are Laguerre coefficients. Of each,
    # the band keeps the chance that a sum of 2 k + 1 uniform frequencies falls into it.
    whole = over_rayleigh(lambda r: abs(r * gain(r)) ** 2).real - abs(linear) ** 2
    in_band, box = 0, np.ones(401) / 401
    spectrum = box
    for order in range(1, 13):
        spectrum = np.convolve(np.convolve(spectrum, box), box)
        weight = over_rayleigh(
            lambda r, k=order: r * r * gain(r) * special.eval_genlaguerre(k, 1, r * r)
        )
        in_band += abs(weight) ** 2 / (order + 1) * spectrum[401 * order - order :][:401].sum()
    sent = gaussian_slots(40, 1, 14, 600)
    for oversampling, distortion in (4, in_band), (1, whole):
        options = {"phase_deg": phase_deg, "oversampling": oversampling}
        amplified = vfem.Amplifier.rapp(backoff_db, smoothness, **options)(sent)
        close((amplified * sent.conj()).mean() / power(sent), linear, 3e-3)
        assert power(amplified - linear * sent).item() == pytest.approx(distortion, rel=0.03)


@given(st.integers(0, 10**6), st.integers(1, 9), st.integers(-3, 2), st.integers(1, 4))
def test_a_memory_polynomial_equals_its_sum_written_out(seed, width, first_lag, oversampling):
    random = np.random.default_rng(seed)
    coefficients, sent = (
        random.normal(size=(*x, 2)).view(complex)[..., 0] for x in [(3, 4), (width,)]
    )
    size, level = oversampling * width, 10 ** (3 / 20)
    tones = np.exp(2j * np.pi * np.outer(np.arange(size), np.arange(width) - width // 2) / size)
    x = tones @ sent / width**0.5 / level
    y = [
        sum(
            c * x[(n - first_lag - lag) % size] * abs(x[(n - first_lag - lag) % size]) ** p
            for (lag, p), c in np.ndenumerate(coefficients)
        )
        for n in range(size)
    ]
    stage = vfem.Amplifier.polynomial(
        coefficients, first_lag, backoff_db=3, oversampling=oversampling
    )
    found = stage(torch.tensor(sent).view(1, 1, 1, -1))
    close(found.flatten(), level * tones.conj().T @ y * width**0.5 / size, 1e-9)


def test_an_amplifier_serves_its_ports_alone_and_any_input_gives_finite_gradients():
    sent = torch.randn(2, 2, 3, 8, dtype=torch.complex64)
    sent[:, :, 0], sent[:, :, 1] = 0, 1e4 * sent[:, :, 1]
    state = torch.get_rng_state()
    amplified = vfem.Amplifier.rapp(0, 100, ports=[1])(sent.requires_grad_())
    assert torch.equal(state, torch.get_rng_state())
    assert torch.equal(amplified[:, 0], sent[:, 0]) and power(amplified[:, 1], -1).max() <= 1.001
    assert torch.autograd.grad(power(amplified), sent)[0].isfinite().all()


@pytest.mark.parametrize("shape", [(8, 2, 14, 1200), (8, 2, 30000)], ids=["slots", "real samples"])
@pytest.mark.parametrize(
    ("bits", "error"), [(1, 0.3634), (2, 0.1188), (3, 0.0374), (4, 0.01154), (5, 0.00349)]
)
def test_the_converter_has_the_errors_of_maxs_table(bits, error, shape):
    signal = gaussian_slots(*shape) if len(shape) == 4 else gaussian_slots(*shape).real
    signal[:, 1] *= 100  # each antenna has its own gain control
    converted = vfem.Converter(bits)(signal)
    axes = (0, *range(2, len(shape)))
    close(power(converted - signal, axes) / power(signal, axes), [error, error], 0, 0.04)


@pytest.mark.parametrize("bits", range(1, 13))
def test_the_converter_has_its_levels_in_time_and_no_better_step(bits):
    samples = torch.fft.ifft(vfem.Converter(bits)(gaussian_slots(1, 1, 14, 64)))
    levels = torch.view_as_real(samples).flatten().round(decimals=9).unique()
    assert min(2**bits, 12) <= len(levels) <= 2**bits
    x = np.linspace(0, 9, 1_000_001)

    def error(step):
        rounded = step * (np.minimum(np.floor(x / step), 2 ** (bits - 1) - 1) + 0.5)
        return ((rounded - x) ** 2 * np.exp(-x * x / 2)).sum()

    step = best_step(bits)
    assert error(step) < min(error(0.98 * step), error(1.02 * step))


def test_the_converters_gradient_passes_what_is_not_clipped():
    signal = torch.tensor([[[0.1, -0.4, 9.0, *[0.2] * 20]]], requires_grad=True)
    gradient = torch.autograd.grad(vfem.Converter(2)(signal).sum(), signal)[0]
    close(gradient[0, 0, :4], [1, 1, 0, 1], 0)
    assert vfem.Converter(2)(0 * signal).abs().max() < 1e-15


@given(st.floats(-3, 3), st.floats(1, 20), st.sampled_from([11, 12]), st.integers(1, 4))
def test_iq_imbalance_has_the_textbooks_image_rejection(gain_db, phase_deg, width, place):
    tone = torch.zeros(1, 1, 1, width, dtype=torch.complex128)
    tone[..., width // 2 + place] = 0.6 + 0.8j
    found = vfem.IQImbalance(gain_db, phase_deg)(tone).flatten().abs().square()
    gain, cosine = 10 ** (gain_db / 20), np.cos(np.radians(phase_deg))
    rejection = (1 + 2 * gain * cosine + gain**2) / (1 - 2 * gain * cosine + gain**2)
    wanted, image = found[width // 2 + place], found[width // 2 - place]
    close(wanted / image, rejection, 0, 1e-8)
    close(torch.stack([wanted + image, found.sum()]), [(1 + gain**2) / 2] * 2, 1e-9)
