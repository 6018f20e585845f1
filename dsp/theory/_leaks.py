"""Where an error in the channel estimate sends a block's power.

Only three directions of the error (one, for one antenna) move power into the block's occupied
bins. Each function here averages over a unit error in those directions, and over which of the
block's symbols happen to be equal and so share a bin.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from dsp.arrays import Floats
from dsp.codes import code_for

_N_CHANNELS = 8192
_N_ERRORS = 8  # for each channel
_SHIFT_STEP = 1 / 16
_PARTNER_STEP = 1 / 64
_TAIL_SLOPE = 6.0
# Their roots spread the channels evenly. The errors use the root of 5, so these start above it.
_PRIMES = [n for n in range(7, 110) if all(n % k for k in range(2, n))]


class Leaks(NamedTuple):
    """Cases that add the same ``shift`` to the wanted bin."""

    shift: complex
    chances: Floats  # (n_cases,)
    partners: Floats  # (n_cases, n_symbols - 1): the amplitude in each other symbol's bin


def leaks_of(n_bins: int, n_tx: int, n_rx: int, coherent: bool, alignment: float) -> list[Leaks]:
    """A quadrature rule over leaks, whose chances sum to 1.

    ``alignment`` matters to G3 alone: the share of the channel's power that is alike on all paths.
    """
    if n_tx == 1:
        return [Leaks(0 if coherent else 1j, np.ones(1), np.zeros((1, 0)))]
    if n_tx == 2:
        return _alamouti(n_bins, coherent)
    return _pooled(_real_leaks(n_tx, n_rx, alignment), n_bins, coherent)


def _alamouti(n_bins: int, coherent: bool) -> list[Leaks]:
    """The unit error splits into the wanted bin's imaginary part and both parts of the partner."""
    # One coordinate of a point on a sphere is uniform.
    heights, weights = special.roots_legendre(16)
    apart, shared, empty = (1 - 1 / n_bins) * weights / 2, weights / 2 / n_bins, np.zeros((1, 1))
    if coherent:
        cases = [Leaks(z, shared[[i]], empty) for i, z in enumerate(heights)]
        return [Leaks(0, apart, heights[:, None]), *cases]
    radii = np.sqrt(1 - heights**2)
    cases = [Leaks(1j * heights[i], 2 * apart[[i]], radii[[i], None]) for i in range(8)]
    for z, weight in zip(*special.roots_legendre(6), strict=True):
        for azimuth in (np.pi / 8, 3 * np.pi / 8):
            shift = complex(z, math.sqrt(2 * (1 - z * z)) * math.cos(azimuth))
            cases.append(Leaks(shift, np.array([weight / 4 / n_bins]), empty))
    return cases


def _real_leaks(n_tx: int, n_rx: int, alignment: float) -> Floats:
    """Evenly spread samples, ``(3, n)``, of the three partners' leaks in G3 or G4."""
    n_samples = _N_CHANNELS * _N_ERRORS
    index = np.arange(n_samples) + 0.5
    heights, azimuths = 1 - 2 * index / n_samples, np.pi * (1 + math.sqrt(5)) * index
    radii = np.sqrt(1 - heights**2)
    errors = np.stack([radii * np.cos(azimuths), radii * np.sin(azimuths), heights])
    if n_tx == 4:
        return errors

    # G3 lacks a column of the design, so the leaks' covariance follows the channel's direction.
    uniform = np.outer(index[:_N_CHANNELS], np.sqrt(_PRIMES[: 6 * n_rx])) % 1
    channels = special.ndtri(uniform).reshape(-1, 2 * n_rx, 3) * math.sqrt((1 - alignment) / 2)
    channels[:, :n_rx] += math.sqrt(alignment)
    channels /= np.linalg.norm(channels, axis=(1, 2), keepdims=True)
    signs = code_for(3).signs[:4].astype(float)
    couplings = np.einsum("umj,upk->jkmp", signs, signs)
    covariances = np.empty((_N_CHANNELS, 3, 3))
    for wanted in range(4):
        others = np.delete(couplings[wanted], wanted, axis=0)
        slopes = np.einsum("kmp,cnp->cknm", others, channels[wanted::4], optimize=True)
        slopes = slopes.reshape(len(slopes), 3, -1)
        covariances[wanted::4] = slopes @ slopes.swapaxes(1, 2)
    roots = np.linalg.cholesky(covariances + 1e-12 * np.eye(3))
    return np.einsum("ckl,lec->kec", roots, errors.reshape(3, _N_ERRORS, -1)).reshape(3, -1)


def _sharings(n_bins: int) -> Iterator[tuple[float, Floats]]:
    """Each way for three partners to share bins: its chance, and ``(4 bins, 3 partners)`` of 0/1.

    Bin 0 is the wanted one. Sharing is rare, but shared leaks add, and with many antennas they
    set the error floor.
    """
    for bins in itertools.product(range(4), repeat=3):
        if all(bins[k] <= max((0, *bins[:k])) + 1 for k in range(3)):
            chance = math.perm(n_bins - 1, max(bins)) / n_bins**3
            yield chance, (np.arange(4)[:, None] == bins).astype(float)


def _pooled(samples: Floats, n_bins: int, coherent: bool) -> list[Leaks]:
    """Merge the samples that agree in their shift and in their strongest partner."""
    n_cells = round(4 / _PARTNER_STEP)  # no amplitude reaches 2
    n_shifts = round(4 / _SHIFT_STEP)
    sums = np.zeros((4, n_shifts * n_cells))
    for chance, sharing in _sharings(n_bins):
        shift, *partners = sharing @ samples[:, :: 1 if chance > 0.5 else 3]
        one, two, three = partners if coherent else np.abs(partners)
        first = np.maximum(np.maximum(one, two), three)
        last = np.minimum(np.minimum(one, two), three)
        middle = one + two + three - first - last
        steps = np.rint(shift / _SHIFT_STEP)
        # Rounding the shift must not change the margin over the strongest partner.
        first = np.where(first == 0, 0, first + steps * _SHIFT_STEP - shift)
        cells = (steps + n_shifts // 2) * n_cells + np.floor(first / _PARTNER_STEP) + n_cells // 2
        # The weaker partners are averaged as they act: by their power, or as a Gaussian tail grows.
        rest = np.exp(_TAIL_SLOPE * np.array([middle, last])) if coherent else (middle**2, last**2)
        for row, values in zip(sums, (None, first, *rest), strict=True):
            row += np.bincount(cells.astype(int), values, row.size) * chance / shift.size

    groups = []
    for step, group in enumerate(sums.reshape(4, n_shifts, n_cells).swapaxes(0, 1)):
        chances, *totals = group[:, group[0] > 0]
        if chances.size:
            means = np.transpose(totals) / chances[:, None]
            means[:, 1:] = np.log(means[:, 1:]) / _TAIL_SLOPE if coherent else np.sqrt(means[:, 1:])
            means = means if coherent else np.abs(means)
            groups.append(Leaks((step - n_shifts // 2) * _SHIFT_STEP, chances, means))
    return groups
