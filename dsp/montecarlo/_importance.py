"""Importance sampling: draw the fades, estimates and noise that make errors, and weigh each draw.

Each weight is the exact ratio of the true density to the one drawn from, so the estimate is
unbiased whatever the tilt. A good tilt only makes it quick.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from dsp._scenario import Scenario
from dsp.arrays import Floats
from dsp.montecarlo._blocks import bin_amplitude
from dsp.montecarlo._rare_estimates import dot, draw_estimates, n_idle_dimensions
from dsp.montecarlo._rare_noise import draw_decisions

_MIXTURE = (0.75, 0.2, 0.05)  # the fitted tilt, a wider one, and the true law, which bounds weights
_N_TUNING_BLOCKS = 4096
_N_EFFECTIVE = 30  # the fewest draws that a tuning round may rest on
_MAX_ROUNDS = 12


class Tilt(NamedTuple):
    """Factors on the true law."""

    direct: float = 1.0  # on the direct rays
    scatter: float = 1.0  # on the variance of the channel
    idle: float = 1.0  # on the variance of the part of the estimate's error that leaks nowhere


class _Moments(NamedTuple):
    """All that a tilt's density needs to know of the draws, each ``(n_blocks,)``."""

    along_rays: Floats  # the channel's part along the direct rays
    across_rays: Floats  # the squared norm of the rest
    idle_power: Floats


class _Draws(NamedTuple):
    moments: _Moments
    log_weight: Floats
    wrong: Floats  # the share of the symbol's bits


def draw_weighted_errors(
    link: Scenario, snr_db: float, tilt: Tilt, rng: np.random.Generator, n_blocks: int
) -> Floats:
    """For one symbol of each block, its share of wrong bits times its weight, ``(n_blocks,)``."""
    draws = _draw(link, snr_db, tilt, rng, n_blocks)
    return draws.wrong * np.exp(draws.log_weight)


def tuned_tilt(link: Scenario, snr_db: float, rng: np.random.Generator) -> Tilt:
    """Fit the tilt to the draws that make errors, by the cross-entropy method."""
    # Start from fades as deep as the noise and the estimate's error.
    disturbance = 4 * link.n_tx / bin_amplitude(link, snr_db) ** 2
    disturbance += 2 * float(link.error_variance(snr_db))
    shrink = disturbance / (disturbance + link.fading.scattered_power)
    tilt, n_settled = Tilt(shrink, shrink), 0
    for _ in range(_MAX_ROUNDS):
        draws = _draw(link, snr_db, tilt, rng, _N_TUNING_BLOCKS)
        weights, is_tempered = _tempered(draws.log_weight)
        tilt = _fitted(link, draws.moments, weights)
        n_settled += not is_tempered
        if n_settled == 3:
            break
    return tilt


def _tempered(log_weight: Floats) -> tuple[Floats, bool]:
    """Weights that sum to 1, flattened if need be so that a few draws cannot decide the fit."""
    exponent = 1.0
    while True:
        weights = special.softmax(exponent * log_weight)
        if weights @ weights * _N_EFFECTIVE <= 1 or exponent < 1e-30:
            return weights, exponent < 1
        exponent *= 0.7


def _ray_norm(link: Scenario) -> float:
    return math.sqrt(link.n_paths * (1 - link.fading.scattered_power))


def _scattered(link: Scenario, direct: float, moments: _Moments) -> Floats:
    """The squared distance of the channel from its tilted mean, over the true variance."""
    distance = (moments.along_rays - direct * _ray_norm(link)) ** 2 + moments.across_rays
    return distance / (link.fading.scattered_power / 2)


def _fitted(link: Scenario, moments: _Moments, weights: Floats) -> Tilt:
    direct = scatter = idle = 1.0
    if link.fading.scattered_power:
        if rays := _ray_norm(link):
            direct = float(weights @ moments.along_rays) / rays
        scatter = float(weights @ _scattered(link, direct, moments)) / (2 * link.n_paths)
    if n_idle := n_idle_dimensions(link):
        idle = max(float(weights @ moments.idle_power) / n_idle, 1.0)
    return Tilt(direct, scatter, idle)


def _log_density(link: Scenario, tilt: Tilt, moments: _Moments) -> Floats:
    """Up to a constant that all tilts share."""
    total = moments.idle_power / tilt.idle + n_idle_dimensions(link) * math.log(tilt.idle)
    if link.fading.scattered_power:
        total += _scattered(link, tilt.direct, moments) / tilt.scatter
        total += 2 * link.n_paths * math.log(tilt.scatter)
    return -total / 2


def _draw(
    link: Scenario, snr_db: float, tilt: Tilt, rng: np.random.Generator, n_blocks: int
) -> _Draws:
    wider = 1 + 1.5 / math.sqrt(link.n_paths)
    laws = (tilt, tilt._replace(scatter=tilt.scatter * wider), Tilt())
    direct, scatter, idle = np.array(laws)[rng.choice(3, n_blocks, p=_MIXTURE)].T
    axis = np.repeat([1 / math.sqrt(link.n_paths), 0], link.n_paths)[:, None]
    channel = rng.standard_normal((2 * link.n_paths, n_blocks))
    channel *= np.sqrt(scatter * link.fading.scattered_power / 2)
    channel += axis * (direct * _ray_norm(link))
    estimates = draw_estimates(link, snr_db, channel, idle, rng)

    along_rays = axis[:, 0] @ channel
    across = channel - axis * along_rays
    moments = _Moments(along_rays, dot(across, across), estimates.idle_power)
    densities = np.array([_log_density(link, law, moments) for law in laws])
    log_weight = densities[-1] - np.logaddexp.reduce(densities + np.log(_MIXTURE)[:, None])

    amplitudes = estimates.signals[0] if link.coherent else np.hypot(*estimates.signals)
    is_wrong, log_noise_weight = draw_decisions(link, amplitudes, rng)
    wrong = is_wrong * np.bitwise_count(rng.integers(1, link.n_bins, n_blocks)) / link.sf
    return _Draws(moments, log_weight + estimates.log_weight + log_noise_weight, wrong)
