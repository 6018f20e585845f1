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

# A window is a row of pulses for each symbol time. Frames are taken from the first rows only, and
# a few more are examined so that a frame just beyond is not mistaken for one inside.
_N_ROWS = 30
_N_TAKEN = 14
_N_EXAMINED = 17
STEP_SYMBOLS = _N_TAKEN - 1
# Several short FFTs at once are four times as fast as one long one.
_ROWS_A_BLOCK = 6

# Each filter covers this share of the bandwidth in carrier offset, at a cost of 0.5 dB at worst.
_BAND_SHARE = 0.14
_CANDIDATES_A_SYMBOL = 0.01
_MAX_CANDIDATES = 3
_N_RIVAL_ROWS = 7
_N_PAIRS = 16
_N_FINE_OFFSETS = 48
_MAX_GUESSES = 3
_MAX_UNTIED_CLOCK = 70e-6
# In log-likelihood. One nibble of a sync word in sixteen is zero.
_ZERO_NIBBLE_PENALTY = math.log(16)


@dataclass(frozen=True)
class Candidate:
    """Rival readings of one train of upchirps, and the best one's coherent score.

    ``guesses`` take the clock to follow the carrier. ``untied`` are the readings that another
    clock would allow. With no delimiter in reach, the score is the train's own power.
    """

    guesses: list[Track]
    untied: list[Track]
    score: float


