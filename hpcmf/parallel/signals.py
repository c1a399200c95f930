"""Requests to stop, and interrupting an evaluation that has timed out or is no longer wanted.

A thread watches, and signals the main thread only when it must, so models run undisturbed otherwise. This
module imports nothing heavy, so the handlers can go in first.
"""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any, Self, TypeVar

from hpcmf.waiting import WORKING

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


INTERRUPT = signal.SIGUSR2
CHECK_SECONDS = 0.1
# A model may swallow the first interruption, but it gets time to clean up before the next.
REPEAT_SECONDS = 3.0

Returned = TypeVar("Returned")


class TimedOut(BaseException):
    """Not an `Exception`, so that a model's own error handling lets it through."""


class Cancelled(BaseException):
    pass


class Watchdog:
    def __init__(self, cancelled: Callable[[], bool]) -> None:
        self.cancelled = cancelled
        self._limit: float | None = None  # None while no model runs
        self._due: type[BaseException] | None = None
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._watch, daemon=True)

    def __enter__(self) -> Self:
        if in_main_thread():
            self._earlier = signal.signal(INTERRUPT, self._interrupt)
            self._thread.start()
        return self

    def __exit__(self, *error: object) -> None:
        if self._thread.is_alive():
            self._done.set()
            self._thread.join()
            signal.signal(INTERRUPT, signal.SIG_DFL if self._earlier is None else self._earlier)

    def call(self, timeout: float | None, function: Callable[..., Returned], *arguments: Any) -> Returned:
        """The function's result, unless it is interrupted by `TimedOut` or `Cancelled`."""
        limit = math.inf if timeout is None else WORKING.now() + timeout
        try:
            self._due, self._limit = None, limit
            returned = function(*arguments)
        finally:
            self._limit = None
        if WORKING.now() > limit:  # compiled code cannot be interrupted, but it is late all the same
            raise TimedOut
        return returned

    def _interrupt(self, number: int, frame: FrameType | None) -> None:
        late = self._limit is not None and WORKING.now() > self._limit
        if late or (self._limit is not None and self._due is Cancelled):
            raise self._due or TimedOut

    def _watch(self) -> None:
        last = -math.inf
        while not self._done.wait(CHECK_SECONDS):
            limit, now = self._limit, time.monotonic()
            if limit is None or (self._due is not None and now < last + REPEAT_SECONDS):
                continue
            if due := Cancelled if self.cancelled() else TimedOut if WORKING.now() > limit else None:
                self._due, last = due, now
                signal.pthread_kill(threading.main_thread().ident or 0, INTERRUPT)
