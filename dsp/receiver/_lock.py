"""Fits the known slots: fine carrier offset and timing, the channel, and whether it is a frame."""

import math
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
import numpy.typing as npt
from scipy import special

from dsp._slots import KnownSlots
from dsp.arrays import IQ, Floats, Ints, phasors, power
from dsp.receiver._correlator import Stream, Track, correlate
from dsp.receiver._timing import TimingErrors, TimingFit, fit_timing, moved_chips, neighbours

_MAX_ROUNDS = 8
_SETTLED_CHIPS = 0.1
_SETTLED_BINS = 0.05
_MIN_DIRECTION_EVIDENCE = 6.0
_MISFIT_SHARE = 0.3
_FINE_STEPS = np.linspace(-1, 1, 17)


@dataclass(frozen=True)
class _Plan:
    """What fitting some known slots needs, worked out once.

    Attributes:
        slots, bins: Index each antenna's peak and the bins beside it, ``(n_slots, n_tx, 9)``.
        readers: ``(n_slots, n_tx, 2, 9)``. They turn those into a reading of the path's gain,
            and of that gain times the peak's offset.
        mixing: ``(n_slots, n_tx, n_tx)``, the share of each path in each antenna's bin.
        own: ``(n_slots, n_chips)``, true at the bins that should hold a peak.
        trials: ``(n_trials, n_slots)``, the phasors that undo each leftover carrier offset.
    """

    times: Floats
    slots: Ints
    bins: Ints
    readers: IQ
    mixing: IQ
    own: npt.NDArray[np.bool_]
    trials: IQ


@lru_cache(maxsize=16)
def _plan(known: KnownSlots, sf: int) -> _Plan:
    times, slots = known.starts + 0.5, np.arange(len(known))[:, None, None]
    beside, slopes = neighbours(known.values, sf)
    readers = np.zeros((*known.values.shape, 2, 1 + slopes.shape[-1]), np.complex64)
    readers[..., 0, 0] = 1
    readers[..., 1, 1:] = np.where(known.down[:, None, None], slopes.conj(), slopes)
    readers *= known.n_tx * known.weights.conj()[..., None, None]
    own = np.zeros((len(known), 1 << sf), bool)
    own[slots[..., 0], known.values] = True
    return _Plan(
        times,
        slots,
        bins=np.concatenate([known.values[..., None], beside], axis=-1),
        readers=readers,
        mixing=(known.values[:, :, None] == known.values[:, None, :]) * known.weights[:, None],
        own=own,
        trials=phasors(-np.outer(_FINE_STEPS / known.duration, times)),
    )


def path_readings(bins: IQ, known: KnownSlots) -> IQ:
    """Each slot's reading of each path, ``(n_slots, n_rx, n_tx)``, from its ``bins``.

    The antennas are orthogonal, so the mean over the pilots, or over all, is least squares.
    """
    peaks = bins[np.arange(len(known))[:, None], :, known.values]
    return (peaks * (known.weights.conj() * known.n_tx)[..., None]).swapaxes(1, 2)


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


def _leftover_cfo_bins(readings: IQ, plan: _Plan, duration: float) -> float:
    """The peak of the fit's energy, within its main lobe."""
    energy = power(plan.trials @ readings).sum(axis=1)
    top = min(max(int(energy.argmax()), 1), energy.size - 2)
    before, peak, after = energy[top - 1 : top + 2].tolist()
    curvature = before - 2 * peak + after
    steps = min(max((before - after) / (2 * curvature), -1), 1) if curvature < 0 else 0
    return float(_FINE_STEPS[top] + steps * (_FINE_STEPS[1] - _FINE_STEPS[0])) / duration


def fit_known(bins: IQ, known: KnownSlots, sf: int) -> KnownFit:
    """``bins`` is ``(n_slots, n_rx, n_chips)``."""
    plan, (n_slots, n_rx, n_chips) = _plan(known, sf), bins.shape
    gathered = bins[plan.slots, :, plan.bins]  # (slot, tx, bin, rx)
    both = (plan.readers @ gathered).swapaxes(1, 2).reshape(n_slots, 2, -1)
    cfo_bins = _leftover_cfo_bins(both[:, 0], plan, known.duration)
    turns = phasors(-cfo_bins * plan.times)
    gains = (turns @ both[:, 0]).reshape(-1, n_rx) / n_slots

    expected = plan.mixing @ gains
    residual = power(bins)
    misses = gathered[:, :, 0] * turns[:, None, None] - expected
    residual[plan.slots[..., 0], :, known.values] = power(misses)
    noise = residual.sum(axis=(0, 2)) / (n_slots * n_chips)
    noise += 1e-6 * float(noise.max()) + 1e-30

    matched = (gains.conj() / (noise * known.n_tx)).ravel()
    matches, offsets = (both @ matched).T * turns
    snrs = ((expected * plan.readers[:, :, :1, 0]).reshape(n_slots, -1) @ matched).real
    timing = TimingErrors(plan.times, -offsets.real, snrs)
    return KnownFit(cfo_bins, gains.T, noise, float(snrs.sum()), matches, timing, residual)


@dataclass(frozen=True)
class Lock:
    timing: TimingFit
    fit: KnownFit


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
        timing = fit_timing(fit.timing, track, cfo_bins, drift_per_bin, stream.n_chips)
        moved = moved_chips(track, timing.track, known.duration)
        track = timing.track
        # A clear frame needs no better score, and is read again with its data anyway.
        slack = 3 if fit.score > 2 * min_score and timing.tied else 1
        if moved < slack * _SETTLED_CHIPS and abs(fit.cfo_bins) < _SETTLED_BINS:
            break
    if fit.score < min_score or not _is_whole(fit, known, min_score):
        return None
    return Lock(timing, fit)


def _is_whole(fit: KnownFit, known: KnownSlots, min_score: float) -> bool:
    """Whether the fit explains what is there.

    A few strong data chirps in the right bins also score well, and so does the middle of a long
    preamble. They match in one direction only, fit unevenly, or leave other chirps unexplained.
    """
    ups, downs = zip(
        *(np.bincount(known.down, each).tolist() for each in (fit.matches.real, fit.timing.snrs)),
        strict=True,
    )
    for (matched, expected), (other_matched, other_expected) in ((ups, downs), (downs, ups)):
        # The log-likelihood that this direction's chirps are there, as strong as the other's.
        other = other_matched / other_expected
        if 2 * other * matched - other**2 * expected < _MIN_DIRECTION_EVIDENCE:
            return False

    n_slots, n_rx, n_chips = fit.residual.shape
    left = (1 / fit.noise) @ fit.residual
    in_own = left[_plan(known, n_chips.bit_length() - 1).own]
    n_spare = (in_own.size - known.n_tx) * n_rx
    floor, mean, variance = _stray_power_of_noise(n_rx, n_chips)
    misfit = np.minimum(in_own, floor).sum() + (left[left > floor] - floor).sum()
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
