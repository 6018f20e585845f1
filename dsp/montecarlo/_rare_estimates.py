"""Channel estimates that make a symbol error, drawn on purpose, with the weights that undo that.

Vectors are real here, ``(2 n_paths, n_blocks)``. The signal in a bin is the estimate's dot product
with that bin's *slope*, over the estimate's norm.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from dsp._scenario import Scenario
from dsp.arrays import Floats
from dsp.montecarlo._blocks import bin_amplitude, couplings

_SHARING = 0.2  # how often a partner is put into each bin that is already occupied
_NULL_POWER = 6.0  # about that of the largest empty bin
_N_PHASES = 16  # tried for a complex partner


class Estimates(NamedTuple):
    signals: Floats  # (2 real and imaginary, n_symbols, n_blocks), the wanted symbol first
    log_weight: Floats
    idle_power: Floats  # of the error's part that leaks nowhere, over its true variance


def dot(first: Floats, second: Floats) -> Floats:
    return np.einsum("db,db->b", first, second)


def n_idle_dimensions(link: Scenario) -> int:
    """The directions in which the estimate's error only adds to its norm."""
    return 0 if link.knows_channel else 2 * link.n_paths - (2 if link.n_tx == 1 else 4)


def draw_estimates(
    link: Scenario, snr_db: float, channel: Floats, idle_scale: Floats, rng: np.random.Generator
) -> Estimates:
    """The signals that one output of each block sees.

    The error's idle part is drawn with ``idle_scale`` times its variance; the caller weighs that.
    """
    amplitude, n_blocks = bin_amplitude(link, snr_db), channel.shape[-1]
    slopes = amplitude * _slopes(link, channel, rng)
    if link.knows_channel:
        signals = np.einsum("pkdb,db->pkb", slopes, channel) / np.sqrt(dot(channel, channel))
        return Estimates(signals, np.zeros(n_blocks), np.zeros(n_blocks))

    # From here on, all is in a basis of the directions that matter, in units of the error's spread.
    leaking = list(slopes[0, 1:]) if link.n_tx > 2 else [*slopes[0, 1:], *slopes[1]]
    basis = _orthonormal([channel, *leaking])
    idle_power: Floats = np.zeros(n_blocks)
    if n_idle := n_idle_dimensions(link):
        idle_power = idle_scale * rng.chisquare(n_idle, n_blocks)
    slopes = np.einsum("pkdb,edb->pkeb", slopes, basis)
    log_weight = _share_bins(link, slopes, rng)
    norm = np.sqrt(dot(channel, channel) * 2 / link.error_variance(snr_db))
    estimate, log_error_weight = _draw_error(link, slopes, norm, idle_power, rng)
    estimate[0] += norm
    estimate /= np.sqrt(dot(estimate, estimate) + idle_power)
    signals = np.einsum("pkeb,eb->pkb", slopes, estimate)
    return Estimates(signals, log_weight + log_error_weight, idle_power)


def _slopes(link: Scenario, channel: Floats, rng: np.random.Generator) -> Floats:
    """``(2 real and imaginary, n_symbols, 2 n_paths, n_blocks)``, for a random output a block."""
    n_symbols, n_blocks = link.code.n_symbols, channel.shape[-1]
    by_antenna = channel.reshape(2 * link.n_tx, link.n_rx, n_blocks)
    slopes = np.empty((2, n_symbols, *channel.shape))
    # Blocks are alike, so only the number that take each output matters.
    edges = np.r_[0, rng.multinomial(n_blocks, [1 / n_symbols] * n_symbols).cumsum()]
    for output, table in enumerate(couplings(link.n_tx)):
        table = np.roll(table, -output, axis=0)
        part = slice(edges[output], edges[output + 1])
        products = np.tensordot(np.stack([table.real, table.imag]), by_antenna[..., part], 1)
        slopes[..., part] = products.reshape(slopes[..., part].shape)
    return slopes


