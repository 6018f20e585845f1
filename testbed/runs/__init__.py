"""Runs and their folders. ``docs/formats.md`` describes the files."""

from testbed.runs._folder import FORMAT_VERSION, Run, list_runs, open_run
from testbed.runs._recorder import DEFAULT_ROOT, is_taken
from testbed.runs._running import replay, resume, run
from testbed.runs._tables import points_text

__all__ = [
    "DEFAULT_ROOT",
    "FORMAT_VERSION",
    "Run",
    "is_taken",
    "list_runs",
    "open_run",
    "points_text",
    "replay",
    "resume",
    "run",
]
