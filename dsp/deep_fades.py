"""Importance sampling of fades: draw mostly deep ones, and weight each by how rare it is."""

import math

import numpy as np

from dsp.arrays import IQ, power
from dsp.codes import code_for
from dsp.fading import Fading

__all__ = ["draw_deep_fade"]

# Ordinary fades, half-way ones, and those deep enough to cause errors. The ordinary ones show a
# fault that comes only at high level, and keep every weight under 1 / 0.15.
_SHARES = (0.15, 0.15, 0.7)


def draw_deep_fade(
    fading: Fading, rng: np.random.Generator, *, sf: int, n_tx: int, n_rx: int, snr_db: float
) -> tuple[IQ, float]:
    """Path gains, ``(n_rx, n_tx)``, and the weight that makes averages over them unbiased."""
    if not fading.scattered_power:
        raise ValueError("a channel without fading has no deep fades to draw")
    n_paths = n_tx * n_rx
    mean_symbol_snr = (n_rx << sf) * 10 ** (snr_db / 10) / code_for(n_tx).rate
    # About where the density of fades times their error rate peaks.
    deep = (sf * math.log(2) + 1.6 * n_paths) / mean_symbol_snr
    if deep >= 1:
        return fading.draw(rng, (n_rx, n_tx)), 1.0
    variances = (math.sqrt(deep), deep)
    if part := int(rng.choice(len(_SHARES), p=_SHARES)):
        gains = Fading("rayleigh").draw(rng, (n_rx, n_tx)) * math.sqrt(variances[part - 1])
    else:
        gains = fading.draw(rng, (n_rx, n_tx))

    def log_density(mean: float, variance: float) -> float:
        return -float(power(gains - np.complex64(mean)).sum()) / variance - n_paths * math.log(
            variance
        )

    true = log_density(math.sqrt(1 - fading.scattered_power), fading.scattered_power)
    parts = np.log(_SHARES) + np.array([true, *(log_density(0, each) for each in variances)])
    return gains, math.exp(true - np.logaddexp.reduce(parts))
