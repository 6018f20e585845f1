"""Streaming receivers. They see samples and settings, and nothing else.

A stream passes the front end, the search, the lock on the known slots, then the tracking
demodulator; ``docs/receiver.md`` describes each.
"""

from dsp.receiver._frames import ReceivedFrame, Receiver

__all__ = ["ReceivedFrame", "Receiver"]
