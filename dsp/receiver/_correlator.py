"""The matched filter: from samples to one bin for each chirp value, in each slot."""

from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
import numpy.typing as npt
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from dsp._slots import KnownSlots
from dsp.arrays import IQ, Floats, Ints, phasors, power, tone
from dsp.chirps import base_chirp

_DELAY_STEPS = 32  # to a sample
_TAPER_SHARE = 0.25
_SIGNAL_BINS = 3


@dataclass(frozen=True)
class Track:
    """Where a frame lies in time and frequency.

    Attributes:
        start_chips: The start of its first slot, in the receiver's chips.
        cfo_bins: Its carrier offset, in cycles a symbol.
        drift_chips: How much longer than nominal each of its symbols is.
    """

    start_chips: float
    cfo_bins: float
    drift_chips: float

    def shifted(self, symbols: float, n_chips: int) -> "Track":
        """The same frame, with its time counted from ``symbols`` later."""
        start_chips = self.start_chips + symbols * (n_chips + self.drift_chips)
        return Track(start_chips, self.cfo_bins, self.drift_chips)


@dataclass(frozen=True)
class Stream:
    """A stretch of the front end's output: ``(n_rx, n)``, from sample ``first``.

    An ``inverted`` stream is read conjugated.
    """

    samples: IQ
    first: int
    sf: int
    oversampling: int
    inverted: bool = False
    _views: dict[int, IQ] = field(default_factory=dict)

    @property
    def n_chips(self) -> int:
        return 1 << self.sf

    @property
    def symbol_samples(self) -> int:
        return self.oversampling << self.sf

    @property
    def stop(self) -> int:
        return self.first + self.samples.shape[1]

    def read_as(self, inverted: bool) -> "Stream":
        return self if inverted == self.inverted else replace(self, inverted=inverted)

    def require(self, stop: int) -> None:
        if stop > self.stop:
            raise NeedSamples(stop)

    def windows(self, starts: Ints, length: int) -> IQ:
        """Copies of the samples from each of ``starts``: ``(n_starts, n_rx, length)``."""
        if length not in self._views:  # Making a view takes longer than the copy.
            self._views[length] = sliding_window_view(self.samples, length, axis=1).swapaxes(0, 1)
        chosen = self._views[length][np.maximum(starts - self.first, 0)]
        return np.conjugate(chosen, out=chosen) if self.inverted else chosen


class NeedSamples(Exception):
    """The work must wait until the stream has reached sample ``stop``."""

    def __init__(self, stop: int) -> None:
        self.stop = stop


@lru_cache(maxsize=4)
def _filters(sf: int, oversampling: int) -> IQ:
    """``(up or down, fractional delay, frequency)``, scaled so that a unit chirp gives 1."""
    up = base_chirp(sf, oversampling)
    matched = fft.fft(np.stack([up, up.conj()])).conj() / np.float32(up.size**2)
    delays = np.linspace(-0.5, 0.5, _DELAY_STEPS + 1)
    return matched[:, None] * phasors(np.outer(delays, fft.fftfreq(up.size)))


@lru_cache(maxsize=4)
def _start_phasors(sf: int) -> IQ:
    """``(up or down, value)``: what turns a cyclic shift into the chirp that starts at phase 0."""
    return np.stack([base_chirp(sf), base_chirp(sf).conj()])


def _cut(stream: Stream, track: Track, starts: Floats) -> tuple[IQ, Floats, Floats]:
    """Each slot's samples, the delay that rounding left in it, and its time in the frame."""
    oversampling = stream.oversampling
    origin = track.start_chips * oversampling
    # Slots are aligned at their middles, so that drift within one errs both ways.
    exact = starts * ((stream.n_chips + track.drift_chips) * oversampling)
    exact += origin + track.drift_chips * oversampling / 2
    whole = np.rint(exact)
    stream.require(int(whole.max()) + stream.symbol_samples)
    windows = stream.windows(whole.astype(np.int64), stream.symbol_samples)
    return windows, exact - whole, (whole - origin) / stream.symbol_samples


def correlate(stream: Stream, track: Track, starts: Floats, down: npt.NDArray[np.bool_]) -> IQ:
    """Correlate each slot with every chirp value: ``(n_slots, n_rx, n_chips)``.

    Every chirp is a cyclic shift of one, so this is one circular correlation, read at whole
    chips. Unlike a filter and decimator, it loses none of a chirp's energy at the band's edges.
    Carrier phase is counted from the frame's start.
    """
    windows, delays, times = _cut(stream, track, starts)
    windows *= tone(-track.cfo_bins / stream.symbol_samples, stream.symbol_samples)
    spectra = fft.fft(windows, overwrite_x=True)
    steps = (delays * _DELAY_STEPS + (_DELAY_STEPS + 1) / 2).astype(np.int64)
    directions = down.view(np.uint8)
    spectra *= _filters(stream.sf, stream.oversampling)[directions, steps][:, None]
    folded = spectra[..., : stream.n_chips]
    for alias in range(1, stream.oversampling):
        folded = folded + spectra[..., alias * stream.n_chips : (alias + 1) * stream.n_chips]
    bins = fft.fft(folded, overwrite_x=True)
    turns = _start_phasors(stream.sf).take(directions, axis=0)
    turns *= phasors(-track.cfo_bins * times)[:, None]
    bins *= turns[:, None]
    return bins


@lru_cache(maxsize=4)
def _noise_probe(sf: int, oversampling: int) -> tuple[IQ, Ints, IQ, float]:
    """Tapered dechirpers, the bins to read, the signal's leak into them, and their worth."""
    up = base_chirp(sf, oversampling)
    from_edge = np.minimum(np.arange(up.size) + 0.5, np.arange(up.size)[::-1] + 0.5) / up.size
    taper = np.sin(np.pi / 2 * np.minimum(from_edge / (_TAPER_SHARE / 2), 1)) ** 2
    taper /= np.sqrt(up.size * np.sum(taper**2))
    above = np.arange(_SIGNAL_BINS, (1 << sf) // 4)
    empty = np.concatenate([above, -above])
    leak = fft.fft(taper)[empty] / taper.sum()
    n_independent = empty.size * np.sum(taper**2) ** 2 / (up.size * np.sum(taper**4))
    dechirpers = (np.stack([up.conj(), up]) * taper).astype(np.complex64)
    return dechirpers, empty, leak.astype(np.complex64), float(n_independent)


def measure_noise(stream: Stream, track: Track, known: KnownSlots) -> tuple[Floats, float]:
    """Noise power in one bin of each antenna, ``(n_rx,)``, and its degrees of freedom.

    A preamble chirp, dechirped, is a tone. Tapering removes the clicks at its ends, which would
    otherwise pass for noise 20 to 30 dB below the signal.
    """
    plain = known.plain
    dechirpers, empty, leak, n_independent = _noise_probe(stream.sf, stream.oversampling)
    windows, delays, _ = _cut(stream, track, plain.starts)
    # What is left of the delay would move the tone off its bin.
    shifts_bins = np.where(plain.down, -delays, delays) / stream.oversampling - track.cfo_bins
    times = np.arange(stream.symbol_samples) / stream.symbol_samples
    mixers = phasors(shifts_bins[:, None] * times)
    mixers *= dechirpers.take(plain.down.view(np.uint8), axis=0)
    windows *= mixers[:, None]
    spectra = fft.fft(windows, overwrite_x=True)
    residual = spectra.take(empty, axis=-1) - spectra[..., :1] * leak
    total = power(residual).sum(axis=(0, 2)).astype(np.float64)
    return total / (len(plain) * empty.size), n_independent * len(plain)
