"""The exact BER, on a fixed channel and averaged over fading."""

import math

import numpy as np
import numpy.typing as npt
from scipy import special

from dsp._scenario import PERFECT, RAYLEIGH, Scenario, checked_snr_db
from dsp.arrays import Floats
from dsp.csi import Csi
from dsp.fading import Fading
from dsp.theory._bins import ber_per_ser, path_gain, rayleigh_ser
from dsp.theory._conditional import LogSer, conditional_log_ser, leak_power

_STEADY = 1e-7  # scattered power under which fading changes no digit that matters
_UNDERFLOW = 1e-200


def exact_ber(
    snr_db: npt.ArrayLike,
    *,
    sf: int,
    n_tx: int,
    n_rx: int,
    csi: Csi = PERFECT,
    n_pilots: int = 4,
    fading: Fading = RAYLEIGH,
    detector: str = "paper",
) -> Floats:
    """The BER of a synchronised link, averaged over fading, in the shape of ``snr_db``.

    Args:
        snr_db: Mean received power at one antenna over the noise in the chirp bandwidth.
        csi: The combiner uses H + E, with E independent of H.
        detector: ``paper`` decides on a bin's magnitude, ``coherent`` on its real part.

    >>> print(f"{exact_ber(-10, sf=7, n_tx=2, n_rx=2):.4e}")
    1.3707e-02
    """
    return average_ber(Scenario(sf, n_tx, n_rx, csi, n_pilots, fading, detector), snr_db)


def conditional_ber(
    channel_power: npt.ArrayLike,
    snr_db: npt.ArrayLike,
    *,
    sf: int,
    n_tx: int,
    n_rx: int,
    csi: Csi = PERFECT,
    n_pilots: int = 4,
    detector: str = "paper",
) -> Floats:
    """The BER on a fixed channel, averaged over noise and over the estimate's error.

    With estimation error, G3's BER also depends a little on the channel's direction. This is its
    average over all directions.

    Args:
        channel_power: The squared Frobenius norm of the true channel, whose mean is
            ``n_tx * n_rx`` at ``snr_db``. The two broadcast together.

    >>> print(f"{conditional_ber(4, -14, sf=7, n_tx=2, n_rx=2):.2e}")
    5.04e-02
    """
    link = Scenario(sf, n_tx, n_rx, csi, n_pilots, detector=detector)
    powers, snrs_db = np.broadcast_arrays(np.asarray(channel_power, float), checked_snr_db(snr_db))
    if (bad := ~(np.isfinite(powers) & (powers >= 0))).any():
        raise ValueError(f"'channel_power' must be finite and 0 or more (got {powers[bad][0]})")
    log_ser = np.empty(powers.shape)
    for snr in np.unique(snrs_db):
        here = snrs_db == snr
        curve = conditional_log_ser(link, leak_power(link, snr))
        log_ser[here] = curve(np.sqrt(path_gain(link, snr) * powers[here]))
    return _ber(link, np.exp(log_ser))


def average_ber(link: Scenario, snr_db: npt.ArrayLike) -> Floats:
    snrs_db = checked_snr_db(snr_db)
    ser = [_average_ser(link, float(snr)) for snr in snrs_db.ravel()]
    return _ber(link, np.reshape(ser, snrs_db.shape))


def _ber(link: Scenario, ser: Floats) -> Floats:
    return np.minimum(ber_per_ser(link) * ser * (ser > _UNDERFLOW), 0.5)


def _average_ser(link: Scenario, snr_db: float) -> float:
    scattered = link.fading.scattered_power
    if scattered == 1 and not link.coherent and (link.n_tx <= 2 or link.knows_channel):
        return rayleigh_ser(link, snr_db)
    unit, leak = math.sqrt(path_gain(link, snr_db)), leak_power(link, snr_db)
    direct = math.sqrt(link.n_paths * (1 - scattered))
    if scattered < _STEADY:
        return math.exp(conditional_log_ser(link, leak, alignment=1.0)(np.array(unit * direct)))

    def log_integrand(log_norm: Floats) -> Floats:
        norm = np.exp(log_norm)
        pull = 2 * norm * direct / scattered
        log_density = _log_norm_density(norm, link.n_paths, direct, scattered)
        if link.n_tx != 3 or direct == 0 or leak == 0:
            return log_density + conditional_log_ser(link, leak)(unit * norm)
        # G3's leaks follow the channel's direction, and the deeper the fade, the less is left
        # of the direct ray's. A parabola through three alignments covers them all.
        share = (pull / (link.n_paths + np.hypot(link.n_paths, pull))) ** 2
        none, half, full = (conditional_log_ser(link, leak, a)(unit * norm) for a in (0, 0.5, 1))
        log_ser = (
            none + share * (full - none) + share * (1 - share) * (4 * half - 2 * (none + full))
        )
        return log_density + np.minimum(log_ser, np.maximum(np.maximum(none, half), full))

    return _integrate_peak(log_integrand, math.log(min(1, 1 / unit)) - 12, math.log(direct + 8))


def _log_norm_density(norm: Floats, n_paths: int, direct: float, scattered: float) -> Floats:
    """The log density of log ||H||, where the direct rays alone have the norm ``direct``."""
    pull = 2 * norm * direct / scattered
    large = np.maximum(pull, 1)
    log_bessel = np.where(
        pull < 1,
        np.log(special.hyp0f1(n_paths, np.minimum(pull, 1) ** 2 / 4)) - pull - math.lgamma(n_paths),
        np.log(special.ive(n_paths - 1, np.minimum(large, 1e9)))
        - (n_paths - 1) * np.log(large / 2),
    )
    spread = (norm - direct) ** 2 / scattered
    return math.log(2) + n_paths * np.log(norm**2 / scattered) - spread + log_bessel


def _integrate_peak(log_integrand: LogSer, low: float, high: float) -> float:
    """Close in on the part of a range that matters, however narrow, and integrate over that."""
    while True:
        points, step = np.linspace(low, high, 256, retstep=True)
        values = log_integrand(points)
        first, last = np.flatnonzero(values >= values.max() - 25)[[0, -1]]
        if last - first > 100 or step < 1e-9:
            return float(step * np.exp(values).sum())
        low, high = points[first] - step, points[last] + step
