"""Requests to stop. This module imports nothing heavy, so the handlers can go in first."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)
# Evaluations in progress get this long to finish before they are abandoned.
GRACE_SECONDS = 2.0
# Cancelled workers get this long to answer. One that is stuck in compiled code never will.
ANSWER_SECONDS = 4.0


class StopRequest:
    def __init__(self) -> None:
        self.signal: str | None = None
        self.in_last_job: str | None = None
        self._at = 0.0

    def make(self, name: str) -> None:
        if self.signal is None:
            self.signal, self._at = name, time.monotonic()

    def overdue(self) -> bool:
        return self.signal is not None and time.monotonic() > self._at + GRACE_SECONDS


STOP = StopRequest()


def _note(number: int, frame: FrameType | None) -> None:
    if number == signal.SIGINT and STOP.overdue():
        raise KeyboardInterrupt  # a second Ctrl-C, at work that does not heed the first, such as an import
    STOP.make(signal.Signals(number).name)


def in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def listen() -> None:
    """Install the handlers. MPI and PETSc may replace them as they start, so this is called again after."""
    if in_main_thread():
        for number in STOP_SIGNALS:
            signal.signal(number, _note)


@contextmanager
def listening() -> Iterator[None]:
    earlier = {number: signal.getsignal(number) for number in STOP_SIGNALS}
    listen()
    try:
        yield
    finally:
        STOP.in_last_job, STOP.signal = STOP.signal, None
        for number, handler in earlier.items():
            if in_main_thread():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)