@dataclass(frozen=True)
class _Pulses:
    """A window after the matched filters of every band.

    Attributes:
        first: The sample at which its first row starts.
        ups, downs: ``(n_bands, n_rx, n_blocks, block)``, with each block's margins still on.
        levels: ``(n_bands, n_rx, n_rows)``, the mean power of each row of ``ups``.
    """

    first: int
    ups: IQ
    downs: IQ
    levels: Floats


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
        plain = known.plain_preamble
        self._slots, self._down = plain.starts.astype(np.int64), plain.down
        self._n_ups = int(np.count_nonzero(~plain.down))
        self._n_chips, self._oversampling = 1 << sf, oversampling
        self._row = oversampling << sf
        self._drift_per_bin, self._open_ended = drift_per_bin, open_ended
        self._up_centre = float(plain.starts[~plain.down].mean())
        self._down_centre = float(plain.starts[plain.down].mean())
        # Each sums the rows that hold a frame's upchirps, or its downchirps, for each first row.
        self._sum_ups, self._sum_downs = (
            np.isin(np.arange(_N_ROWS) - np.arange(_N_EXAMINED)[:, None], self._slots[part]).astype(
                np.float32
            )
            for part in (~plain.down, plain.down)
        )
        self._margin = math.ceil(0.5 + max_cfo_bins / self._n_chips) * self._row
        self._hop = _ROWS_A_BLOCK * self._row
        # How many columns drift can move a pulse, in each number of rows.
        self._reaches = np.rint(_MAX_UNTIED_CLOCK * self._row * np.arange(_N_TAKEN))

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
        steering = (
            unit_weights[..., None] * phasors(np.outer(plain.starts, self._fine_bins))[:, None]
        )
        self._steering = steering.conj().reshape(len(plain), -1)

    def _filters(self, centres_bins: Floats, slope: int) -> IQ:
        """Stretches of one endless chirp, so that every band puts a pulse in the same place."""
        size = self._hop + 2 * self._margin
        references = np.zeros((len(centres_bins), size), np.complex64)
        for reference, centre in zip(references, centres_bins, strict=True):
            first = round(slope * centre * self._oversampling) - self._row // 2
            indices = np.arange(first, first + self._row)
            chips = indices / self._oversampling
            reference[indices] = phasors(slope * chips**2 / (2 * self._n_chips))
        return fft.fft(references).conj()[:, None, None] / np.float32(self._row)

    def _blocks(self, stream: Stream, first: int) -> IQ:
        """The overlapping blocks that give the window's pulses, ``(n_rx, n_blocks, block)``."""
        start, stop = first - self._margin, first + _N_ROWS * self._row + self._margin
        stream.require(stop)
        return stream.windows(
            np.arange(start, stop - 2 * self._margin, self._hop), self._hop + 2 * self._margin
        ).swapaxes(0, 1)

    def _at(self, pulses: IQ, bands: Ints, places: Ints) -> IQ:
        """The pulses at ``places`` in the window: ``(*places.shape, n_rx)``."""
        blocks, offsets = np.divmod(places % (_N_ROWS * self._row), self._hop)
        return pulses[bands, :, blocks, offsets + self._margin]

    def candidates(self, stream: Stream, cursor: int) -> Iterator[Candidate]:
        """The strongest few trains of upchirps that start in the ``STEP_SYMBOLS`` after ``cursor``.

        One with no delimiter in reach has no guesses.
        """
        first = cursor - self._row // 2
        spectra = fft.fft(self._blocks(stream, first), overwrite_x=True)
        ups = fft.ifft(spectra * self._up_filters, overwrite_x=True)
        n_bands, n_rx = ups.shape[:2]
        powers = power(ups[..., self._margin : -self._margin]).reshape(n_bands, n_rx, _N_ROWS, -1)
        # A level for each row, or a strong frame would hide a faded one beside it.
        levels = powers @ np.full(self._row, 1 / self._row, np.float32)
        levels += 1e-9 * float(levels.max()) + 1e-30
        weights = self._sum_ups[:_N_TAKEN, None] / levels[:, None]
        trains = weights.reshape(n_bands, _N_TAKEN, -1) @ powers.reshape(n_bands, -1, self._row)
        peaks = trains.reshape(-1, self._row).max(axis=0)

        threshold = special.gammainccinv(self._n_ups * n_rx, _CANDIDATES_A_SYMBOL / self._n_chips)
        pulses, deferred_score = None, 0.0
        for _ in range(_MAX_CANDIDATES):
            column = int(peaks.argmax())
            if (strength := float(peaks[column])) < threshold:
                return
            if pulses is None:
                downs = fft.ifft(spectra * self._down_filters, overwrite_x=True)
                pulses = _Pulses(first, ups, downs, levels)
            peaks[(np.arange(-self._oversampling, self._oversampling + 1) + column) % self._row] = 0
            if self._open_ended:
                column = self._last_column(trains, column, self._n_ups * n_rx)
            comb = (powers[..., column] / levels).sum(axis=1)
            lead_in = self._lead_in(comb[n_bands // 2], strength / self._n_ups - n_rx)
            rows, pairs = self._pair(pulses, column, comb, lead_in)
            if rows.size:
                candidate = self._rank(pulses, column, rows, pairs, lead_in)
            else:
                candidate = Candidate([], [], strength)
            # The sidelobes of a train that waits for the next window could lock a slot early.
            if candidate.score > 0.8 * deferred_score:
                yield candidate
            if self._open_ended and not candidate.guesses:
                deferred_score = max(deferred_score, candidate.score)

    def _last_column(self, trains: Floats, column: int, noise: float) -> int:
        """Where a train that is strongest at ``column`` ends. Clock drift slants a long one.

        ``trains`` is ``(n_bands, first row, column)``.
        """
        reaches = self._reaches
        if not reaches[-1]:
            return column
        steps = np.arange(-int(reaches[-1]), int(reaches[-1]) + 1)
        nearby = trains[..., (column + steps) % self._row].max(axis=0)
        nearby = nearby[nearby[:, steps.size // 2].argmax() :] - noise
        nearby *= np.abs(steps) <= reaches[: len(nearby), None]
        half_full = np.flatnonzero(nearby.max(axis=1) > 0.55 * nearby[0].max())
        return int(column + steps[nearby[max(half_full[-1] - 1, 0)].argmax()]) % self._row

    def _lead_in(self, comb: Floats, snr: float) -> Floats:
        """For each first row, the log-likelihood of the train's upchirps beyond the known ones.

        Without those before it, a delimiter that noise fakes early would explain as many chirps as
        the true one. Without a sync word's zeros, which carry the train on, so would a late one.
        """
        if not self._open_ended:
            return np.zeros(_N_EXAMINED, np.float32)
        each = 2 * np.sqrt(snr * comb) - snr - 2
        before = [0.0]
        for evidence in each[: _N_EXAMINED - 1].tolist():
            before.append(max(before[-1] + evidence, 0))
        zeros = np.maximum(each[self._n_ups :] - _ZERO_NIBBLE_PENALTY, 0)
        return np.array(before, np.float32) + zeros[:_N_EXAMINED] + zeros[1 : _N_EXAMINED + 1]

    def _pair(
        self, pulses: _Pulses, column: int, comb: Floats, lead_in: Floats
    ) -> tuple[Ints, Ints]:
        """The rows and spacings that hold the most power, given the upchirps' column."""
        rising = comb @ self._sum_ups.T
        # Where the upchirps carry on, this is the middle of a long preamble.
        still_rising = comb @ self._sum_downs.T
        # With no lead-in, early rows rival the true one; with all of it, late rows do.
        rows = np.argsort((rising - still_rising).max(axis=0) + lead_in / 2)[-_N_RIVAL_ROWS:]
        wanted = np.flatnonzero(self._sum_downs[rows].any(axis=0))
        places = (wanted * self._row + column)[:, None] + self._spacings
        # The upchirp filter spreads a downchirp over three rows.
        levels = pulses.levels
        spread = (levels[..., wanted - 1] + levels[..., wanted] + levels[..., wanted + 1]) / 3
        powers = power(self._at(pulses.downs, self._bands, places))
        powers /= spread.transpose(2, 0, 1)[:, self._bands]
        falling = self._sum_downs[rows][:, wanted] @ (powers @ np.ones(levels.shape[1], np.float32))

        totals = (rising + lead_in).T[rows][:, self._bands] + falling
        totals *= falling > still_rising.T[rows][:, self._bands]
        best = np.argpartition(totals.ravel(), -_N_PAIRS)[-_N_PAIRS:]
        best_rows, pairs = np.divmod(best[totals.ravel()[best] > 0], self._spacings.size)
        return rows[best_rows], pairs

    def _rank(
        self, pulses: _Pulses, column: int, rows: Ints, pairs: Ints, lead_in: Floats
    ) -> Candidate:
        """Score each pair coherently, over a bin of finer carrier offsets."""
        bands, cfos = self._bands[pairs, None], self._cfos_bins[pairs, None]
        slot_rows = rows[:, None] + self._slots
        places = slot_rows * self._row + column + self._spacings[pairs, None] * self._down
        ups, downs = places[:, : self._n_ups], places[:, self._n_ups :]
        values = np.concatenate(
            [self._at(pulses.ups, bands, ups), self._at(pulses.downs, bands, downs)], axis=1
        )
        # A pulse has the carrier's phase at its own place, and a term from the chirp's curvature.
        curvature = (0.5 - self._down) * cfos / self._n_chips
        values *= phasors(-cfos * (places / self._row + curvature))[..., None]
        # One level for the whole preamble, but for its first row, which the last frame may reach.
        levels = pulses.levels[bands, :, slot_rows]
        levels[:, 1:] = levels[:, 1:].sum(axis=1, keepdims=True) / (self._slots.size - 1)
        np.maximum(levels[:, 0], levels[:, 1], out=levels[:, 0])
        values /= np.sqrt(levels)
        by_path = power(values.swapaxes(1, 2).reshape(-1, self._slots.size) @ self._steering)
        fits = by_path.reshape(rows.size, -1, _N_FINE_OFFSETS).sum(axis=1)

        best = float(fits.max())
        fits = (fits + lead_in[rows, None]).ravel()
        rivals = np.flatnonzero(fits >= fits.max() - max(8, 0.1 * best))
        guesses: list[Track] = []
        untied: list[Track] = []
        for rival in rivals[np.argsort(-fits[rivals])].tolist():
            index, fine = divmod(rival, _N_FINE_OFFSETS)
            row, spacing = int(rows[index]), int(self._spacings[pairs[index]])
            if row >= _N_TAKEN:
                if guesses:
                    continue
                break  # The next window will see this frame whole.
            cfo_bins = float(cfos[index, 0] + self._fine_bins[fine])
            pulse = pulses.first + row * self._row + column
            guess = self._track(pulse, spacing, cfo_bins, self._drift_per_bin * cfo_bins)
            if not guesses:
                untied = self._untied_tracks(pulse, spacing, cfo_bins)
            if not any(_alike(guess, other) for other in guesses):
                guesses.append(guess)
                if len(guesses) == _MAX_GUESSES:
                    break
        return Candidate(guesses, untied, best)

    def _untied_tracks(self, first_pulse: int, spacing: int, cfo_bins: float) -> list[Track]:
        """At high SF, drift moves the pulses apart by as much as a whole bin of offset does."""
        tracks = []
        for alias_bins in (cfo_bins - 1, cfo_bins, cfo_bins + 1):
            slip_chips = spacing / self._oversampling - 2 * alias_bins
            drift_chips = slip_chips / (self._down_centre - self._up_centre)
            if abs(drift_chips) < _MAX_UNTIED_CLOCK * self._n_chips:
                tracks.append(self._track(first_pulse, spacing, alias_bins, drift_chips))
        return tracks

    def _track(self, first_pulse: int, spacing: int, cfo_bins: float, drift_chips: float) -> Track:
        pulse_chips = first_pulse / self._oversampling - self._n_chips / 2
        by_ups = pulse_chips + cfo_bins - drift_chips * (self._up_centre + 0.5)
        by_downs = pulse_chips + spacing / self._oversampling - cfo_bins
        by_downs -= drift_chips * (self._down_centre + 0.5)
        share = 1 - self._n_ups / self._slots.size
        return Track((1 - share) * by_ups + share * by_downs, cfo_bins, drift_chips)


# A run makes a receiver for each capture, and a search holds no state.
search_for = lru_cache(maxsize=8)(Search)


def _alike(one: Track, other: Track) -> bool:
    """Whether refining the two would lead to the same place."""
    return abs(one.start_chips - other.start_chips) < 1 and abs(one.cfo_bins - other.cfo_bins) < 0.1
