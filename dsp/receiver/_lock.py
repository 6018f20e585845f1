"""Fits the known slots: fine carrier offset and timing, the channel, and whether it is a frame."""

import math
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import special

from dsp._slots import KnownSlots
from dsp.arrays import IQ, Floats, phasors, power
from dsp.receiver._correlator import Stream, Track, correlate
from dsp.receiver._timing import TimingErrors, TimingFit, fit_timing, moved_chips, neighbours

_MAX_ROUNDS = 8
_SETTLED_CHIPS = 0.1
_SETTLED_BINS = 0.05
_MIN_DIRECTION_EVIDENCE = 2.0
_MISFIT_SHARE = 0.3
_FINE_STEPS = np.linspace(-1, 1, 17)


def estimate_gains(bins: IQ, known: KnownSlots) -> IQ:
    """Least-squares path gains, ``(n_rx, n_tx)``, from ``bins``, ``(n_slots, n_rx, n_chips)``."""
    return _path_readings(bins, known).mean(axis=0)


def _path_readings(bins: IQ, known: KnownSlots) -> IQ:
    """``(n_slots, n_rx, n_tx)``. The antennas are orthogonal, so the mean is least squares."""
    peaks = np.take_along_axis(bins, known.values[:, None, :], axis=-1)
    return peaks * (known.weights.conj() * np.float32(known.n_tx))[:, None]


@dataclass(frozen=True)
class KnownFit:
    """The known slots, explained by one channel and a leftover carrier offset.

    Attributes:
        cfo_bins: The leftover offset.
        gains: ``(n_rx, n_tx)``, at the phase of the frame's start.
        noise: ``(n_rx,)``, all the power a bin that the fit leaves, interference included.
        score: The fit's energy over that noise. On noise alone it is Gamma(n_rx n_tx).
        matches: ``(n_slots,)``, each slot's correlation with its fit, over the noise.
        timing: The slots' timing errors. Its SNRs are what ``matches`` should be.
        residual: ``(n_slots, n_rx, n_chips)``, the power left in each bin.
    """

    cfo_bins: float
    gains: IQ
    noise: Floats
    score: float
    matches: IQ
    timing: TimingErrors
    residual: Floats


def _leftover_cfo_bins(readings: IQ, times: Floats, duration: float) -> float:
    """The peak of the fit's energy, within its main lobe."""
    trials = _FINE_STEPS / duration
    sums = phasors(-np.outer(trials, times)) @ readings.reshape(times.size, -1)
    energy = power(sums).sum(axis=1, dtype=np.float64)
    top = min(max(int(energy.argmax()), 1), trials.size - 2)
    before, peak, after = energy[top - 1 : top + 2]
    curvature = before - 2 * peak + after
    steps = min(max((before - after) / (2 * curvature), -1), 1) if curvature < 0 else 0
    return float(trials[top] + steps * (trials[1] - trials[0]))


def fit_known(bins: IQ, known: KnownSlots, sf: int) -> KnownFit:
    times = known.starts + 0.5
    readings = _path_readings(bins, known)
    cfo_bins = _leftover_cfo_bins(readings, times, known.duration)
    turns = phasors(cfo_bins * times)[:, None, None]
    gains = (readings * turns.conj()).mean(axis=0)
    parts = gains * known.weights[:, None] * turns  # (slot, rx, tx)

    # Antennas that send the same chirp share a bin.
    shared = (known.values[:, :, None] == known.values[:, None, :]).astype(np.complex64)
    expected = parts @ shared
    values = known.values[:, None, :]
    peaks = np.take_along_axis(bins, values, axis=-1)
    residual = power(bins)
    np.put_along_axis(residual, values, power(peaks - expected), axis=-1)
    noise = residual.mean(axis=(0, 2))
    noise += np.float32(1e-6) * noise.max() + np.float32(1e-30)

    matched = parts.conj() / noise[:, None]
    snrs = (matched * expected).real.sum(axis=(1, 2))
    beside, weights = neighbours(known.values, sf)
    weights = np.where(known.down[:, None, None], weights.conj(), weights)
    sides = np.take_along_axis(bins, beside.reshape(len(known), 1, -1), axis=-1)
    offsets = (sides.reshape(*parts.shape, -1) * weights[:, None]).sum(axis=-1)
    timing = TimingErrors(times, -(matched * offsets).real.sum(axis=(1, 2)), snrs)
    matches = (matched * peaks).sum(axis=(1, 2))
    return KnownFit(cfo_bins, gains, noise, float(snrs.sum()), matches, timing, residual)


