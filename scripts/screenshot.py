"""Remakes docs/images/window.png: three queued runs, the last of them still being measured.

Run it as: python scripts/screenshot.py [--size 1366x768] [FILE.png]
"""

import argparse
import os
import tempfile
from pathlib import Path

from PyQt5.QtTest import QTest

from gui import _process
from gui._memory import Memory
from gui._window import Window
from testbed.controller import Controller
from testbed.settings import parse_settings

DEFAULT_PATH = Path(__file__).resolve().parents[1] / "docs" / "images" / "window.png"
RUNS = ((1, 1, "-14:2:4"), (2, 1, "-14:-2:3"), (2, 2, "-16:-6:2"))


def is_ready(window: Window) -> bool:
    status, picture = window.session.status, window.live.picture
    if status.error:
        raise RuntimeError(status.error)
    if status.number < len(RUNS) or len(status.points) < 6:
        return False
    is_clear = picture and picture.bins and picture.bins.after_db.max() > 20
    return status.state == "idle" or bool(status.points[-1].frames > 1200 and is_clear)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?", type=Path, default=DEFAULT_PATH)
    parser.add_argument("--size", default="1720x960")
    arguments = parser.parse_args()
    os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
    os.environ.setdefault("QT_FONT_DPI", "96")
    app = _process.application()
    with tempfile.TemporaryDirectory() as folder, _process.responsive():
        controller = Controller(root=folder)
        window = Window(controller, Memory.load(Path(folder) / "window.json"))
        window.showNormal()
        window.resize(*map(int, arguments.size.split("x")))
        window.arrange()
        for tx, rx, snr in RUNS:
            settings = parse_settings(tx=tx, rx=rx, snr=snr, ppm=20, max_frames=1500, seed=1)
            window.form.show_settings(settings)
            window.bar.enqueue.click()
        window.bar.start.click()
        try:
            while not is_ready(window):
                QTest.qWait(20)
            window.status_bar.clearMessage()
            arguments.path.parent.mkdir(parents=True, exist_ok=True)
            window.grab().save(str(arguments.path))
        finally:
            controller.close()
            window.close()
            QTest.qWait(300)
    app.quit()


if __name__ == "__main__":
    main()
