"""The channel emulator, and the laws of fading."""

import numpy as np
import pytest
from scipy import special, stats

from dsp.arrays import complex_normal, power, tone
from dsp.channel import Impairments, count_clipped, impair, iq_imbalance, quantise
from dsp.deep_fades import draw_deep_fade
from dsp.fading import Fading, apply_gains


@pytest.mark.parametrize("frequency", [-0.4, 0.01, 0.25])
def test_delay_clock_and_carrier_act_on_a_tone_as_they_should(frequency, rng):
    planted = Impairments(delay_samples=12.37, clock_ppm=40, carrier_offset_hz=9e3, phase_rad=1)
    heard = impair(tone(frequency, 100_000)[None], planted, 1e6, rng)[0]
    n = np.arange(100_000)
    cycles = frequency * (n - 12.37) * (1 + 40e-6) + 9e-3 * n
    np.testing.assert_allclose(heard[50:-50], np.exp(2j * np.pi * cycles + 1j)[50:-50], atol=0.015)


def test_noise_is_white_circular_gaussian_of_the_stated_power(rng):
    silence = np.zeros((2, 200_000), np.complex64)
    noise = impair(silence, Impairments(noise_power=0.3, dc=0.1j), 1e6, rng) - 0.1j
    assert power(noise).mean() == pytest.approx(0.3, rel=0.007)
    assert stats.kstest(power(noise).ravel() / 0.3, "expon").pvalue > 1e-3
    for product in (
        noise,
        noise**2,
        noise[0] * noise[1].conj(),
        noise[:, 1:] * noise[:, :-1].conj(),
    ):
        assert abs(product.mean()) < 0.003


def test_iq_imbalance_leaves_the_textbook_image():
    spectrum = power(np.fft.fft(iq_imbalance(tone(0.125, 64), gain_db=1, phase_deg=5)))
    gain, cosine = 10 ** (1 / 20), np.cos(np.radians(5))
    image = (1 - 2 * gain * cosine + gain**2) / (1 + 2 * gain * cosine + gain**2)
    assert spectrum[-8] / spectrum[8] == pytest.approx(image, rel=1e-3)


def test_the_converter_rounds_to_twelve_bits_and_clips(rng):
    samples = complex_normal(rng, (1, 100_000), 0.01)
    assert power(quantise(samples) - samples).mean() == pytest.approx(2048**-2 / 6, rel=0.02)
    loud = quantise(np.array([[2 + 0.5j, -2 - 2j]], np.complex64))
    assert (loud * 2048).tolist() == [[2047 + 1024j, -2048 - 2048j]]
    assert (count_clipped(loud), count_clipped(samples)) == (3, 0)


@pytest.mark.parametrize("k_factor", [0, 4])
def test_fades_are_rician_of_unit_power(k_factor, rng):
    fading = Fading("rician", k_factor) if k_factor else Fading()
    law = stats.ncx2(2, 2 * k_factor, scale=0.5 / (1 + k_factor))
    moving = fading.draw_moving(rng, (20_000,), 10.0, np.array([0.3]))[0]
    for gains in (fading.draw(rng, (20_000,)), moving):
        assert stats.kstest(power(gains), law.cdf).pvalue > 1e-3
    assert np.all(Fading("none").draw(rng, (2, 2)) == 1)


def test_doppler_has_clarkes_correlation(rng):
    times_s = np.array([0, 0.01, 0.04, 0.06])
    gains = Fading().draw_moving(rng, (20_000,), 10.0, times_s)
    correlation = (gains * gains[0].conj()).mean(axis=1)
    np.testing.assert_allclose(correlation, special.j0(2 * np.pi * 10 * times_s), atol=0.03)


def test_a_moving_channel_holds_each_gain_for_its_share():
    gains = np.array([[[1, 2]], [[3j, 0]]], np.complex64)
    assert apply_gains(np.ones((2, 4), np.complex64), gains).tolist() == [[3, 3, 3j, 3j]]


@pytest.mark.parametrize("k_factor", [0, 2])
def test_weighted_deep_fades_have_the_true_law(k_factor, rng):
    fading = Fading("rician", k_factor)
    draws = [draw_deep_fade(fading, rng, sf=7, n_tx=2, n_rx=2, snr_db=2) for _ in range(8000)]
    norms = np.array([power(gains).sum() for gains, _ in draws])
    weights = np.array([weight for _, weight in draws])
    law = stats.ncx2(8, 8 * k_factor, scale=0.5 / (1 + k_factor))
    for limit in (0.05, 0.2, np.inf):
        terms = weights * (norms < limit)
        assert stats.sem(terms) < 0.06 * law.cdf(limit)
        assert abs(terms.mean() - law.cdf(limit)) < 4 * stats.sem(terms)
