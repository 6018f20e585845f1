"""A quick look for a frame that comes right after another, from the same transmitter.

With the carrier offset known, the upchirps alone give the time within a symbol, and one product
for each slot then shows where the downchirps are. It costs a fifth of a search.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from dsp._slots import KnownSlots
from dsp.arrays import IQ, Floats, power, tone
from dsp.chirps import base_chirp
from dsp.receiver._correlator import Stream, Track

_BLOCK_SYMBOLS = 8
_CFO_STEPS = 8  # to a bin
# The slots at which the preamble may start, from the last frame's end. The outer two are only
# rivals: a frame beyond them would otherwise be read a slot off.
_FIRST_SLOTS = np.arange(-1, 9)
# In noise powers: how far the best start must lead the next. Closer calls need the search.
_MIN_LEAD = 8.0


class Sighting(NamedTuple):
    """``n_earlier`` upchirps come before the known slots; ``None`` if they run out of view."""

    track: Track
    n_earlier: int | None


@lru_cache(maxsize=4)
def _references(sf: int, oversampling: int, cfo_bins: float) -> tuple[IQ, IQ, IQ]:
    """For one slot: the mixer, the upchirp's matched filter, and ``(n, up or down)``, mixed."""
    up = base_chirp(sf, oversampling)
    mixer = tone(-cfo_bins / up.size, up.size)
    return mixer, fft.fft(up).conj(), np.stack([up.conj(), up], axis=1) * mixer[:, None]


@lru_cache(maxsize=16)
def _patterns(known: KnownSlots) -> tuple[Floats, Floats]:
    """The slots to read, and which of ``(slot, up or down)`` each first slot would fill."""
    plain = known.plain_preamble
    patterns = np.zeros((_FIRST_SLOTS.size, _FIRST_SLOTS.size + int(plain.starts[-1]), 2), "f4")
    for first, pattern in enumerate(patterns):
        pattern[first + plain.starts.astype(int), plain.down.astype(int)] = 1
    slots = _FIRST_SLOTS[0] + np.arange(patterns.shape[1], dtype=float)
    return slots, patterns.reshape(_FIRST_SLOTS.size, -1)


def follow(stream: Stream, cursor: int, known: KnownSlots, last: Track) -> Sighting | None:
    """Where a preamble starts within a few symbols of ``cursor``, if that is beyond doubt."""
    row, oversampling = stream.symbol_samples, stream.oversampling
    slots, patterns = _patterns(known)
    stream.require(cursor + (slots.size + 1) * row)
    rounded_bins = round(last.cfo_bins * _CFO_STEPS) / _CFO_STEPS
    mixer, matched, chirps = _references(stream.sf, oversampling, rounded_bins)

    # Once mixed, a train of upchirps repeats, so each row can be correlated circularly.
    rows = stream.windows(cursor + row // 2 + row * np.arange(_BLOCK_SYMBOLS), row).reshape(-1, row)
    rows *= mixer
    spectra = fft.fft(rows, overwrite_x=True)
    spectra *= matched
    train = power(fft.ifft(spectra, overwrite_x=True)).sum(axis=0)
    column = int(train.argmax())
    before, peak, after = (float(train[(column + step) % row]) ** 0.5 for step in (-1, 0, 1))
    fraction = (after - before) / (2 * (2 * peak - before - after) + 1e-30)
    # The block's middle lies about four symbols in, and an offset moves an upchirp's pulse.
    start_chips = (cursor - row // 2 + column + fraction) / oversampling - 4.5 * last.drift_chips
    grid = Track(start_chips + last.cfo_bins - rounded_bins, last.cfo_bins, last.drift_chips)

    starts = slots * (row + last.drift_chips * oversampling) + (grid.start_chips * oversampling)
    powers = power(stream.windows(np.rint(starts).astype(np.int64), row) @ chirps).sum(axis=1)
    scores = (patterns @ powers.ravel()).tolist()
    second, best = sorted(scores)[-2:]
    noise = float(train.sum()) / rows.size
    first = scores.index(best)
    if best - second <= _MIN_LEAD * noise or first in (0, len(scores) - 1):
        return None
    # The power of an upchirp at half the known slots' amplitude.
    min_power = best / (4 * float(patterns[0].sum()))
    backwards = powers[first - 1 :: -1, 0].tolist()
    n_earlier = next((n for n, each in enumerate(backwards) if each < min_power), None)
    return Sighting(grid.shifted(int(_FIRST_SLOTS[first]), stream.n_chips), n_earlier)
