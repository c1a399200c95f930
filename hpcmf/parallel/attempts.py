"""One model on one batch: finding the samples on which it fails, and trying those again."""

from typing import NamedTuple

import numpy as np

from hpcmf.arrays import Floats
from hpcmf.errors import ModelError
from hpcmf.models.addresses import Addresses
from hpcmf.models.calling import BadReturn, fill, not_finite
from hpcmf.models.model import Model
from hpcmf.parallel.signals import STOP
from hpcmf.parallel.teams import Team
from hpcmf.parallel.tracebacks import summary, users_traceback
from hpcmf.parallel.watchdog import Cancelled, TimedOut, Watchdog

# Failures beyond this many in a batch are kept as rows of NaN alone; their addresses still replay them.
DETAILED_FAILURES = 10


class Fault(NamedTuple):
    message: str
    traceback: str


class Attempts:
    """After `run`, `values` has NaN in the rows `failed`. Unless `keep_going`, those after it are not set."""

    def __init__(
        self, model: Model, width: int, points: Floats, addresses: Addresses, dog: Watchdog, team: Team | None
    ) -> None:
        self.model, self.points, self.addresses, self.dog, self.team = model, points, addresses, dog, team
        self.values = np.empty((len(points), width))
        self.failed: dict[int, Fault | None] = {}
        self.retried = 0

    def run(self, retries: int, keep_going: bool) -> None:
        self.retries, self.keep_going = retries, keep_going
        # A time-out holds for each evaluation, and a team must agree on each.
        singly = not self.model.vectorized and (self.model.timeout is not None or self.team is not None)
        total = len(self.values)
        pending = [(row, row + 1) for row in reversed(range(total))] if singly else [(0, total)]
        while pending and (keep_going or not self.failed):
            first, stop = pending.pop()
            done, fault = self._try(first, stop)
            if not np.isfinite(self.values[first:done]).all():
                bad = first + np.flatnonzero(~np.isfinite(self.values[first:done]).all(axis=1))
                for row in bad.tolist():
                    self._retry(row, self._fault(not_finite(self.model)))
            if fault is None:
                continue
            if self.model.vectorized and stop - first > 1:
                pending += [((first + stop) // 2, stop), (first, (first + stop) // 2)]
            else:
                self._retry(done, fault)
                pending += [(done + 1, stop)] if done + 1 < stop else []

    def _retry(self, row: int, fault: Fault) -> None:
        if self.failed and not self.keep_going:
            return
        for _ in range(self.retries):
            _, again = self._try(row, row + 1)
            if again is None and np.isfinite(self.values[row]).all():
                self.retried += 1
                return
            fault = again or self._fault(not_finite(self.model))
        self.values[row] = np.nan
        self.failed[row] = fault if len(self.failed) < DETAILED_FAILURES else None

    def _try(self, first: int, stop: int) -> tuple[int, Fault | None]:
        """The row at which the model stopped, and why."""
        values, timeout = self.values[first:stop], self.model.timeout
        arguments = values, self.model, self.points[first:stop], self.addresses.part(first, stop)
        try:
            done, error = self.dog.call(timeout and timeout * (stop - first), fill, *arguments)
        except TimedOut as late:
            done, error = 0, ModelError(f"Model {self.model.name!r} timed out after {timeout:g} s.")
            error.__notes__ = getattr(late, "__notes__", [])  # such as a program's stderr
        if self.team is not None:
            return self._agreed(first, stop, error, self.team)
        if error is not None and STOP.signal is not None:
            raise Cancelled  # the signal may have killed the model's own child process
        return first + done, None if error is None else self._fault(error)

    def _agreed(self, first: int, stop: int, error: Exception | None, team: Team) -> tuple[int, Fault | None]:
        """Only the leader's values count, but an exception on any rank is a failure on all."""
        if not team.leads:
            self.values[first:stop] = 0
            error = None if isinstance(error, BadReturn) else error
        elif error is None and not np.isfinite(self.values[first:stop]).all():
            error = not_finite(self.model)
        fault = team.first(None if error is None else self._fault(error))
        return (stop, None) if fault is None else (first, fault)

    def _fault(self, error: Exception) -> Fault:
        if len(self.failed) >= DETAILED_FAILURES:
            return Fault("", "")
        return Fault(summary(error), users_traceback(error))
