"""One model on one batch: finding the samples that fail, and trying those again from a fresh state."""

import time
from collections.abc import Callable, Mapping
from itertools import pairwise

import numpy as np

from hpcmf.arrays import Floats
from hpcmf.errors import ModelError
from hpcmf.models.addresses import Addresses
from hpcmf.models.calling import BadReturn, not_finite
from hpcmf.models.model import Program
from hpcmf.models.petsc import silenced_petsc, uses_petsc
from hpcmf.parallel.flight import Flight, Recorder
from hpcmf.parallel.runners import Fault, Runner
from hpcmf.parallel.signals import STOP, Cancelled, TimedOut, Watchdog
from hpcmf.parallel.teams import Team
from hpcmf.tasks import Policy

# Failures beyond this many in a batch are kept as rows of NaN alone; their addresses still replay them.
DETAILED_FAILURES = 10
_CANCELLED = "cancelled"


class SetUpFailed(Exception):
    """Its cause says why."""


class Attempts:
    """After `run`, `values` has NaN in the rows `failed`. Unless they are dropped, later rows are not set.

    Attributes:
        failed: by row, the last fault and the number of tries; None beyond the first few.
        set_up_seconds: the part of `run` that went on set-ups.
    """

    def __init__(
        self,
        runner: Runner,
        points: Floats,
        addresses: Addresses,
        policy: Policy,
        dog: Watchdog,
        recorder: Recorder,
        team: Team | None,
        on_set_up: Callable[[bool], None],
    ) -> None:
        self.runner, self.model, self.points, self.addresses = runner, runner.model, points, addresses
        self.policy, self.dog, self.recorder, self.team = policy, dog, recorder, team
        self.values = np.empty((len(points), runner.problem.width(runner.index)))
        self.failed: dict[int, tuple[Fault, int] | None] = {}
        self.retried, self.set_up_seconds, self._on_set_up = 0, 0.0, on_set_up

    def run(self, recorded_singly: bool, fatal: Mapping[int, str]) -> None:
        """`fatal` has the stack for each sample, by its index, that must not be tried again."""
        self._recorded_singly, self._fatal = recorded_singly, fatal
        # A time-out holds for each evaluation, and a team must agree on each.
        singly = not self.model.vectorized and (self.model.timeout is not None or self.team is not None)
        total = len(self.values)
        pending = [*pairwise(range(total + 1))][::-1] if singly or recorded_singly else [(0, total)]
        self.recorder.call(self._flight(0, total), self._work_through, pending)

    def _work_through(self, pending: list[tuple[int, int]]) -> None:
        while pending and (self.policy.drop or not self.failed):
            first, stop = pending.pop()
            if (stack := self._fatal.get(self.addresses.start + first)) is not None:
                self._fail(first, Fault.crash(self.model.name, "died twice", stack), 2)
                continue
            done, fault = self._try(first, stop)
            if not np.isfinite(self.values[first:done]).all():
                self._after_nan()
                bad = (first + np.flatnonzero(~np.isfinite(self.values[first:done]).all(axis=1))).tolist()
                if self._stateful():
                    # Later rows have used the solver that failed. Halving bounds how often they are redone.
                    cuts = {*bad[1:], *(row + 1 for row in bad), (bad[0] + 1 + stop) // 2, stop}
                    pending += reversed([*pairwise(sorted(cut for cut in cuts if cut > bad[0]))])
                    bad, fault = bad[:1], None
                for row in bad:
                    self._retry(row, self._fault(not_finite(self.model)))
            if fault is None:
                continue
            if self.model.vectorized and stop - first > 1:
                pending += [((first + stop) // 2, stop), (first, (first + stop) // 2)]
            else:
                self._retry(done, fault)
                pending += [(done + 1, stop)] if done + 1 < stop else []

    def _retry(self, row: int, fault: Fault) -> None:
        if self.failed and not self.policy.drop:
            return
        retries = max(self.policy.retries, int(fault.crashed))  # one death may be chance
        for _ in range(retries):
            _, again = self._try(row, row + 1)
            if again is None and np.isfinite(self.values[row]).all():
                self.retried += 1
                return
            self._after_nan()
            fault = again or self._fault(not_finite(self.model))
        self._fail(row, fault, retries + 1)

    def _stateful(self) -> bool:
        """Whether the model may have caught its solver's error and returned NaN instead."""
        return self.model.setup is not None or bool(self.model.isolate) or uses_petsc()

    def _after_nan(self) -> None:
        if self._stateful():
            self.runner.discard()

    def _fail(self, row: int, fault: Fault, tries: int) -> None:
        self.values[row] = np.nan
        self.failed[row] = (fault, tries) if len(self.failed) < DETAILED_FAILURES else None

    def _try(self, first: int, stop: int) -> tuple[int, Fault | None]:
        """The row at which the model stopped, and why. After a fault it is set up afresh when next needed."""
        if not self.runner.ready():
            self._set_up()
        timeout = self.model.timeout
        call = (
            self.runner.fill,
            self.values[first:stop],
            self.points[first:stop],
            self.addresses.part(first, stop),
        )
        recorded = (self.recorder.call, self._flight(first, stop), *call) if self._recorded_singly else call
        try:
            done, error = self.dog.call(timeout and timeout * (stop - first), *recorded)
        except TimedOut as late:
            done, error = 0, ModelError(f"Model {self.model.name!r} timed out after {timeout:g} s.")
            error.__notes__ = getattr(late, "__notes__", [])  # such as a program's stderr
        except Cancelled:
            if self.team is None:  # a team is set up together or not at all
                self.runner.discard()
            elif isinstance(self.model.function, Program):
                self.team.first(_CANCELLED)  # the other members are waiting for the program to end
            raise
        if self.team is not None:
            row, fault = self._agreed(first, stop, error, self.team)
        elif error is not None and STOP.signal is not None:
            self.runner.discard()
            raise Cancelled  # the signal may have killed the model's own child process
        else:
            row, fault = first + done, None if error is None else self._fault(error)
        if fault is not None:
            self.runner.discard()
        if error is not None and silenced_petsc(error):
            raise ModelError(
                f"{Fault.of(error).traceback}\nAfter this error PETSc would pass unconverged solves as good, "
                "so the sample is not tried again. To go on, give the model isolate=True."
            )
        return row, fault

    def _set_up(self) -> None:
        began, announced = time.perf_counter(), self.model.setup is not None
        try:
            if announced:
                self._on_set_up(True)
            self.dog.call(None, self.recorder.call, Flight(self.runner.index), self.runner.prepare)
        except (Exception, SystemExit) as error:
            raise SetUpFailed from error
        finally:
            if announced:
                self._on_set_up(False)
        self.set_up_seconds += time.perf_counter() - began

    def _agreed(self, first: int, stop: int, error: Exception | None, team: Team) -> tuple[int, Fault | None]:
        """Only the leader's values count, but an exception on any rank is a failure on all."""
        if error is not None and STOP.signal is not None and isinstance(self.model.function, Program):
            team.first(_CANCELLED)  # the signal may have killed the program too
            raise Cancelled
        if not team.leads:
            self.values[first:stop] = 0
            error = None if isinstance(error, BadReturn) else error
        elif error is None and not np.isfinite(self.values[first:stop]).all():
            error = not_finite(self.model)
        fault = team.first(None if error is None else self._fault(error))
        if fault == _CANCELLED:
            raise Cancelled
        return (stop, None) if fault is None else (first, fault)

    def _fault(self, error: Exception) -> Fault:
        if len(self.failed) >= DETAILED_FAILURES and not isinstance(error, Fault):
            return Fault("", "")
        return Fault.of(error)

    def _flight(self, first: int, stop: int) -> Flight:
        return Flight(self.runner.index, self.addresses.stream, self.addresses.start + first, stop - first)