def _orthonormal(vectors: list[Floats]) -> Floats:
    """Gram-Schmidt on each block's vectors."""
    basis: list[Floats] = []
    for index, vector in enumerate(vectors):
        if index:
            # G3's slopes are dependent on a channel without fading.
            nudge = np.cos(index * np.arange(1, len(vector) + 1) ** 2)[:, None]
            vector = vector + 1e-8 * nudge * np.sqrt(dot(vector, vector))
        for unit in basis:
            vector = vector - dot(unit, vector) * unit
        basis.append(vector / np.sqrt(dot(vector, vector)))
    return np.array(basis)


def _share_bins(link: Scenario, slopes: Floats, rng: np.random.Generator) -> Floats:
    """Let equal symbols share a bin, far more often than they do. Returns the log weights."""
    n_symbols, n_blocks = slopes.shape[1], slopes.shape[-1]
    log_weight, true_chance = np.zeros(n_blocks), 1 / link.n_bins
    occupied = np.ones((n_symbols, n_blocks), dtype=bool)
    for later in range(1, n_symbols):
        n_occupied = occupied[:later].sum(axis=0)
        home = np.asarray(rng.random(n_blocks) / _SHARING, dtype=int)
        moves = np.flatnonzero(home < later)
        moves = moves[occupied[home[moves], moves]]
        slopes[:, home[moves], :, moves] += slopes[:, later, :, moves]
        slopes[:, later, :, moves] = 0
        occupied[later, moves] = False
        stays = (1 - n_occupied * true_chance) / (1 - n_occupied * _SHARING)
        log_weight += np.log(np.where(occupied[later], stays, true_chance / _SHARING))
    return log_weight


def _draw_error(
    link: Scenario, slopes: Floats, norm: Floats, idle_power: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """The estimate's error, ``(n_directions, n_blocks)``, and its log weight.

    The wanted bin's lead over a rival is linear in the estimate. The error is drawn around the
    point where it and the noise wipe out that lead most cheaply, for one rival or another.
    """
    wanted, (real, imaginary) = slopes[0, 0], slopes[:, 1:]
    n_phases = 1 if link.coherent else _N_PHASES if link.n_tx == 2 else 2
    phases = 2 * np.pi * np.arange(n_phases)[:, None, None, None] / n_phases
    partners = (np.cos(phases) * real + np.sin(phases) * imaginary).reshape(-1, *wanted.shape)
    leads = np.concatenate([wanted[None], wanted - partners])
    # Before the division by the estimate's norm, a lead's noise has that norm for its spread.
    variances = np.sum(leads**2, axis=1) + norm**2 + idle_power
    means = leads[:, 0] * norm
    centres = -leads * (means / variances)[:, None]
    spreads = np.ones_like(means)
    odds = -(np.maximum(means, 0) ** 2) / (2 * variances)
    odds[0] += np.log(link.n_bins)  # the first lead is over all the empty bins
    chances = 0.7 * special.softmax(odds, axis=0) + 0.25 / len(odds)
    if link.n_tx == 1 and not link.coherent:
        # With no partner, the error must null the wanted bin: a small target, at any phase.
        target = _NULL_POWER * (idle_power + 2)
        left = target / (target + wanted[0] ** 2)
        centres = np.concatenate([centres, [wanted / wanted[0] * norm * (left - 1)]])
        spreads, chances = np.vstack([spreads, np.sqrt(left)]), np.vstack([chances, chances]) / 2
    # The true law comes last. It bounds the weights.
    centres = np.concatenate([centres, np.zeros((1, *wanted.shape))])
    spreads = np.vstack([spreads, np.ones_like(norm)])
    chances = np.vstack([chances, np.full_like(norm, 0.05)])

    picks = np.sum(chances[:-1].cumsum(axis=0) < rng.random(norm.size), axis=0)
    blocks = np.arange(norm.size)
    error = centres[picks, :, blocks].T + spreads[picks, blocks] * rng.standard_normal(wanted.shape)
    densities = -np.sum((error - centres) ** 2, axis=1) / (2 * spreads**2)
    densities -= len(wanted) * np.log(spreads)
    return error, densities[-1] - special.logsumexp(densities + np.log(chances), axis=0)
