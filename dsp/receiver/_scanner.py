"""Turns a stream of samples, in pieces of any size, into the frames found in it."""

import math
from abc import ABC, abstractmethod
from typing import Generic, TypeVar

import numpy as np
from scipy import special

from dsp._slots import KnownSlots
from dsp.arrays import IQ
from dsp.receiver._correlator import NeedSamples, Stream, Track
from dsp.receiver._front_end import FrontEnd
from dsp.receiver._lock import Lock, lock_on
from dsp.receiver._search import STEP_SYMBOLS, Search
from dsp.waveform import Waveform

Frame = TypeVar("Frame")

_FALSE_FRAMES_A_SECOND = 0.02 / 600
_DEFAULT_MAX_PPM = 30.0
_MAX_OFFSET_BANDWIDTHS = 3.0
# Pieces this size stay in the processor's cache.
_PIECE_SAMPLES = 1 << 16


class Scanner(ABC, Generic[Frame]):
    """The search depends only on where the last frame ended, so pieces change nothing."""

    def __init__(
        self,
        waveform: Waveform,
        known: KnownSlots,
        *,
        carrier_hz: float | None,
        centre_hz: float,
        max_offset_hz: float | None,
        history_symbols: int = 4,
    ) -> None:
        bandwidth_hz = waveform.bandwidth_hz
        if max_offset_hz is None:
            max_offset_hz = carrier_hz * _DEFAULT_MAX_PPM * 1e-6 if carrier_hz else bandwidth_hz / 4
        if not 0 < max_offset_hz <= _MAX_OFFSET_BANDWIDTHS * bandwidth_hz:
            raise ValueError(
                f"the carrier offset to search must be above 0 and at most "
                f"{_MAX_OFFSET_BANDWIDTHS:g} bandwidths (got {max_offset_hz:.0f} Hz); "
                "lower the crystal tolerance"
            )
        # Beyond half the sample rate, an offset is another one's alias.
        max_offset_hz = min(max_offset_hz, 0.45 * waveform.sample_rate_hz)
        oversampling = 2
        while oversampling * bandwidth_hz < 1.2 * bandwidth_hz + 2 * max_offset_hz:
            oversampling *= 2
        self._waveform, self._known, self._oversampling = waveform, known, oversampling
        self._symbol_samples = oversampling * waveform.n_chips
        self._front_end = FrontEnd(
            waveform.sample_rate_hz,
            oversampling * bandwidth_hz,
            bandwidth_hz,
            max_offset_hz,
            centre_hz,
        )
        self._drift_per_bin = -bandwidth_hz / carrier_hz if carrier_hz else 0.0
        max_cfo_bins = max_offset_hz * waveform.symbol_duration_s
        self._search = Search(known, waveform.sf, oversampling, max_cfo_bins, self._drift_per_bin)
        # Noise gets a try at each half chip, and at each half width of the fit's frequency peak.
        self._tries_a_second = 2 * bandwidth_hz * 4 * (max_cfo_bins + 1) * known.duration

        self._history = (history_symbols + math.ceil(max_cfo_bins / waveform.n_chips)) * (
            self._symbol_samples
        )
        self._pieces: list[IQ] = []
        self._first = -self._history
        self._stop = self._cursor = self._wanted_stop = 0
        self._n_input = 0
        self._n_rx = 0
        self._pending_lock: Lock | None = None
        self._ended = False

    def push(self, samples: IQ) -> list[Frame]:
        """Take the next samples, ``(n_rx, n)``, and return the frames that they complete."""
        if self._ended:
            raise ValueError("this receiver has been flushed; make a new one for a new stream")
        samples = np.asarray(samples, dtype=np.complex64)
        if samples.ndim != 2 or len(samples) != (self._n_rx or len(samples)) or not len(samples):
            raise ValueError(
                f"'samples' must be ({self._n_rx or 'n_rx'}, n), a row for each antenna "
                f"(got shape {samples.shape})"
            )
        if not self._n_rx:
            self._n_rx = len(samples)
            self._pieces = [np.zeros((self._n_rx, self._history), np.complex64)]
        self._n_input += samples.shape[1]
        frames = []
        for start in range(0, samples.shape[1], _PIECE_SAMPLES):
            self._append(self._front_end.process(samples[:, start : start + _PIECE_SAMPLES]))
            frames += self._scan(until=math.inf)
        return frames

    def flush(self) -> list[Frame]:
        """End the stream, and return its last frames. One that it cuts short is marked so."""
        was_open, self._ended = self._n_rx and not self._ended, True
        if not was_open:
            return []
        silence = np.zeros((self._n_rx, self._front_end.latency_samples), np.complex64)
        self._append(self._front_end.process(silence))
        end = self._n_input / self._front_end.input_per_output
        # A frame that starts later than this has lost part of its preamble.
        last_start = end - (self._known.duration - 2) * self._symbol_samples
        frames = []
        while self._cursor < last_start:
            missing = max(self._wanted_stop - self._stop, 0)
            self._append(np.zeros((self._n_rx, missing), np.complex64))
            frames += self._scan(until=last_start)
        return frames

    def receive(self, samples: IQ) -> list[Frame]:
        """Every frame in one whole capture, ``(n_rx, n)``: ``push``, then ``flush``."""
        return self.push(samples) + self.flush()

    @abstractmethod
    def _read(self, stream: Stream, lock: Lock) -> tuple[Frame | None, float]:
        """Read the frame at ``lock``. Also returns where the search resumes, in chips."""

    def _append(self, piece: IQ) -> None:
        if not np.isfinite(piece.view(np.float32) if piece.flags.c_contiguous else piece).all():
            raise ValueError("the samples hold NaN or infinite values; replace them with zeros")
        self._pieces.append(piece)
        self._stop += piece.shape[1]

    def _stream(self) -> Stream:
        samples = np.concatenate(self._pieces, axis=1)
        return Stream(samples, self._first, self._waveform.sf, self._oversampling)

    def _scan(self, until: float) -> list[Frame]:
        if self._stop < self._wanted_stop:
            return []
        stream = self._stream()
        frames: list[Frame] = []
        try:
            while self._cursor < until:
                frames += self._step(stream)
        except NeedSamples as need:
            self._wanted_stop = need.stop
        keep_from = min(max(self._cursor - self._history, self._first), self._stop)
        self._pieces, self._first = [stream.samples[:, keep_from - self._first :]], keep_from
        return frames

    def _step(self, stream: Stream) -> list[Frame]:
        """Move the cursor past the next frame, or past one window that has none."""
        lock = self._pending_lock = self._pending_lock or self._find(stream)
        if lock is None:
            self._cursor += STEP_SYMBOLS * self._symbol_samples
            return []
        frame, end_chips = self._read(stream, lock)
        self._pending_lock = None
        self._cursor = max(round(end_chips * self._oversampling), self._cursor + 1)
        return [] if frame is None else [frame]

    def _find(self, stream: Stream) -> Lock | None:
        n_paths = self._n_rx * self._known.n_tx
        min_score = special.gammainccinv(n_paths, _FALSE_FRAMES_A_SECOND / self._tries_a_second)
        for candidate in self._search.candidates(stream, self._cursor):
            if candidate.score < 0.55 * min_score:
                continue
            locks = self._locks(stream, candidate.guesses, min_score)
            if not any(lock.timing.tied for lock in locks):
                locks += self._locks(stream, candidate.untied, min_score)
            if locks:
                return max(locks, key=lambda lock: lock.fit.score)
        return None

    def _locks(self, stream: Stream, guesses: list[Track], min_score: float) -> list[Lock]:
        tried = (lock_on(stream, g, self._known, self._drift_per_bin, min_score) for g in guesses)
        return [lock for lock in tried if lock]

    def _input_sample(self, chips: float) -> float:
        return chips * self._oversampling * self._front_end.input_per_output
