"""The window at SF7 2x2 with every view open: redraws, stalls, Stop, and memory.

It uses the display if there is one, and otherwise draws offscreen.
"""

import argparse
import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
from PyQt5.QtCore import QEvent, QEventLoop, QObject, Qt, QTimer

from gui import _process
from gui._memory import Memory
from gui._window import Window
from testbed.controller import Controller
from testbed.settings import parse_settings

MIN_REDRAWS_A_SECOND = 20
MAX_STALL_S = 0.1
MAX_STOP_S = 0.5
MAX_GROWTH_MB = 10
WARM_UP_S = 2
N_STOPS = 5


def wait(seconds: float, until=lambda: False) -> None:
    loop, timer, end_s = QEventLoop(), QTimer(), time.perf_counter() + seconds
    timer.timeout.connect(lambda: (until() or time.perf_counter() > end_s) and loop.quit())
    timer.start(10)
    loop.exec()


class Redraws(QObject):
    """Counts the paints of a view that show a new picture."""

    def __init__(self, view) -> None:
        super().__init__()
        self.count, self._view, self._last = 0, view, None
        view.canvas.viewport().installEventFilter(self)

    def eventFilter(self, watched, event) -> bool:
        if event.type() == QEvent.Paint and self._view.picture is not self._last:
            self.count, self._last = self.count + 1, self._view.picture
        return False


class Stalls:
    """The longest wait of a timer that asks to run every 10 ms."""

    def __init__(self) -> None:
        self.longest_s, self._last_s = 0.0, time.perf_counter()
        self._timer = QTimer(timerType=Qt.PreciseTimer, timeout=self._beat)
        self._timer.start(10)

    def _beat(self) -> None:
        now_s = time.perf_counter()
        self.longest_s, self._last_s = max(self.longest_s, now_s - self._last_s), now_s


def stop(window: Window) -> tuple[float, float]:
    """Until the window shows the transmitter off, and until the last frames are counted."""
    start_s, session = time.perf_counter(), window.session
    window.bar.stop.click()
    wait(60, lambda: window.bar.lamps["transmitter"].tone == "off")
    silent_s = time.perf_counter() - start_s
    wait(60, lambda: session.status.finished)
    counted_s = time.perf_counter() - start_s
    wait(60, lambda: session.status.state == "idle")
    return silent_s, counted_s


def start(window: Window) -> None:
    number = window.session.status.number
    window.bar.start.click()
    wait(60, lambda: window.session.status.number > number and window.session.status.points)
    if window.session.status.state != "running":
        raise RuntimeError(f"the run did not start: {window.banner.text}")


def frames_counted(window: Window) -> int:
    return sum(point.frames for point in window.session.status.points)


def measure(window: Window, radio: str, mode: str, seconds: float) -> bool:
    window.form.show_settings(parse_settings(radio=radio, snr="-12:-6:2", frames=10**8, seed=1))
    getattr(window.bar, mode).click()
    wait(0.5)
    stalls = Stalls()
    start(window)
    wait(WARM_UP_S)
    counters = [Redraws(view) for view in window.live.views]
    start_s, n_frames, sizes = time.perf_counter(), frames_counted(window), []
    while (elapsed_s := time.perf_counter() - start_s) < seconds:
        sizes.append(psutil.Process().memory_info().rss / 1e6)
        wait(1)
    rate = min(counter.count for counter in counters) / elapsed_s
    frame_rate = (frames_counted(window) - n_frames) / elapsed_s
    stops_s = [stop(window)]
    for index in range(1, N_STOPS):
        start(window)
        wait(0.17 * index)
        stops_s.append(stop(window))
    silent_s, counted_s = np.max(stops_s, axis=0)
    print(
        f"{radio} {mode}, {seconds:.0f} s: {rate:.1f} redraws a second, longest stall "
        f"{stalls.longest_s * 1e3:.0f} ms, slowest Stop {silent_s:.2f} s to silence and "
        f"{counted_s:.2f} s to the last count, {frame_rate:.0f} frames a second, "
        f"load {psutil.getloadavg()[0]:.1f}"
    )
    is_met = rate >= MIN_REDRAWS_A_SECOND and stalls.longest_s <= MAX_STALL_S
    if seconds >= 60:
        _, early, *_, late = (np.median(part) for part in np.array_split(sizes, 10))
        print(f"Memory: {early:.1f} MB in the second tenth, {late:.1f} MB in the last")
        is_met &= late - early <= MAX_GROWTH_MB
    window.results.clear_button.click()
    return bool(is_met and silent_s <= MAX_STOP_S)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=600, help="of the sweep that tests memory")
    seconds = parser.parse_args().seconds
    if sys.platform == "linux" and not os.environ.get("DISPLAY"):
        os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
    app = _process.application()
    print(
        f"Targets: {MIN_REDRAWS_A_SECOND} redraws a second, stalls of {MAX_STALL_S * 1e3:.0f} ms, "
        f"Stop in {MAX_STOP_S} s, growth of {MAX_GROWTH_MB} MB. Platform: {app.platformName()}"
    )
    with tempfile.TemporaryDirectory() as folder:
        controller = Controller(root=folder)
        window = Window(controller, Memory.load(Path(folder) / "window.json"))
        window.showNormal()
        window.resize(1920, 1040)
        wait(0.5)
        window.arrange(side_by_side=True)
        brief_s = min(seconds, 20)
        cases = [("emulated", "monitor", brief_s), ("virtual", "sweep", brief_s)]
        try:
            with _process.responsive():
                met = [measure(window, *case) for case in [*cases, ("emulated", "sweep", seconds)]]
        finally:
            controller.close()
            window.close()
            wait(0.3)
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
