"""The SNR at which standard packets are lost: 16 bytes, 4/5, CRC, 500 kS/s, white noise."""

import sys
from functools import partial

import numpy as np

from benchmarks._common import Targets
from dsp.channel import Impairments, impair
from dsp.frame import build_standard_frame
from dsp.packet import PacketFormat, encode_packet
from dsp.receiver import PacketReceiver
from dsp.waveform import Waveform
from testbed.workers import Workers

CARRIER_HZ = 868e6
N_PACKETS = 2000
LOSSES = (0.1, 0.01)
# The SNRs to try, and the most that 10% and 1% of loss may need.
CASES = {
    7: ((-10.5, -10, -9.5, -9, -8.5, -8), (-8.2, -7.0)),
    9: ((-16, -15.5, -15, -14.5, -14), (-13.8, -12.8)),
}


def n_lost(sf: int, snr_db: float) -> int:
    """Each packet has its own delay and crystal error, and a receiver that knows neither."""
    rng, waveform, lost = (
        np.random.default_rng([sf, round(-10 * snr_db)]),
        Waveform(sf, 125e3, 500e3),
        0,
    )
    symbol = 4 << sf
    for _ in range(N_PACKETS):
        payload, ppm = rng.bytes(16), rng.uniform(-20, 20)
        sent = build_standard_frame(waveform, encode_packet(payload, PacketFormat(sf=sf)))
        air = Impairments(
            delay_samples=rng.uniform(1, 16) * symbol,
            clock_ppm=ppm,
            carrier_offset_hz=ppm * 1e-6 * CARRIER_HZ,
            noise_power=4 * 10 ** (-snr_db / 10),
        )
        heard = impair(sent, air, 500e3, rng, sent.shape[1] + 17 * symbol)
        frames = PacketReceiver(waveform, carrier_hz=CARRIER_HZ).receive(heard)
        lost += not any(each.packet.crc_ok and each.packet.payload == payload for each in frames)
    return lost


def main() -> int:
    targets = Targets()
    with Workers(2) as workers:
        for sf, (snrs_db, limits_db) in CASES.items():
            counts = np.array(list(workers.map(partial(n_lost, sf), snrs_db)))
            print(f"SF{sf}: {dict(zip(snrs_db, counts.tolist(), strict=True))} lost of {N_PACKETS}")
            rarity = -np.log(np.maximum(counts, 0.5) / N_PACKETS)
            for loss, limit_db in zip(LOSSES, limits_db, strict=True):
                snr_db = np.interp(-np.log(loss), rarity, snrs_db, right=np.inf)
                targets.check(
                    f"SF{sf}: {loss:.0%} lost at {snr_db:.1f} dB",
                    f"{limit_db} dB",
                    snr_db <= limit_db,
                )
    return targets.exit_status


if __name__ == "__main__":
    sys.exit(main())
