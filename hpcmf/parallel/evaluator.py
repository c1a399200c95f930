"""Carrying out tasks, the same on a worker and in process: evaluating, retrying and reducing."""

import time
from collections import deque
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from hpcmf.arrays import Floats
from hpcmf.errors import HpcmfError, ModelError, one_line, users_traceback
from hpcmf.models.addresses import PICK_FREEZE, Addresses, Purpose, group_of, purpose_of
from hpcmf.models.calling import BadReturn, fill, not_finite
from hpcmf.models.model import Model
from hpcmf.models.problem import Problem
from hpcmf.parallel.collectives import Team, TeamBroken
from hpcmf.parallel.compile_cache import guarded_compile_cache, petsc_on_its_own
from hpcmf.parallel.signals import STOP, Cancelled, TimedOut, Watchdog, listen
from hpcmf.statistics.moments import whole_blocks
from hpcmf.statistics.quantities import Features
from hpcmf.tasks import Batch, Failure, Outcome, Policy, Shared, Task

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
        return Fault(one_line(error), users_traceback(error))


class Evaluator:
    def __init__(
        self, problem: Problem, policy: Policy, dog: Watchdog, worker: int, teams: Mapping[int, Team]
    ) -> None:
        self.problem, self.policy, self.dog, self.worker, self.teams = problem, policy, dog, worker, teams
        self.features: Features | None = None
        self._warm: set[int] = set()
        # After one large block is freed, glibc keeps smaller ones, and batches stop paying for page faults.
        np.empty(2**21)

    def adopt(self, shared: Shared) -> None:
        self.features = shared.features
        for model, fit in shared.fits.items():
            function: Any = self.problem.models[model].function
            function.adopt(fit)

    def run(self, task: Task) -> Outcome:
        outcome, doing = Outcome(), "Drawing the inputs"
        team = self.teams.get(self.problem.models[task.models[0]].ranks)
        try:
            if team.first(self.dog.cancelled() or None) if team else self.dog.cancelled():
                raise Cancelled
            began = time.perf_counter()
            addresses = Addresses(self.policy.seed, task.stream, task.start, task.samples)
            points = self.problem.inputs.draw(addresses) if task.points is None else task.points
            # For the cheapest models, drawing the inputs is most of what a sample costs.
            drawing = (time.perf_counter() - began) / len(task.models)
            for model in task.models:
                doing = f"The set-up of model {self.problem.model_names[model]!r}"
                self._prepare(model, team)
                self._evaluate(task, model, points, addresses, drawing, team, outcome)
                if outcome.failure is not None:
                    break
            doing = "Reducing the samples"
            if team is not None and not team.leads:
                return Outcome()
            self._reduce(task, outcome)
        except Cancelled:
            outcome.cancelled = True
        except TeamBroken as broken:
            outcome.cancelled = True
            if hasattr(fault := broken.args[0], "traceback"):
                name = self.problem.model_names[task.models[0]]
                outcome.error = f"Model {name!r} failed on rank {self.worker + 1} alone:\n{fault.traceback}"
        except HpcmfError as error:
            outcome.error = f"{doing} failed: {error}"
        except (Exception, SystemExit) as error:
            outcome.error = f"{doing} failed:\n{users_traceback(error)}"
        return outcome

    def _prepare(self, model: int, team: Team | None) -> None:
        if model not in self._warm and self.problem.models[model].setup is not None:
            with guarded_compile_cache(), petsc_on_its_own():
                self.dog.call(None, self.problem.prepare, model, team and team.comm)
            listen()

    def _evaluate(
        self,
        task: Task,
        index: int,
        points: Floats,
        addresses: Addresses,
        drawing: float,
        team: Team | None,
        outcome: Outcome,
    ) -> None:
        model, cold = self.problem.models[index], index not in self._warm
        attempts = Attempts(model, self.problem.width(index), points, addresses, self.dog, team)
        began, clock = time.time(), time.perf_counter()
        if cold:
            with guarded_compile_cache(), petsc_on_its_own():
                attempts.run(self.policy.retries, self.policy.drop)
            self._warm.add(index)
        else:
            attempts.run(self.policy.retries, self.policy.drop)
        seconds = (time.perf_counter() - clock + drawing) * (team.comm.size if team else 1)
        failures = tuple(
            Failure(
                index,
                task.stream,
                task.start + row,
                points[row].tolist(),
                self.policy.retries + 1,
                *fault,
                self.policy.drop,
            )
            for row, fault in attempts.failed.items()
            if fault is not None
        )
        kept = task.samples
        if failures and not self.policy.drop:
            outcome.failure, kept, failures = failures[0], min(attempts.failed), ()
        if kept:
            chosen = None if task.points is None else np.asarray(task.points[:kept])
            values, details = attempts.values[:kept], (cold, chosen, failures, attempts.retried)
            outcome.batches.append(
                Batch(task.stream, index, task.start, values, seconds, began, self.worker, *details)
            )

    def _reduce(self, task: Task, outcome: Outcome) -> None:
        whole = outcome.failure is None and task.models == group_of(task.stream)
        if (
            whole
            and self.features is not None
            and not task.stream & PICK_FREEZE
            and purpose_of(task.stream) in (Purpose.SAMPLING, Purpose.PILOT)
        ):
            values = [batch.values for batch in outcome.batches]
            outcome.blocks = whole_blocks(self.features, task.models, task.start, values)


class LocalPool:
    """The master's own process as the only worker. A task is carried out when its outcome is waited for."""

    size, remote = 1, False

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator = evaluator
        self._tasks: deque[Task] = deque()

    def send(self, worker: int, task: Task) -> None:
        self._tasks.append(task)

    def receive(self, timeout: float) -> tuple[int, Outcome] | None:
        if not timeout:
            return None
        return 0, self._evaluator.run(self._tasks.popleft()) if self._tasks else Outcome(cancelled=True)

    def share(self, shared: Shared) -> None:
        self._evaluator.adopt(shared)

    def cancel(self) -> None:
        self._tasks.clear()
