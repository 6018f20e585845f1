"""Reads a frame's slots, refining timing and phase on its data as it goes."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dsp._slots import KnownSlots
from dsp.arrays import IQ, Floats, phasors, power
from dsp.codes import Code, combine
from dsp.receiver._correlator import Stream, Track, correlate
from dsp.receiver._lock import KnownFit, Lock, fit_known
from dsp.receiver._phase import PhaseTrack, track_phase
from dsp.receiver._timing import TimingErrors, fit_timing, moved_chips, neighbours

_MAX_ROUNDS = 16
# Data cannot tell a chip of timing from the next symbol value, so it is read only as far as the
# timing is known this well.
_TRUSTED_CHIPS = 0.2
_SETTLED_CHIPS = 0.07
_SETTLED_BINS = 0.06


@dataclass(frozen=True)
class Reading:
    """A frame's bins, with the carrier's phase taken out.

    Attributes:
        known: ``(n_known, n_rx, n_chips)``.
        data: ``(n_blocks, n_slots, n_rx, n_chips)``.
    """

    track: Track
    known: IQ
    data: IQ


def read_at(stream: Stream, track: Track, known: KnownSlots, code: Code, n_blocks: int) -> Reading:
    """Read the frame exactly where ``track`` says."""
    starts = np.concatenate([known.starts, known.duration + np.arange(n_blocks * code.n_slots)])
    down = np.concatenate([known.down, np.tile(code.conjugated_mask, n_blocks)])
    bins = correlate(stream, track, starts, down)
    data = bins[len(known) :].reshape(n_blocks, code.n_slots, *bins.shape[1:])
    return Reading(track, bins[: len(known)], data)


def read_tracking(
    stream: Stream, lock: Lock, known: KnownSlots, code: Code, n_blocks: int, drift_per_bin: float
) -> Reading:
    """Read the frame, reaching further into it as the clock's drift becomes known."""
    timing, n_read, n_repeats = lock.timing, 0, 0
    for rounds_left in range(_MAX_ROUNDS, 0, -1):
        trusted = int((timing.horizon(_TRUSTED_CHIPS) - known.duration) / code.n_slots)
        n_read = min(n_blocks, max(trusted, math.ceil(1.5 * n_read), 2))
        if rounds_left == 1:
            n_read = n_blocks
        track = timing.track
        reading = read_at(stream, track, known, code, n_read)
        fit = fit_known(reading.known, known, stream.sf)
        slot_times = known.duration + 0.5 + np.arange(n_read * code.n_slots).reshape(n_read, -1)
        block_times = slot_times.mean(axis=1)
        phase = track_phase(code, reading.data, block_times, fit, known.duration)
        reading.known[:] *= phasors(-phase.at(fit.timing.times) / (2 * np.pi))[:, None, None]
        reading.data[:] *= phasors(-phase.at(slot_times) / (2 * np.pi))[..., None, None]

        cfo_bins = track.cfo_bins + phase.cfo_bins
        errors = fit.timing + _data_timing(code, reading.data, block_times, fit, phase, stream.sf)
        timing = fit_timing(errors, track, drift_per_bin * cfo_bins, stream.n_chips)
        timing = replace(timing, track=replace(timing.track, cfo_bins=cfo_bins))
        if n_read == n_blocks:
            moved = moved_chips(track, timing.track, float(slot_times[-1, -1]))
            n_repeats += 1
            if (moved < _SETTLED_CHIPS and abs(phase.cfo_bins) < _SETTLED_BINS) or n_repeats > 3:
                break
    return replace(reading, track=timing.track)


def _data_timing(
    code: Code, data: IQ, block_times: Floats, fit: KnownFit, phase: PhaseTrack, sf: int
) -> TimingErrors:
    """From each symbol's likeliest value, trusted as far as it is likely."""
    likeliest = phase.probabilities.argmax(axis=-1)[..., None]
    values = np.take_along_axis(phase.values, likeliest, axis=-1)[..., 0]
    trust = np.take_along_axis(phase.probabilities, likeliest, axis=-1)[..., 0] ** 2
    matched = fit.gains / (fit.noise[:, None] * np.float32(math.sqrt(code.n_tx)))
    snr = float((power(fit.gains) / fit.noise[:, None]).sum()) / (code.n_tx * code.rate)
    beside, weights = neighbours(values, sf)
    sides = np.take_along_axis(data, beside.reshape(len(data), 1, 1, -1), axis=-1)
    combined = combine(code, sides, matched).reshape(*values.shape, *beside.shape[1:])
    offsets = np.einsum("bjjm,bjm->bj", combined, weights).real
    return TimingErrors(block_times, -(trust * offsets).sum(axis=1), snr * trust.sum(axis=1))
