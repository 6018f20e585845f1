"""The one thread that talks to libiio.

Python raises ``KeyboardInterrupt`` in the main thread only. Inside libiio's binding it would leak
a buffer that is still transmitting, or be lost in a destructor. Here it only interrupts a wait.
"""

import queue
import threading
from collections.abc import Callable
from typing import Generic, TypeVar

from drivers.radio import RadioError

_T = TypeVar("_T")


class Job(Generic[_T]):
    def __init__(self, action: Callable[[], _T]) -> None:
        self._action = action
        self._outcome: list[_T] = []
        self._error: Exception | None = None
        self._done = False
        # A bare lock, because an interrupt can leave an Event's inner lock held.
        self._wake = threading.Lock()
        self._wake.acquire()

    def run(self) -> None:
        try:
            self._outcome.append(self._action())
        except Exception as error:
            self._error = error
        finally:
            self._done = True
            self._wake.release()

    def abandon(self) -> None:
        self._error, self._done = RadioError("the radio has been closed: open it again"), True

    def result(self) -> _T:
        while not self._done:
            self._wake.acquire(timeout=0.1)  # Windows cannot interrupt an endless wait
        if self._error is not None:
            raise self._error
        return self._outcome[0]


class Worker:
    """Runs jobs in order. Unlike an executor's, its thread still serves ``atexit`` handlers."""

    def __init__(self) -> None:
        self._jobs: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self._is_stopped = False
        threading.Thread(target=self._serve, name="ad9361", daemon=True).start()

    def submit(self, action: Callable[[], _T]) -> Job[_T]:
        job = Job(action)
        self._jobs.put(job.run)
        if self._is_stopped:  # The thread may have gone, and nobody must wait for it.
            job.abandon()
        return job

    def stop(self) -> None:
        self._is_stopped = True
        self._jobs.put(None)

    def _serve(self) -> None:
        while run := self._jobs.get():
            run()
            del run  # or an idle thread would keep the last capture alive
