"""The receiver of LoRa packets: standard ones from one antenna, or in the STBC frame."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dsp._slots import KnownSlots, frame_head, standard_preamble
from dsp.arrays import power
from dsp.codes import code_for
from dsp.detection import Detector, likelihoods
from dsp.packet import (
    BAD_HEADER,
    FIRST_BLOCK_SYMBOLS,
    Packet,
    PacketFormat,
    decode_header,
    decode_packet,
)
from dsp.receiver._correlator import Stream, correlate
from dsp.receiver._demodulate import Reading
from dsp.receiver._frames import FrameScanner, ReceivedFrame
from dsp.receiver._lock import Lock
from dsp.waveform import Waveform

_MIN_UPCHIRPS = 6
# The channel is estimated on no more than these, since a real carrier's phase wanders.
_MAX_USED_UPCHIRPS = 8
_SYNC_BIN_STEP = 8


@dataclass(frozen=True, kw_only=True, eq=False)
class ReceivedPacket(ReceivedFrame):
    """A frame with its packet. The STBC frame has no sync word or preamble length."""

    packet: Packet
    sync_word: int | None
    n_upchirps: int | None
    inverted: bool


class PacketReceiver(FrameScanner[ReceivedPacket]):
    """Finds and decodes the packets in a stream. For other arguments, see ``Receiver``.

    With one transmit antenna it finds the sync word, the preamble's length and any inversion.

    Args:
        form: Whether there is a header, and LDRO. Without a header, it gives the rest too.
        try_other_ldro: Where the CRC fails, see if it passes with the opposite LDRO.
        min_symbols: Demodulate at least this many, whatever the header says.
    """

    def __init__(
        self,
        waveform: Waveform,
        form: PacketFormat | None = None,
        *,
        n_tx: int = 1,
        n_pilots: int = 4,
        detector: Detector = "paper",
        soft: bool = True,
        try_other_ldro: bool = True,
        min_symbols: int = 0,
        carrier_hz: float | None = None,
        centre_hz: float = 0.0,
        max_offset_hz: float | None = None,
    ) -> None:
        self._form = form or PacketFormat(sf=waveform.sf, ldro=waveform.wants_ldro)
        if self._form.sf != waveform.sf:
            raise ValueError(f"the format is for SF{self._form.sf}, the waveform SF{waveform.sf}")
        self._code, self._standard = code_for(n_tx), n_tx == 1
        self._n_pilots = 0 if self._standard else n_pilots
        super().__init__(
            waveform,
            standard_preamble(_MIN_UPCHIRPS, None)
            if self._standard
            else frame_head(waveform.sf, n_tx, n_pilots),
            carrier_hz=carrier_hz,
            centre_hz=centre_hz,
            max_offset_hz=max_offset_hz,
            standard=self._standard,
        )
        self._detector, self._soft = detector, soft
        self._try_other_ldro, self._min_symbols = try_other_ldro, min_symbols

    def _read(self, stream: Stream, lock: Lock) -> tuple[ReceivedPacket, float]:
        known, n_upchirps, sync_word, n_unused = self._known, None, None, 0
        if self._standard:
            n_upchirps, sync_word = self._read_preamble(stream, lock)
            n_used = min(max(n_upchirps, _MIN_UPCHIRPS), _MAX_USED_UPCHIRPS)
            known, n_unused = standard_preamble(n_used, sync_word), n_upchirps - n_used
            lock = lock.shifted(_MIN_UPCHIRPS - n_used, stream.n_chips)

        form = self._stated_format(stream, lock, known) if self._form.header else self._form
        reading, frame, packet = self._decode(stream, lock, known, form)
        if form and packet.crc_ok is False and self._try_other_ldro:
            other = self._decode(stream, lock, known, replace(form, ldro=not form.ldro))
            if other[2].crc_ok:
                reading, frame, packet = other

        start = self._input_sample(reading.track.shifted(-n_unused, stream.n_chips).start_chips)
        n_symbols = max(packet.format.n_symbols if packet.format else 0, self._min_symbols)
        frame = replace(
            frame,
            sample_start=start,
            sample_count=round(frame.sample_start + frame.sample_count - start),
            symbols=frame.symbols[: max(n_symbols, FIRST_BLOCK_SYMBOLS)],
        )
        # Unless a CRC vouches for its length, the next packet may start inside this one.
        n_skipped = reading.data.shape[0] * self._code.n_slots if packet.crc_ok else 0
        end = reading.track.shifted(known.duration + n_skipped, stream.n_chips)
        found = ReceivedPacket(
            **vars(frame),
            packet=packet,
            sync_word=sync_word,
            n_upchirps=n_upchirps,
            inverted=stream.inverted,
        )
        return found, end.start_chips

    def _read_symbols(
        self, stream: Stream, lock: Lock, known: KnownSlots, n_symbols: int
    ) -> tuple[Reading, ReceivedFrame]:
        code = self._code
        reading = self._read_blocks(
            stream, lock, known, code, math.ceil(n_symbols / code.n_symbols)
        )
        return reading, self._describe(stream, reading, known, code, self._n_pilots, self._detector)

    def _stated_format(self, stream: Stream, lock: Lock, known: KnownSlots) -> PacketFormat | None:
        if self._standard and self._detector == "paper":
            # With no conjugated slots, magnitudes need no phase track, and eight symbols little
            # timing. That saves half the work on a short packet.
            starts = known.duration + np.arange(FIRST_BLOCK_SYMBOLS)
            bins = correlate(stream, lock.timing.track, starts, np.zeros(starts.size, bool))
            metrics = 2 * np.abs((lock.fit.gains[:, 0].conj() / lock.fit.noise) @ bins)
            sure = lock.timing.horizon(0.2) > starts[-1]
            if sure and (form := decode_header(metrics, self._form, soft=self._soft)):
                return form
        _, frame = self._read_symbols(stream, lock, known, FIRST_BLOCK_SYMBOLS)
        metrics = likelihoods(frame.observation, self._detector)
        return decode_header(metrics, self._form, soft=self._soft)

    def _decode(
        self, stream: Stream, lock: Lock, known: KnownSlots, form: PacketFormat | None
    ) -> tuple[Reading, ReceivedFrame, Packet]:
        n_symbols = max(form.n_symbols if form else FIRST_BLOCK_SYMBOLS, self._min_symbols)
        reading, frame = self._read_symbols(stream, lock, known, n_symbols)
        if form is None:
            return reading, frame, BAD_HEADER
        metrics = likelihoods(frame.observation, self._detector)
        return reading, frame, decode_packet(metrics, form, soft=self._soft)

    def _read_preamble(self, stream: Stream, lock: Lock) -> tuple[int, int]:
        """The number of upchirps, and the sync word."""
        track, fit = lock.timing.track, lock.fit
        matched = fit.gains[:, 0].conj() / fit.noise
        snr = float((power(fit.gains[:, 0]) / fit.noise).sum())
        in_stream = track.start_chips - self._earliest_sample / stream.oversampling
        n_available = int(in_stream / stream.n_chips) + _MIN_UPCHIRPS

        # Walk back from the sync word, for as long as the evidence for upchirps grows.
        evidence, sync_word, n_back = np.zeros(1), None, 0
        while n_back < n_available and evidence[-1] >= evidence.max() - min(2 * snr, 30):
            stop = min(n_back + min(max(n_back, 12), 256), n_available)
            starts = _MIN_UPCHIRPS - 1.0 - np.arange(n_back if n_back else -2, stop)
            sizes = np.abs(matched @ correlate(stream, track, starts, np.zeros(starts.size, bool)))
            if sync_word is None:
                low, high = sizes[:2, : 16 * _SYNC_BIN_STEP : _SYNC_BIN_STEP].argmax(axis=1)
                sync_word, sizes = int(high << 4 | low), sizes[2:]
            evidence = np.append(evidence, evidence[-1] + np.cumsum(2 * sizes[:, 0] - snr - 2))
            n_back = stop
        return int(evidence.argmax()), sync_word or 0
