"""Builds what is sent: frames, faded and with noise, a burst at a time.

Each frame has its own random stream, keyed by the seed, the SNR and its number. So counts do not
depend on the order of the work, and every radio is sent the same frames through the same fades.
"""

import math
from dataclasses import dataclass

import numpy as np

from dsp.arrays import IQ, complex_normal, power, tone
from dsp.deep_fades import draw_deep_fade
from dsp.fading import apply_gains
from testbed._framing import Framing
from testbed.events import SentFrame
from testbed.settings import Settings

# Of full scale. It leaves room for Gaussian noise's peaks, and for a strong fade's.
BURST_RMS = 0.15
_MIN_GAP_SYMBOLS = 1  # before a frame; half a symbol follows it
# A moving channel is held for at most this share of a Doppler cycle.
_DOPPLER_STEP = 0.002
FRAME_STREAM, RADIO_STREAM, ADC_NOISE_STREAM = range(3)


@dataclass(frozen=True, kw_only=True)
class Level:
    """How one SNR is made. Noise powers are a sample, over the whole sample rate.

    Attributes:
        amplitudes: Of an unfaded frame, on each transmit port.
        fades: False for a sounding, which is sent unfaded.
    """

    snr_db: float
    tx_gain_db: float
    amplitudes: tuple[float, ...]
    dac_noise_power: float = 0.0
    adc_noise_power: float = 0.0
    fades: bool = True


@dataclass(frozen=True)
class Job:
    """One burst: the frames numbered ``frames``, with their chirps at ``centre_hz``."""

    settings: Settings
    level: Level
    centre_hz: float
    frames: range

    def rng(self, stream: int, frame: int | None = None) -> np.random.Generator:
        snr_key = round((self.level.snr_db + 1000) * 1000)
        key = (snr_key, self.frames.start if frame is None else frame, stream)
        seeds = np.random.SeedSequence(self.settings.seed, spawn_key=key)
        return np.random.Generator(np.random.SFC64(seeds))


@dataclass(frozen=True, eq=False)
class TrueChannel:
    """For the ideal modes: the gains as applied, and the error that the CSI model adds.

    ``gains`` is ``(n_rx, n_tx)``, or one such for each step of a moving channel.
    """

    gains: IQ
    error: IQ


@dataclass(frozen=True, eq=False)
class Burst:
    samples: IQ
    seams: list[int]
    sent: tuple[SentFrame, ...]
    channels: tuple[TrueChannel | None, ...]


def _symbol_samples(settings: Settings) -> int:
    return settings.waveform.oversampling << settings.sf


def longest_burst(settings: Settings, n_frames: int) -> int:
    symbol = _symbol_samples(settings)
    return (
        n_frames * (Framing(settings).n_samples + round((_MIN_GAP_SYMBOLS + 1.5) * symbol)) + symbol
    )


def build_burst(job: Job) -> Burst:
    settings, level = job.settings, job.level
    framing, symbol = Framing(settings), _symbol_samples(settings)
    n_ports = len(level.amplitudes)
    amplitudes = np.array(level.amplitudes, np.float32)[:, None]
    carrier = tone(job.centre_hz / settings.sample_rate_hz, framing.n_samples)
    samples = np.empty((n_ports, longest_burst(settings, len(job.frames))), np.complex64)
    seams, sent, channels, position = [], [], [], 0
    for number in job.frames:
        rng = job.rng(FRAME_STREAM, number)
        content = framing.draw(rng)
        start = position + _MIN_GAP_SYMBOLS * symbol + int(rng.integers(symbol))
        frame = framing.build(content)
        channel, weight, fade_power = None, 1.0, None
        if settings.channel == "applied":
            gains, weight = _draw_gains(job, rng, frame.shape[1])
            fade_power = float(power(gains).mean())
            # Drawn in every mode, so that all modes meet the same noise.
            error = complex_normal(rng, gains.shape[-2:])
            variance = settings.csi.error_variance(
                level.snr_db, settings.sf, settings.tx, settings.pilots
            )
            channel = TrueChannel(gains * amplitudes, error * amplitudes * math.sqrt(variance))
            frame = apply_gains(frame, channel.gains)
        else:
            frame *= amplitudes
        if job.centre_hz:
            frame *= carrier

        stop = start + frame.shape[1] + symbol // 2 * (1 + (number == job.frames[-1]))
        if level.dac_noise_power:
            samples[:, position:stop] = complex_normal(
                rng, (n_ports, stop - position), level.dac_noise_power
            )
        else:
            samples[:, position:stop] = 0
        samples[:, start : start + frame.shape[1]] += frame
        seams.append(position)
        channels.append(channel)
        sent.append(
            SentFrame(
                frame=number,
                sample_start=start,
                sample_count=frame.shape[1],
                symbols=content.symbols,
                payload=content.payload,
                fade_power=fade_power,
                weight=weight,
            )
        )
        position = stop
    samples = np.ascontiguousarray(samples[:, :position])
    # Over six standard deviations out, or a fade as rare; a DAC would clip it too.
    np.clip(samples.view(np.float32), -1, 1, out=samples.view(np.float32))
    return Burst(samples, seams, tuple(sent), tuple(channels))


def _draw_gains(job: Job, rng: np.random.Generator, n_samples: int) -> tuple[IQ, float]:
    settings = job.settings
    shape = (settings.rx, settings.tx)
    if not job.level.fades:
        return np.ones(shape, np.complex64), 1.0
    if settings.sampling == "importance":
        return draw_deep_fade(
            settings.fading,
            rng,
            sf=settings.sf,
            n_tx=settings.tx,
            n_rx=settings.rx,
            snr_db=job.level.snr_db,
        )
    if not settings.doppler_hz:
        return settings.fading.draw(rng, shape), 1.0
    step = _symbol_samples(settings) // 4
    while step % 2 == 0 and step * settings.doppler_hz > _DOPPLER_STEP * settings.sample_rate_hz:
        step //= 2
    times_s = np.arange(0, n_samples, step) / settings.sample_rate_hz
    return settings.fading.draw_moving(rng, shape, settings.doppler_hz, times_s), 1.0
