"""Measures timing from the bins beside each peak, and fits a line through the frame."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from dsp.arrays import IQ, Floats, Ints
from dsp.chirps import base_chirp
from dsp.receiver._correlator import Track

# A peak x bins off leaks x (-1)^(m+1) / m into the bin m away. These eight hold 87% of what all
# the bins know.
_NEIGHBOURS = np.array([-4, -3, -2, -1, 1, 2, 3, 4])
_SLOPES = (-((-1.0) ** _NEIGHBOURS) / _NEIGHBOURS).astype(np.float32)
_SLOPE_POWER = float(_SLOPES @ _SLOPES)

_CLOCK_SPREAD = 25e-6
# The clock is taken to follow the carrier until it is this many standard errors from doing so.
_UNTIE_SIGMAS = 3.3
# Data cannot tell a chip of timing from the next symbol value, so it is read only as far as the
# timing is known this well.
_TRUSTED_CHIPS = 0.2


def neighbours(values: Ints, sf: int) -> tuple[Ints, IQ]:
    """The bins beside ``values``, ``(..., 8)``, and weights that sum them to the peak's offset.

    The weighted sum of an upchirp's bins is its amplitude times the offset, in bins.
    """
    beside, weights = _neighbour_tables(sf)
    return beside[values], weights[values]


@cache
def _neighbour_tables(sf: int) -> tuple[Ints, IQ]:
    up = base_chirp(sf)
    beside = (np.arange(up.size)[:, None] + _NEIGHBOURS) % up.size
    return beside, up[beside].conj() * up[:, None] * (_SLOPES / _SLOPE_POWER)


@dataclass(frozen=True)
class TimingErrors:
    """How late each of some moments was, against the track that was used to read them.

    Attributes:
        times: In symbols.
        weighted_chips: Each one's lateness, times its SNR.
        snrs: The SNR of each one's peak.
    """

    times: Floats
    weighted_chips: Floats
    snrs: Floats

    def __add__(self, other: "TimingErrors") -> "TimingErrors":
        return TimingErrors(
            np.concatenate([self.times, other.times]),
            np.concatenate([self.weighted_chips, other.weighted_chips]),
            np.concatenate([self.snrs, other.snrs]),
        )


@dataclass(frozen=True)
class TimingFit:
    """A corrected track, with the standard error that its drift has if the clock is free."""

    track: Track
    centre: float
    drift_error_chips: float
    tied: bool

    @property
    def horizon(self) -> float:
        """The time, in symbols, up to which data can be read on the track."""
        return self.centre + _TRUSTED_CHIPS / self.drift_error_chips

    def shifted(self, symbols: float, n_chips: int) -> "TimingFit":
        """The same fit, with the frame's time counted from ``symbols`` later."""
        track = self.track.shifted(symbols, n_chips)
        return TimingFit(track, self.centre - symbols, self.drift_error_chips, self.tied)


def fit_timing(
    errors: TimingErrors, track: Track, cfo_bins: float, drift_per_bin: float, n_chips: int
) -> TimingFit:
    """Least squares, with the drift that one crystal would give unless the errors refute it.

    ``cfo_bins`` is the carrier offset as now known.
    """
    tied_drift_chips = drift_per_bin * cfo_bins
    total = float(errors.snrs.sum()) + 1e-12
    centre = float(errors.snrs @ errors.times) / total
    lever = errors.times - centre
    offset_chips = float(errors.weighted_chips.sum()) / total
    information = 2 * _SLOPE_POWER * float(errors.snrs @ lever**2)
    evidence = 2 * _SLOPE_POWER * float(errors.weighted_chips @ lever)
    evidence += information * (track.drift_chips - tied_drift_chips)
    precision = information + 1 / (_CLOCK_SPREAD * n_chips) ** 2
    tied = evidence**2 < _UNTIE_SIGMAS**2 * precision
    drift_chips = tied_drift_chips + (0 if tied else evidence / precision)
    start_chips = track.start_chips + offset_chips - (drift_chips - track.drift_chips) * centre
    fitted = Track(start_chips, cfo_bins, drift_chips)
    return TimingFit(fitted, centre, 1 / math.sqrt(precision), tied)


def moved_chips(old: Track, new: Track, duration: float) -> float:
    """The most that any slot of a frame lasting ``duration`` symbols has moved."""
    at_start = new.start_chips - old.start_chips
    return max(abs(at_start), abs(at_start + (new.drift_chips - old.drift_chips) * duration))
