"""A clock that stands still while a model waits for its server. Time-outs go by it."""

import time


class WorkingClock:
    def __init__(self) -> None:
        # One attribute, so that the watchdog's thread never sees half a change.
        self._state: tuple[float, float | None] = (0.0, None)  # seconds excused, and where it stands

    def now(self) -> float:
        excused, standing = self._state
        return time.monotonic() - excused if standing is None else standing

    def stop(self, at: float | None = None) -> None:
        """`at` is an earlier reading, if the time since then has turned out to be waiting."""
        self._state = self._state[0], self.now() if at is None else at

    def start(self) -> None:
        if (standing := self._state[1]) is not None:
            self._state = time.monotonic() - standing, None


WORKING = WorkingClock()
