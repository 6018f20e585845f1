"""What to do when the window cannot open. Nothing here needs Qt."""

import sys

NO_DISPLAY = "Use a desktop or ssh -X; or measure without a window, with: testbed run"


def missing_library(error: Exception) -> str:
    remedy = "Run: pip install --force-reinstall PyQt5 pyqtgraph"
    if sys.platform == "linux" and not isinstance(error, ModuleNotFoundError):
        remedy = (
            "In a clone, run: make system. Or, on Debian or Ubuntu: apt-get install libgl1 "
            "libglib2.0-0 libqt5gui5 fonts-dejavu-core"
        )
    return f"the window needs a library that is missing ({error}). {remedy}"
