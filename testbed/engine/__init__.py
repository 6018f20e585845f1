"""The measurement engine. It tells its listeners all that happens, as ``testbed.events``."""

from testbed.engine._control import Control
from testbed.engine._sweep import ADJUSTABLE, monitor, resolve, sweep

__all__ = ["ADJUSTABLE", "Control", "monitor", "resolve", "sweep"]
