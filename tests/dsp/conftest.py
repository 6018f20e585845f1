import numpy as np
import pytest

from dsp.channel import Impairments, impair

CARRIER_HZ = 868.1e6


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.fixture
def over_the_air(rng):
    """Delay, offsets and noise. The SNR is that of unit power, in the chirp bandwidth."""

    def send(waveform, samples, snr_db, *, ppm=0.0, clock_ppm=None, cfo_hz=None, delay=None):
        symbol = waveform.symbol_duration_s * waveform.sample_rate_hz
        impairments = Impairments(
            delay_samples=rng.uniform(1, 3) * symbol if delay is None else delay,
            clock_ppm=ppm if clock_ppm is None else clock_ppm,
            carrier_offset_hz=ppm * 1e-6 * CARRIER_HZ if cfo_hz is None else cfo_hz,
            phase_rad=rng.uniform(0, 2 * np.pi),
            noise_power=waveform.sample_rate_hz / waveform.bandwidth_hz * 10 ** (-snr_db / 10),
        )
        n_samples = samples.shape[-1] + round(impairments.delay_samples + 2 * symbol)
        return impair(samples, impairments, waveform.sample_rate_hz, rng, n_samples), impairments

    return send
