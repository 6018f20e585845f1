"""Estimators for the probes. Frequencies are in cycles a sample."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from dsp.arrays import IQ, Floats, phasors, power, tone
from dsp.channel import retime

# The probes' period, and the longest time for which two boards are trusted to stay in phase.
BLOCK = 1024
_COMB_SPACING = 4
_COMB_TEETH = 32
_SPUR_RATIO = 1.5


def decibels(power_ratio: Floats | float) -> Floats:
    return 10 * np.log10(np.maximum(power_ratio, 1e-30))


def _blocks(samples: IQ) -> IQ:
    n_blocks = samples.shape[-1] // BLOCK
    return samples[..., : n_blocks * BLOCK].reshape(*samples.shape[:-1], n_blocks, BLOCK)


def tone_frequency(samples: IQ) -> float:
    """Of the strongest tone in ``samples``, ``(n_rx, n)``, DC apart."""
    centred = samples - samples.mean(axis=-1, keepdims=True)
    n_samples = samples.shape[-1]
    coarse = fft.fftfreq(n_samples)[power(fft.fft(centred)).sum(axis=0).argmax()]
    sums = _blocks(centred * tone(-coarse, n_samples)).sum(axis=-1)
    return float(coarse + np.angle(np.vdot(sums[:, :-1], sums[:, 1:])) / (2 * np.pi * BLOCK))


def tone_powers(samples: IQ, frequencies: Floats) -> tuple[Floats, Floats]:
    """The power of each row's own tone, and of the rest of the row: ``(n_rx,)`` each."""
    centred = samples - samples.mean(axis=-1, keepdims=True)
    carriers = np.stack([tone(-frequency, samples.shape[-1]) for frequency in frequencies])
    blocks = _blocks(centred * carriers)
    means = blocks.mean(axis=-1, keepdims=True)
    rest = power(blocks - means).mean(axis=(-2, -1))
    return power(means).mean(axis=(-2, -1)) - rest / BLOCK, rest


def iq_error(row: IQ) -> tuple[float, float]:
    """Gain in dB and phase in degrees, as ``dsp.channel.iq_imbalance`` takes them, from a tone."""
    (ii, iq), (_, qq) = np.cov(row.real, row.imag)
    return float(decibels(qq / ii)), math.degrees(math.asin(iq / math.sqrt(ii * qq)))


def balance(row: IQ, gain_db: float, phase_deg: float) -> IQ:
    """Undo ``dsp.channel.iq_imbalance``."""
    phase_rad = math.radians(phase_deg)
    result = row.astype(np.complex64)
    result.imag *= np.float32(10 ** (-gain_db / 20) / math.cos(phase_rad))
    result.imag -= np.float32(math.tan(phase_rad)) * result.real
    return result


def noise_density(samples: IQ, centre: float) -> Floats:
    """Each row's noise in the probes' band, as the power that it would have over the whole rate."""
    window = np.hanning(BLOCK).astype(np.float32)
    blocks = sliding_window_view(samples, BLOCK, axis=-1)[:, :: BLOCK // 2]
    spectra = power(fft.fft(blocks * window)).mean(axis=-2) / np.square(window).sum()
    band = spectra[:, comb_bins(centre, _COMB_SPACING).ravel()]
    is_noise = band < _SPUR_RATIO * np.median(band, axis=-1, keepdims=True)
    return band.mean(axis=-1, where=is_noise)


def comb_bins(centre: float, n_ports: int) -> np.ndarray:
    """Interleaved FFT bins, so that all ports can be measured at once: ``(n_ports, teeth)``."""
    first = round(centre * BLOCK) - _COMB_SPACING * _COMB_TEETH // 2
    return first + np.arange(n_ports)[:, None] + _COMB_SPACING * np.arange(_COMB_TEETH)


def _comb_teeth() -> IQ:
    """Of unit total power. Schroeder's phases keep the peaks low."""
    return phasors(np.square(np.arange(_COMB_TEETH)) / (2 * _COMB_TEETH)) / math.sqrt(_COMB_TEETH)


def comb(centre: float, n_ports: int) -> IQ:
    """One period of each port's probe, at unit power: ``(n_ports, BLOCK)``."""
    spectra = np.zeros((n_ports, BLOCK), np.complex64)
    spectra[np.arange(n_ports)[:, None], comb_bins(centre, n_ports)] = _comb_teeth()
    return fft.ifft(spectra, norm="forward")


def comb_responses(samples: IQ, centre: float, offset: float, ppm: float) -> tuple[IQ, Floats]:
    """Each path's gain at each tooth, ``(n_rx, n_tx, teeth)``, and its mean power, less noise.

    ``samples`` is a capture of ``comb`` that starts near the start of a period.
    """
    n_ports, n_samples = samples.shape
    centred = samples - samples.mean(axis=-1, keepdims=True)
    steady = retime(centred * tone(-offset, n_samples), 0, 1 / (1 + ppm * 1e-6), n_samples - BLOCK)
    spectra = fft.fft(_blocks(steady), norm="forward").swapaxes(0, 1)
    periods = spectra[..., comb_bins(centre, n_ports)] / _comb_teeth()
    # Two crystals wander apart, so turn each period to the phase of the first.
    turns = (periods * periods[0].conj()).sum(axis=(1, 2, 3), keepdims=True)
    periods *= np.exp(-1j * np.angle(turns))
    responses = periods.mean(axis=0)
    noise = periods.var(axis=0).mean(axis=-1) / len(periods)
    return responses, np.maximum(power(responses).mean(axis=-1) - noise, noise / 4)


def phase_and_delay(response: IQ, bins: np.ndarray) -> tuple[float, float]:
    """The line through a path's phases: radians at the LO's frequency, and samples."""
    slope, intercept = np.polyfit(bins, np.unwrap(np.angle(response)), 1)
    return float(intercept), float(-slope * BLOCK / (2 * np.pi))
