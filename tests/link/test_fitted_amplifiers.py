"""Amplifiers from a table of gains: fitted to a measurement, or learnable."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import unfolded_vfem as vfem
from unfolded_vfem.link.stages.amplifier import GainTable

pytestmark = pytest.mark.filterwarnings("error")


def band_limited(count=8000, oversampling=4):
    """Gaussian samples of unit power."""
    spectrum = torch.randn(count, dtype=torch.complex128).numpy()
    samples = np.fft.ifft(spectrum * (np.abs(np.fft.fftfreq(count)) < 0.5 / oversampling))
    return samples / np.sqrt(np.mean(np.abs(samples) ** 2))


def saturated_and_filtered(samples):
    """A model that is no table of gains."""
    bent = np.tanh(np.abs(samples) / 2) * 2 * np.exp(1j * (np.angle(samples) + 0.1 * abs(samples)))
    return bent + 0.2j * np.roll(bent, 1) - 0.1 * np.roll(bent, 3)


def error_db(found, wanted):
    return 10 * np.log10(np.sum(np.abs(found - wanted) ** 2) / np.sum(np.abs(wanted) ** 2))


@given(lags=st.integers(1, 4), knots=st.integers(1, 9), first_lag=st.integers(-3, 3))
def test_a_table_is_its_equation(lags, knots, first_lag):
    gains = torch.randn(lags, knots, dtype=torch.complex128).numpy()
    samples = np.pad(band_limited(50), 8)
    expected = 0
    for lag, curve in enumerate(gains, first_lag):
        late = np.roll(samples, lag)
        expected = expected + late * np.interp(np.abs(late), np.arange(knots) / 4, curve)
    assert np.allclose(GainTable(gains, first_lag).predict(samples), expected)


@pytest.mark.parametrize("delay", [0, 37, -5])
def test_a_fit_predicts_other_samples_in_any_units_and_at_any_delay(delay):
    def measured():
        samples = band_limited()
        return 1e-3 * samples, 40j * np.roll(saturated_and_filtered(samples), delay)

    amplifier = vfem.Amplifier.fit(*measured())
    sent, amplified = measured()
    predicted = amplifier.predict(sent).numpy()
    assert error_db(predicted[50:-50], amplified[50:-50]) < -40
    assert amplifier.error_db(sent, amplified) == pytest.approx(error_db(predicted, amplified))


def test_in_a_link_the_fit_acts_as_the_measured_amplifier_at_unit_power():
    samples = band_limited(20000)
    output = saturated_and_filtered(samples)
    amplifier = vfem.Amplifier.fit(0.3 * samples, 7 * output)
    grid = torch.randn(1, 1, 1, 1200, dtype=torch.complex128)
    spectrum = np.roll(np.pad(grid.numpy().ravel(), (0, 3600)), -600)
    bent = saturated_and_filtered(np.fft.ifft(spectrum, norm="ortho") * 2)
    expected = np.roll(np.fft.fft(bent, norm="ortho"), 600)[:1200] / 2
    expected /= np.sqrt(np.mean(np.abs(output) ** 2))
    assert error_db(amplifier(grid).numpy().ravel(), expected) < -40


def test_files_and_pairs_give_the_fit_of_the_arrays(tmp_path):
    sent = band_limited(2000)
    pair = sent, saturated_and_filtered(sent)
    columns = [np.stack([each.real, each.imag], 1) for each in pair]
    for name, values, parts in zip(("in", "out"), pair, columns):
        np.savetxt(
            tmp_path / f"{name}.csv", parts[:, ::-1], delimiter=",", header="Q,I", comments=""
        )
        np.savetxt(tmp_path / f"{name}.txt", parts)
        np.save(tmp_path / f"{name}.npy", values)
    expected = vfem.Amplifier.fit(*pair).gains
    files = [(tmp_path / f"in.{x}", str(tmp_path / f"out.{x}")) for x in ("csv", "txt", "npy")]
    for given_pair in *files, columns, [torch.from_numpy(each.T) for each in columns]:
        assert torch.allclose(vfem.Amplifier.fit(*given_pair).gains, expected)


def test_a_fit_has_its_own_counts_in_a_simulation():
    sent = band_limited(2000)
    link = {"pusch": {"prbs": 1, "mcs": 4}, "snr_db": 9, "frames": 1, "iterations": 1}
    outputs = saturated_and_filtered(sent), saturated_and_filtered(1.1 * sent)
    fits = [vfem.Amplifier.fit(sent, each, lags=(0, 3)) for each in (*outputs, outputs[0])]
    keys = [vfem.simulate_ber(**link, impairments=[x], progress=False)[0].key for x in fits]
    assert keys[0] == keys[2] != keys[1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x[:-1], "equally many samples, got 2000 and 1999"),
        (lambda x: x.conj(), "does not resemble"),
        (lambda x: x.real, "must hold complex samples"),
        (lambda x: x * np.nan, "must be finite"),
        (lambda x: x * 0, "not all zero"),
    ],
)
def test_a_wrong_measurement_is_named(change, message):
    sent = band_limited(2000)
    with pytest.raises(ValueError, match=message):
        vfem.Amplifier.fit(sent, change(sent))


def test_too_few_samples_and_another_band_are_named():
    sent = band_limited(2000, oversampling=8)
    with pytest.raises(ValueError, match="19 lags need at least 1330 samples"):
        vfem.Amplifier.fit(sent[:500], sent[:500])
    with pytest.warns(
        UserWarning, match="samples for each hertz of its band, but oversampling is 4"
    ):
        vfem.Amplifier.fit(sent, sent)
    vfem.Amplifier.fit(sent, sent, oversampling=8)


@given(memory=st.integers(0, 3), width=st.sampled_from([12, 37]))
def test_a_learnable_one_starts_linear_and_adds_its_terms(memory, width):
    amplifier = vfem.Amplifier.learnable(memory).double()
    grid = torch.randn(2, 1, 3, width, dtype=torch.complex128)
    assert torch.allclose(amplifier(grid), grid)
    torch.nn.init.normal_(amplifier.changes)
    values = 0.15 * torch.view_as_complex(amplifier.changes).flatten()
    expected = grid + torch.tensordot(values, amplifier.terms(grid), 1)
    assert torch.allclose(amplifier(grid), expected, atol=1e-5)
