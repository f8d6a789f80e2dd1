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

    def weighted(r):
        return function(r) * 2 * r * np.exp(-r * r)

    return integrate.quad(weighted, 0, 8, complex_func=True)[0]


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


def test_the_converter_takes_a_conjugated_view():
    signal = gaussian_slots(2, 1, 24)
    close(vfem.Converter(3)(signal.conj()), vfem.Converter(3)(signal).conj().resolve_conj())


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


@pytest.mark.parametrize("subcarrier", [None, 3, 7.3, 8.5])
def test_a_tone_equals_a_sinusoid_through_the_fft(subcarrier):
    found = vfem.Tone(6, subcarrier=subcarrier)(torch.zeros(1, 1, 3, 12, dtype=torch.complex128))
    window = (np.arange(1 << 14) + 0.5) / (1 << 14)
    analysis = np.exp(-2j * np.pi * np.outer(window, np.arange(12) - 6)) / len(window)
    times = 15 / 14 * np.arange(3)[:, None] + window
    wanted = 10**0.3 * np.exp(2j * np.pi * ((subcarrier or 6) - 6) * times) @ analysis
    phase = (found.numpy() * wanted.conj()).sum()
    close(found[0, 0], wanted * phase / abs(phase), 1e-5)


def test_impulses_are_bernoulli_gaussian_in_time():
    found = vfem.Impulses(10, 0.02)(torch.zeros(100, 2, 14, 300, dtype=torch.complex128))
    samples = torch.fft.ifft(found, norm="ortho")
    is_hit = samples.abs() > 1e-6
    assert torch.equal(is_hit[:, 0], is_hit[:, 1])
    close(is_hit.double().mean(), 0.02, 0, 0.05)
    close(power(samples[is_hit]), 10, 0, 0.04)
    close(samples[is_hit].abs().pow(4).mean(), 2 * 10**2, 0, 0.1)


@pytest.mark.parametrize(("modulation", "kurtosis"), [(None, 1.32), ("qpsk", 1), ("gaussian", 2)])
def test_an_interferer_has_its_power_its_places_and_its_symbols(modulation, kurtosis):
    places = {"prbs": [0, 2], "symbols": range(4, 9)}
    stage = vfem.Interferer(
        3, modulation=modulation, **places, profile="A", delay_spread=0, doppler=0
    )
    found = stage(torch.zeros(1000, 8, 14, 30, dtype=torch.complex64))
    is_covered = torch.zeros(14, 30, dtype=torch.bool)
    is_covered[4:9, :12] = is_covered[4:9, 24:] = True
    assert torch.equal(found.abs().amax((0, 1)) > 0, is_covered)
    covered = found[..., is_covered]
    close(power(covered), 10**0.3, 0, 0.05)
    close((covered.abs().pow(4).mean(-1) / power(covered, -1) ** 2).mean(), kurtosis, 0.05)
    strongest, second = torch.linalg.svdvals(covered[0])[:2]
    assert second < 1e-5 * strongest  # one sender, on a flat channel


def test_an_interferer_fades_as_jakes_says():
    stage = vfem.Interferer(modulation="bpsk", doppler=2000)
    found = stage(torch.zeros(4000, 4, 14, 1, dtype=torch.complex64)).square()  # without the signs
    lags = np.arange(14) * 15 / 14 / 30e3
    close(
        (found * found[:, :, :1].conj()).mean((0, 1, 3)),
        2 * special.j0(2 * np.pi * 2000 * lags) ** 2,
        0.2,
    )


@pytest.mark.parametrize(
    "build",
    [
        lambda x: vfem.Amplifier.rapp(x, 2 * x, phase_deg=9 * x),
        lambda x: vfem.Amplifier.polynomial(
            x * torch.tensor([[1, 0.1j, -0.1], [0.2, 0, 0]]).cdouble()
        ),
        lambda x: vfem.IQImbalance(x, 3 * x),
        lambda x: vfem.Antennas([x, 0], phases_deg=x),
        lambda x: vfem.Tone(x, subcarrier=x),
        lambda x: vfem.Interferer(x),
        lambda x: vfem.Impulses(x, 0.5),
    ],
)
def test_gradients_reach_the_signal_and_the_values(build):
    def run(signal, value):
        torch.manual_seed(1)
        return build(value)(signal)

    value = torch.tensor(1.3, dtype=torch.float64, requires_grad=True)
    inputs = gaussian_slots(2, 2, 2, 5).requires_grad_(), value
    assert torch.autograd.gradcheck(run, inputs, fast_mode=True)
    assert torch.autograd.grad(power(run(*inputs)) + run(*inputs).real.sum(), value)[0] != 0
