"""The AD9361 driver on the virtual radio: its share of the time, and its weakest usable burst."""

import sys
import time
from contextlib import closing

import numpy as np

from drivers.connect import open_radio
from drivers.radio import Tuning
from drivers.virtual import Bench
from dsp.arrays import complex_normal

RATE_HZ = 1e6
RMS = 0.15
MIN_FILL = 0.7
N_BURSTS = 10
# Burst lengths, and the SNR in 125 kHz down to which each must be found.
WEAKEST = ((50_000, -18), (500_000, -24), (1_600_000, -30))


def fill() -> float:
    """The share of wall time that bursts fill, on a 2x2 board paced in real time."""
    burst = complex_normal(np.random.default_rng(0), (2, 800_000), RMS**2)
    with closing(open_radio("virtual", n_tx=2, n_rx=2, bench=Bench(paced=True))) as radio:
        radio.tune(Tuning(frequency_hz=868e6, sample_rate_hz=RATE_HZ, n_tx=2, n_rx=2))
        radio.exchange(burst[:, :1000])
        start_s = time.perf_counter()
        seams = range(0, burst.shape[-1], 50_000)
        n_good = sum(radio.exchange(burst, seams=seams).spoiled is None for _ in range(N_BURSTS))
        return n_good * burst.shape[-1] / RATE_HZ / (time.perf_counter() - start_s)


def n_found(n_samples: int, snr_db: float) -> int:
    """On one path, between boards 50 ppm apart at 6 GHz."""
    rng = np.random.default_rng(1)
    noise_dbfs = 10 * np.log10(RMS**2 * RATE_HZ / 125e3) - snr_db - 1 - 50
    bench = Bench(ppm=50, noise_dbfs=noise_dbfs)
    burst = complex_normal(rng, (1, n_samples), RMS**2)
    board = "virtual:pluto-2r2t"
    with closing(open_radio(board, rx_name=board, n_tx=1, n_rx=1, bench=bench)) as radio:
        radio.tune(Tuning(frequency_hz=6e9, sample_rate_hz=RATE_HZ, n_tx=1, n_rx=1, tx_gain_db=-70))
        seams = range(0, n_samples, 50_000)
        return sum(radio.exchange(burst, seams=seams).spoiled is None for _ in range(N_BURSTS))


def main() -> int:
    share = fill()
    print(f"Bursts fill {share:.0%} of wall time (target: over {MIN_FILL:.0%})")
    is_met = share > MIN_FILL
    for n_samples, snr_db in WEAKEST:
        found = n_found(n_samples, snr_db)
        print(f"{n_samples} samples at {snr_db} dB: {found} of {N_BURSTS} bursts found")
        is_met &= found == N_BURSTS
    return 0 if is_met else 1


if __name__ == "__main__":
    sys.exit(main())
