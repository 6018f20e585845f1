"""Speed and memory. The yardstick is the CPU time of decimating the same samples by 8."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import signal
from threadpoolctl import threadpool_limits

from benchmarks._common import Targets, measure
from dsp.arrays import IQ, complex_normal, phasors
from dsp.channel import Impairments, impair
from dsp.frame import FrameLayout, build_frame, build_standard_frame
from dsp.packet import PacketFormat, encode_packet
from dsp.receiver import PacketReceiver, Receiver
from dsp.waveform import Waveform

CARRIER_HZ = 868.1e6
N_SAMPLES = 10_000_000
N_REPEATS = 9
TESTBED = [sys.executable, "-m", "testbed"]


def back_to_back(sf: int, packets: bool, lengths: Sequence[int] = (16,)) -> tuple[IQ, int]:
    """Frames with no gaps, 10 ppm off, about 10 dB above the SNR where errors begin."""
    rng, waveform, frames = np.random.default_rng(1), Waveform(sf), []
    while sum(frame.shape[1] for frame in frames) < N_SAMPLES:
        if packets:
            payload = rng.bytes(lengths[len(frames) % len(lengths)])
            form = PacketFormat(sf=sf, n_bytes=len(payload), ldro=waveform.wants_ldro)
            frames.append(build_standard_frame(waveform, encode_packet(payload, form)))
        else:
            symbols = rng.integers(1 << sf, size=32)
            frames.append(
                phasors(rng.uniform(size=(2, 2))) @ build_frame(waveform, FrameLayout(), symbols)
            )
    air = Impairments(clock_ppm=10, carrier_offset_hz=8681, noise_power=8 * 2 ** (sf - 7))
    return impair(np.concatenate(frames, axis=1), air, 1e6, rng), len(frames)


def yardsticks(samples: IQ, work: Callable[[], object]) -> float:
    taps, ratios = signal.firwin(65, 1 / 8).astype(np.float32), []
    for _ in range(N_REPEATS):
        start_s = time.process_time()
        signal.upfirdn(taps, samples, down=8)
        middle_s = time.process_time()
        work()
        ratios.append((time.process_time() - middle_s) / (middle_s - start_s))
    return float(np.median(ratios))


def receiver_speed(sf: int, kind: str, lengths: Sequence[int] = (16,)) -> float:
    samples, n_frames = back_to_back(sf, kind == "packets", lengths)

    def work() -> None:
        if kind == "packets":
            found = PacketReceiver(Waveform(sf), carrier_hz=CARRIER_HZ).receive(samples)
            assert sum(bool(frame.packet.crc_ok) for frame in found) == n_frames
        else:
            receiver = Receiver(Waveform(sf), FrameLayout(), detector=kind, carrier_hz=CARRIER_HZ)
            assert len(receiver.receive(samples)) == n_frames

    return yardsticks(samples, work)


def receivers(targets: Targets) -> None:
    for kind, limit in (("packets", 0.75), ("paper", 0.75), ("best", 1.5)):
        sf7, sf12 = receiver_speed(7, kind), receiver_speed(12, kind)
        targets.check(f"{kind}, SF7: {sf7:.2f} yardsticks", str(limit), sf7 <= limit)
        targets.check(f"{kind}, SF12: {sf12:.2f} yardsticks", "no slower", sf12 <= sf7)
    varied = receiver_speed(7, "packets", lengths=(12, 16, 20))
    print(f"Packets, each unlike the last in length, SF7: {varied:.2f} yardsticks")
    noise = complex_normal(np.random.default_rng(1), (1, N_SAMPLES))
    idle = yardsticks(
        noise, lambda: PacketReceiver(Waveform(), carrier_hz=CARRIER_HZ).receive(noise)
    )
    print(f"Searching noise for packets of either sense, SF7: {idle:.2f} yardsticks")


def whole_runs(targets: Targets) -> None:
    def times_air(workers: int) -> float:
        start_s = time.perf_counter()
        (point,) = measure(snr=-8, ppm=20, frames=10_000, workers=workers)
        air_s = point.frames * FrameLayout().duration * Waveform().symbol_duration_s
        return air_s / (time.perf_counter() - start_s)

    one, two = times_air(1), times_air(2)
    targets.check(f"An emulated run goes {one:.1f} times as fast as air time", "5", one >= 5)
    targets.check(f"Two workers go {two / one:.2f} times as fast as one", "1.7", two >= 1.7 * one)


class Usage(NamedTuple):
    wall_s: float
    user_s: float
    peak_mb: float


def command(*words: object) -> Usage:
    """It needs a POSIX system."""
    # A child's peak starts at its parent's size, so a small process stands between.
    script = (
        "import resource, subprocess, sys\n"
        "subprocess.run(sys.argv[1:], check=True, capture_output=True)\n"
        "usage = resource.getrusage(resource.RUSAGE_CHILDREN)\n"
        "print(usage.ru_utime, usage.ru_maxrss)"
    )
    start_s = time.perf_counter()
    printed = subprocess.check_output([sys.executable, "-c", script, *TESTBED, *map(str, words)])
    user_s, peak = map(float, printed.split())
    return Usage(
        time.perf_counter() - start_s, user_s, peak / (1e6 if sys.platform == "darwin" else 1e3)
    )


def commands(targets: Targets) -> None:
    help_s = min(command("--help").wall_s for _ in range(3))
    targets.check(f"--help answers in {help_s:.2f} s", "0.5 s", help_s <= 0.5)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        link = ["--sf", 12, "--tx", 4, "--rx", 4, "--snr", -25, "--ppm", 20]
        short, long = (
            command("run", *link, "--frames", n, "--out", folder / str(n)).peak_mb for n in (4, 40)
        )
        figure = f"SF12 4x4 peaks at {short:.0f} MB for 4 frames, {long:.0f} MB for 40"
        targets.check(figure, "under 500 MB, and flat", long < min(500, 1.1 * short))

        samples, results = back_to_back(7, packets=True)[0], []
        for n_copies in (0.01, 2, 20):
            with (folder / "raw").open("wb") as file:
                for _ in range(max(int(n_copies), 1)):
                    samples[:, : int(n_copies * samples.shape[1])].tofile(file)
            raw = ["--format", "cf32_le", "--sample-rate", "1e6", "--packet", "lora", "--json"]
            results.append(command("decode", folder / "raw", *raw))
        (_, start_s, _), (_, short_s, short), (_, long_s, long) = results
        ratio = (long_s - start_s) / (short_s - start_s)
        figure = (
            f"Ten times the file: {ratio:.1f} times the CPU time, {long / short:.2f} the memory"
        )
        targets.check(figure, "about 10 and 1", ratio < 13 and long < 1.1 * short)


def main() -> int:
    targets = Targets()
    with threadpool_limits(1):
        for part in (receivers, whole_runs, commands):
            if not sys.argv[1:] or part.__name__ in sys.argv[1:]:
                part(targets)
    return targets.exit_status


if __name__ == "__main__":
    sys.exit(main())
