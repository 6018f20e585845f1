"""The bar that is always in sight: the mode, the transport, the lamps and RF off."""

import time

from PyQt5.QtCore import QSize
from PyQt5.QtWidgets import QButtonGroup, QPushButton, QRadioButton, QWidget

from gui._session import Session
from gui._widgets import Lamp, label, row, tip

# A fault's lamp stays lit for long enough to be seen.
_FAULT_HOLD_S = 2.0
_LOSS_HOLD_S = 0.3


def _button(text: str, hint: str, name: str = "") -> QPushButton:
    widget = QPushButton(text)
    widget.setToolTip(tip(hint))
    widget.setObjectName(name)
    return widget


class Bar(QWidget):
    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session = session
        self.sweep, self.monitor = QRadioButton("Sweep"), QRadioButton("Monitor")
        self.sweep.setToolTip(tip("Measure BER at each SNR, into a run folder (Ctrl+1)"))
        self.monitor.setToolTip(tip("Keep a running BER, and change SNR and gains live (Ctrl+2)"))
        self._modes = QButtonGroup(self)
        self._modes.addButton(self.sweep)
        self._modes.addButton(self.monitor)
        self.sweep.setChecked(True)
        self.start = _button("Start", "Measure with these settings, or run the queue (F5)", "start")
        self.pause = _button("Pause", "Wait, with the transmitter silent (F6)")
        self.stop = _button("Stop", "End the run and keep its results; it can be resumed (F7)")
        self.enqueue = _button("Add to queue", "Keep these settings for a later sweep (F8)")
        self.rf_off = _button("RF off", "Silence the transmitter, whatever it does (F12)", "rf_off")
        self.state = label(role="quiet")
        self.state.setMinimumWidth(1)
        self.lamps = {
            "sync": Lamp("Sync", "Frames are being found; a triangle when one is lost"),
            "clipping": Lamp("Clipping", "The ADC reached its rails: lower a gain"),
            "overflow": Lamp("Overflow", "The radio spoiled a capture, which is sent again"),
            "transmitter": Lamp("TX off", "Whether the transmitter is on"),
        }
        for lamp in self.lamps.values():
            lamp.setFixedWidth(self.fontMetrics().horizontalAdvance(lamp.text() + "00"))
        self.pause.setMinimumWidth(self.fontMetrics().horizontalAdvance("Continue000"))
        transport = (self.start, self.pause, self.stop, self.enqueue)
        modes, lamps = (self.sweep, self.monitor), self.lamps.values()
        self.setLayout(
            row(*transport, *modes, self.state, *lamps, self.rf_off, grow=self.state, margin=3)
        )
        self.state.setIndent(16)
        session.ticked.connect(self.refresh)
        self.refresh()

    def sizeHint(self) -> QSize:
        """A tool bar hides what does not fit, and RF off must never be hidden."""
        return self.minimumSizeHint()

    def refresh(self) -> None:
        session = self._session
        status = session.status
        is_idle = status.state == "idle"
        is_measuring = not is_idle and not status.finished and not session.is_stopping
        has_queue = bool(session.queue) and self.sweep.isChecked()
        self.start.setText(f"Start queue ({len(session.queue)})" if has_queue else "Start")
        self.pause.setText("Continue" if status.state == "paused" else "Pause")
        for widget in (self.start, self.sweep, self.monitor):
            widget.setEnabled(is_idle)
        self.pause.setEnabled(is_measuring and status.activity in ("sweep", "monitor"))
        self.stop.setEnabled(not is_idle)
        self.enqueue.setEnabled(self.sweep.isChecked())
        self.state.setText(self._state_text())

        seen_s, now_s = session.seen_s, time.monotonic()
        ago_s = {name: now_s - seen_s.get(name, -1e9) for name in ("lost", "clipped", "spoiled")}
        is_on = session.is_transmitting
        is_lost = ago_s["lost"] < _LOSS_HOLD_S or seen_s.get("lost", 0) > seen_s.get("found", 0)
        if not (is_measuring and status.state == "running" and status.started):
            self.lamps["sync"].light("off")
        else:
            self.lamps["sync"].light(
                "warning" if is_lost else "good" if "found" in seen_s else "off"
            )
        self.lamps["clipping"].light("bad" if ago_s["clipped"] < _FAULT_HOLD_S else "off")
        self.lamps["overflow"].light("bad" if ago_s["spoiled"] < _FAULT_HOLD_S else "off")
        self.lamps["transmitter"].light("bad" if is_on else "off", "TX ON" if is_on else None)

    def _state_text(self) -> str:
        status = self._session.status
        if status.state == "idle":
            if status.error:
                return "Failed"
            return status.finished.outcome.capitalize() if status.finished else "Ready"
        if status.finished:
            return "Saving…"
        if self._session.is_stopping:
            return "Stopping…"
        if status.state == "paused":
            return "Paused"
        if status.activity in ("sweep", "monitor"):
            return "Measuring" if status.started else "Connecting…"
        doing = {"calibrate": "Calibrating", "doctor": "Checking", "decode": "Decoding"}
        return doing.get(status.activity or "", "Busy") + "…"
