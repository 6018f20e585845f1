"""Finds where a preamble may be, in time and frequency.

A chirp that starts at time t with a carrier offset of f bins compresses to a pulse at t - f if it
rises, and at t + f if it falls. The search adds the upchirps' pulse powers to find candidates,
pairs each with the downchirps' to get t and f, and ranks the pairs by their coherent sum.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft, special

from dsp._slots import KnownSlots
from dsp.arrays import IQ, Floats, Ints, phasors, power
from dsp.receiver._correlator import Stream, Track

# A window is a row of samples for each symbol time. Frames are taken from the first rows only, and
# a few more are examined so that a frame just beyond is not mistaken for one inside.
_N_ROWS = 32
_N_TAKEN = 14
_N_EXAMINED = 17
_PREAMBLE_SLOTS = 12
_LEAD_SYMBOLS = 1.5
STEP_SYMBOLS = _N_TAKEN - 1

# Each filter covers this share of the bandwidth in carrier offset, at a cost of 0.5 dB at worst.
_BAND_SHARE = 0.14
_CANDIDATES_A_SYMBOL = 0.01
_MAX_CANDIDATES = 3
_N_PAIRS = 16
_N_FINE_OFFSETS = 48
_MAX_GUESSES = 3
_MAX_UNTIED_CLOCK = 70e-6


@dataclass(frozen=True)
class Candidate:
    """Rival readings of one train of upchirps, and the best one's coherent score.

    ``guesses`` take the clock to follow the carrier. ``untied`` are the readings that another
    clock would allow.
    """

    guesses: list[Track]
    untied: list[Track]
    score: float


class Search:
    def __init__(
        self,
        known: KnownSlots,
        sf: int,
        oversampling: int,
        max_cfo_bins: float,
        drift_per_bin: float,
        open_ended: bool,
    ) -> None:
        """``drift_per_bin`` is the drift that one crystal gives with a bin of carrier offset.

        An ``open_ended`` preamble may have any number of upchirps before the known ones.
        """
        self._open_ended = open_ended
        plain = known.plain.select(known.plain.starts < _PREAMBLE_SLOTS)
        self._slots = plain.starts.astype(np.int64)
        self._down = plain.down
        self._n_chips, self._oversampling = 1 << sf, oversampling
        self._row = oversampling << sf
        self._drift_per_bin = drift_per_bin
        self._up_centre = float(plain.starts[~plain.down].mean())
        self._down_centre = float(plain.starts[plain.down].mean())

        n_bands = math.ceil(2 * max_cfo_bins / (_BAND_SHARE * self._n_chips))
        band_width = 2 * max_cfo_bins / n_bands
        band_centres = (np.arange(n_bands) - (n_bands - 1) / 2) * band_width
        self._up_filters = self._filters(band_centres, +1)
        self._down_filters = self._filters(band_centres, -1)

        # Each spacing of the two pulses, in samples, stands for one carrier offset.
        slip = drift_per_bin * (self._down_centre - self._up_centre)
        samples_per_bin = oversampling * (2 + slip)
        widest = math.ceil((max_cfo_bins + 1) * samples_per_bin)
        self._spacings = np.arange(-widest, widest + 1)
        self._cfos_bins = self._spacings / samples_per_bin
        self._bands = np.abs(self._cfos_bins[:, None] - band_centres).argmin(axis=1)

        self._fine_bins = (np.arange(_N_FINE_OFFSETS) + 0.5) / _N_FINE_OFFSETS - 0.5
        unit_weights = plain.weights * np.float32(math.sqrt(plain.n_tx / len(plain)))
        steering = phasors(np.outer(self._fine_bins, plain.starts))[:, None] * unit_weights.T
        self._steering = steering.conj().reshape(-1, len(plain))

    def _filters(self, centres_bins: Floats, slope: int) -> IQ:
        """Stretches of one endless chirp, so that every band puts a pulse in the same place."""
        size = _N_ROWS * self._row
        references = np.zeros((len(centres_bins), size), np.complex64)
        for reference, centre in zip(references, centres_bins, strict=True):
            first = round(slope * centre * self._oversampling) - self._row // 2
            indices = np.arange(first, first + self._row)
            chips = indices / self._oversampling
            reference[indices] = phasors(slope * chips**2 / (2 * self._n_chips))
        return fft.fft(references).conj()[:, None] / np.float32(self._row)

    def _window(self, cursor: int) -> tuple[int, int]:
        """The samples needed to find frames that start in the ``STEP_SYMBOLS`` after ``cursor``."""
        first = cursor - round(_LEAD_SYMBOLS * self._row)
        return first, first + _N_ROWS * self._row

    def candidates(self, stream: Stream, cursor: int) -> Iterator[Candidate]:
        """The strongest few trains of upchirps. One with no delimiter in reach has no guesses."""
        first, stop = self._window(cursor)
        stream.require(stop)
        window = stream.samples[:, first - stream.first : stop - stream.first]
        spectrum = fft.fft(window.conj() if stream.inverted else window)
        ups = fft.ifft(spectrum * self._up_filters, overwrite_x=True)
        n_bands, n_rx, _ = ups.shape
        up_power = power(ups).reshape(n_bands, n_rx, _N_ROWS, self._row)
        # A level for each row, or a strong frame would hide a faded one beside it.
        levels = up_power.mean(axis=-1)
        levels += np.float32(1e-9) * levels.max() + np.float32(1e-30)
        up_power /= levels[..., None]
        pulses = up_power.sum(axis=1)
        up_slots = self._slots[~self._down]
        trains = sum(pulses[:, 1 + slot : 1 + slot + _N_TAKEN] for slot in up_slots)
        peaks = np.max(trains, axis=(0, 1))

        threshold = special.gammainccinv(up_slots.size * n_rx, _CANDIDATES_A_SYMBOL / self._n_chips)
        downs = None
        for _ in range(_MAX_CANDIDATES):
            column = int(peaks.argmax())
            if (strength := float(peaks[column])) < threshold:
                return
            nearby = np.arange(-self._oversampling, self._oversampling + 1) + column
            peaks[nearby % self._row] = 0
            if downs is None:
                downs = fft.ifft(spectrum * self._down_filters, overwrite_x=True)
            comb = pulses[..., column]
            lead_in = self._lead_in(comb.mean(axis=0), strength / up_slots.size - n_rx)
            rows, pairs = self._pair(comb, lead_in, downs, levels, column)
            if rows.size:
                yield self._rank(ups, downs, levels, lead_in, column, rows, pairs, first)
            else:
                yield Candidate([], [], 0.0)

    def _lead_in(self, comb: Floats, snr: float) -> Floats:
        """For each row, the log-likelihood of the upchirps before it.

        Without it, a delimiter that noise fakes early would explain as many chirps as the true one.
        """
        if not self._open_ended:
            return np.zeros(_N_ROWS)
        evidence = np.concatenate([[0], np.cumsum(2 * np.sqrt(snr * comb[:-1]) - snr - 2)])
        return evidence - np.minimum.accumulate(evidence)

    def _pair(
        self, comb: Floats, lead_in: Floats, downs: IQ, levels: Floats, column: int
    ) -> tuple[Ints, Ints]:
        """The rows and spacings that hold the most power, given the upchirps' column."""
        down_slots = self._slots[self._down]
        down_rows = np.arange(1 + down_slots[0], 1 + down_slots[-1] + _N_EXAMINED)
        places = (down_rows[:, None] * self._row + column + self._spacings) % downs.shape[-1]
        pulses = power(downs[self._bands, :, places])
        # The upchirp filter spreads a downchirp over three rows.
        spread = (
            levels[..., down_rows - 1] + levels[..., down_rows] + levels[..., down_rows + 1]
        ) / 3
        pulses /= spread[self._bands].transpose(2, 0, 1)
        summed = pulses.sum(axis=-1)
        falling = sum(summed[slot - down_slots[0] :][:_N_EXAMINED] for slot in down_slots)

        rows = np.arange(1, 1 + _N_EXAMINED)[:, None]
        rising = comb[:, rows + self._slots[~self._down]].sum(axis=-1)[self._bands].T
        # Where the upchirps carry on, this is the middle of a long preamble.
        still_rising = comb[:, rows + down_slots].sum(axis=-1)[self._bands].T
        totals = np.where(falling > still_rising, lead_in[rows] + rising + falling, 0).ravel()
        best = np.argpartition(totals, -_N_PAIRS)[-_N_PAIRS:]
        best_rows, pairs = np.divmod(best[totals[best] > 0], self._spacings.size)
        return best_rows + 1, pairs

    def _rank(
        self,
        ups: IQ,
        downs: IQ,
        levels: Floats,
        lead_in: Floats,
        column: int,
        rows: Ints,
        pairs: Ints,
        first: int,
    ) -> Candidate:
        """Score each pair coherently, over a bin of finer carrier offsets."""
        bands, cfos = self._bands[pairs, None], self._cfos_bins[pairs, None]
        slot_rows = rows[:, None] + self._slots
        places = slot_rows * self._row + column + self._spacings[pairs, None] * self._down
        wrapped = places % ups.shape[-1]
        pulses = np.where(self._down[:, None], downs[bands, :, wrapped], ups[bands, :, wrapped])
        # A pulse has the carrier's phase at its own place, and a term from the chirp's curvature.
        curvature = np.where(self._down, -1, 1) * cfos**2 / (2 * self._n_chips)
        pulses *= phasors(-cfos * places / self._row - curvature)[..., None]
        # One level for the whole preamble, but for its first row, which the last frame may reach.
        slot_levels = levels[bands, :, slot_rows]
        slot_levels[:, 1:] = slot_levels[:, 1:].mean(axis=1, keepdims=True)
        slot_levels[:, 0] = slot_levels[:, :2].max(axis=1)
        pulses /= np.sqrt(slot_levels)
        fits = power(self._steering @ pulses).reshape(rows.size, _N_FINE_OFFSETS, -1).sum(axis=-1)

        best = float(fits.max())
        fits += lead_in[rows, None]
        rivals = np.argwhere(fits >= fits.max() - max(8, 0.1 * best))
        guesses: list[Track] = []
        untied: list[Track] = []
        for pair, fine in rivals[np.argsort(-fits[tuple(rivals.T)])]:
            if rows[pair] > _N_TAKEN:
                if guesses:
                    continue
                break  # The next window will see this frame whole.
            cfo_bins = float(cfos[pair, 0] + self._fine_bins[fine])
            pulse = int(first + rows[pair] * self._row + column)
            guess = self._track(pulse, pairs[pair], cfo_bins, self._drift_per_bin * cfo_bins)
            if not guesses:
                untied = self._untied_tracks(pulse, pairs[pair], cfo_bins)
            if not any(_alike(guess, other) for other in guesses):
                guesses.append(guess)
                if len(guesses) == _MAX_GUESSES:
                    break
        return Candidate(guesses, untied, best)

    def _untied_tracks(self, first_pulse: int, pair: int, cfo_bins: float) -> list[Track]:
        """At high SF, drift moves the pulses apart by as much as a whole bin of offset does."""
        tracks = []
        for alias_bins in (cfo_bins - 1, cfo_bins, cfo_bins + 1):
            slip_chips = self._spacings[pair] / self._oversampling - 2 * alias_bins
            drift_chips = float(slip_chips) / (self._down_centre - self._up_centre)
            if abs(drift_chips) < _MAX_UNTIED_CLOCK * self._n_chips:
                tracks.append(self._track(first_pulse, pair, alias_bins, drift_chips))
        return tracks

    def _track(self, first_pulse: int, pair: int, cfo_bins: float, drift_chips: float) -> Track:
        pulse_chips = first_pulse / self._oversampling - self._n_chips / 2
        by_ups = pulse_chips + cfo_bins - drift_chips * (self._up_centre + 0.5)
        by_downs = pulse_chips + self._spacings[pair] / self._oversampling - cfo_bins
        by_downs -= drift_chips * (self._down_centre + 0.5)
        share = self._down.mean()
        return Track(float((1 - share) * by_ups + share * by_downs), cfo_bins, drift_chips)


# A run makes a receiver for each capture, and a search holds no state.
search_for = lru_cache(maxsize=4)(Search)


def _alike(one: Track, other: Track) -> bool:
    """Whether refining the two would lead to the same place."""
    return abs(one.start_chips - other.start_chips) < 1 and abs(one.cfo_bins - other.cfo_bins) < 0.1