@dataclass(frozen=True)
class Lock:
    timing: TimingFit
    fit: KnownFit

    def shifted(self, symbols: float, n_chips: int) -> "Lock":
        """The same lock, with the frame's time counted from ``symbols`` later."""
        track, centre = self.timing.track.shifted(symbols, n_chips), self.timing.centre - symbols
        return replace(self, timing=replace(self.timing, track=track, centre=centre))


def lock_on(
    stream: Stream, guess: Track, known: KnownSlots, drift_per_bin: float, min_score: float
) -> Lock | None:
    """Refine ``guess`` until it settles. ``None`` if what is there is not a frame."""
    track = guess
    for _ in range(_MAX_ROUNDS):
        fit = fit_known(correlate(stream, track, known.starts, known.down), known, stream.sf)
        # Refining gains a quarter at most, and most guesses are noise.
        if fit.score < 0.7 * min_score:
            return None
        cfo_bins = track.cfo_bins + fit.cfo_bins
        timing = fit_timing(fit.timing, track, drift_per_bin * cfo_bins, stream.n_chips)
        moved = moved_chips(track, timing.track, known.duration)
        track = replace(timing.track, cfo_bins=cfo_bins)
        if moved < _SETTLED_CHIPS and abs(fit.cfo_bins) < _SETTLED_BINS:
            break
    if fit.score < min_score or not _is_whole(fit, known, min_score):
        return None
    return Lock(replace(timing, track=track), fit)


def _is_whole(fit: KnownFit, known: KnownSlots, min_score: float) -> bool:
    """Whether the fit explains what is there.

    A few strong data chirps in the right bins also score well, and so does the middle of a long
    preamble. They match in one direction only, fit unevenly, or leave other chirps unexplained.
    """
    matched, expected = (
        np.bincount(known.down, weights) for weights in (fit.matches.real, fit.timing.snrs)
    )
    # The log-likelihood that each direction's chirps are there, as strong as the other's.
    others = (matched / expected)[::-1]
    if np.any(2 * others * matched - others**2 * expected < _MIN_DIRECTION_EVIDENCE):
        return False

    n_slots, n_rx, n_chips = fit.residual.shape
    left = (1 / fit.noise) @ fit.residual
    own = np.zeros(left.shape, bool)
    np.put_along_axis(own, known.values, True, axis=-1)
    n_spare = (int(own.sum()) - known.n_tx) * n_rx
    floor, mean, variance = _stray_power_of_noise(n_rx, n_chips)
    misfit = left[own].sum() + np.maximum(left[~own] - floor, 0).sum()
    of_noise = n_spare + n_slots * mean + 3.5 * math.sqrt(n_spare + n_slots * variance)
    # A real frame's faults, such as a wandering phase, show only once it is well above the noise.
    return bool(misfit < of_noise + _MISFIT_SHARE * max(fit.score - 2 * min_score, 0))


@cache
def _stray_power_of_noise(n_rx: int, n_chips: int) -> tuple[float, float, float]:
    """The floor that noise passes in one bin a slot; the mean and variance of the sum above it."""
    floor = float(special.gammainccinv(n_rx, 1 / n_chips))
    tail, first, second = special.gammaincc(n_rx + np.arange(3), floor) * special.poch(
        n_rx, range(3)
    )
    mean = first - floor * tail
    return floor, n_chips * mean, n_chips * (second - 2 * floor * first + floor**2 * tail - mean**2)
