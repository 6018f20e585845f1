"""Recordings of IQ samples: SigMF, and raw files."""

from drivers.recording._read import Recording, open_recording
from drivers.recording._write import RecordingWriter, add_annotations

__all__ = ["Recording", "RecordingWriter", "add_annotations", "open_recording"]
