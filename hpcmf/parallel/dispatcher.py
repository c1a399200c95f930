"""Getting tasks to a pool's workers and their outcomes back. It alone cancels work."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Protocol

from hpcmf.errors import HpcmfError, ModelError, Stopped
from hpcmf.models.model import Adapter, Model
from hpcmf.parallel.scheduler import Scheduler
from hpcmf.parallel.signals import ANSWER_SECONDS, GRACE_SECONDS, STOP
from hpcmf.tasks import Failure, Outcome, Precautions, Shared, Task

TIME_LIMIT = "the time limit"
# The longest wait for an outcome, so that signals and progress are seen to without a delay that shows.
TICK_SECONDS = 0.2
# A worker this long past its time-out counts as stuck, and not merely as slow to answer on a busy node.
OVERDUE_SECONDS = 10.0


class Pool(Protocol):
    """Workers numbered from 0. Those of a `remote` pool work while the master does something else."""

    size: int
    remote: bool

    def send(self, worker: int, task: Task) -> None: ...

    def receive(self, timeout: float) -> tuple[int, Outcome] | None: ...

    def share(self, shared: Shared | Precautions) -> None: ...

    def cancel(self) -> None: ...


class Dispatcher:
    """Whatever ends the work, `receive` yields what is still in flight before it raises the reason."""

    def __init__(
        self,
        pool: Pool,
        scheduler: Scheduler,
        deadline: float,
        retries: int,
        describe: Callable[[Failure], str],
    ) -> None:
        self.pool, self.scheduler, self.deadline = pool, scheduler, deadline
        self._retries, self._describe = retries, describe
        self._ending: HpcmfError | None = None
        self._cancel_at = self._give_up_at = math.inf
        self._heard = [0.0] * pool.size
        # How long a worker's first task of a model took, which is more than its set-up did.
        self._first: dict[tuple[int, int], float] = {}
        self._next_look = 0.0

    @property
    def pending(self) -> int:
        """How many tasks are queued or running."""
        return self.scheduler.busy + self.scheduler.waiting

    def start(self, tasks: Iterable[Task]) -> None:
        for task in tasks:
            self.scheduler.add(task)

    def receive(self, wait: bool) -> Iterator[Outcome]:
        """The outcomes that have arrived, or with `wait` that arrive within a moment.

        Nothing more is handed out until the caller has taken an outcome in, since that changes the timings.
        """
        if not self.pending:
            return
        scheduler, until = self.scheduler, time.monotonic() + TICK_SECONDS
        self._hand_out()
        while scheduler.busy and (arrival := self.pool.receive(TICK_SECONDS if wait else 0)):
            yield self._taken_in(*arrival)
            self._hand_out()
            if time.monotonic() > until:
                break
            wait = False
        if not scheduler.busy or time.monotonic() > self._give_up_at:
            self._conclude()
        elif until > self._next_look:
            self._next_look = until + TICK_SECONDS
            self._look_for_stuck_workers()

    def close(self) -> None:
        """Cancel what is still running, as after an error of the master's own, and wait for it to end."""
        if self._give_up_at == math.inf:
            self._ending, self._cancel_at = self._ending or Stopped(), 0.0
            self._hand_out()
        while self.scheduler.busy and time.monotonic() < self._give_up_at and self.pool.remote:
            if arrival := self.pool.receive(TICK_SECONDS):
                self.scheduler.finished(arrival[0])

    def _taken_in(self, worker: int, outcome: Outcome) -> Outcome:
        now = time.monotonic()
        for model in self.scheduler.held[worker][0].models:
            self._first.setdefault((worker, model), now - self._heard[worker])
        self.scheduler.finished(worker)
        self._heard[worker] = now
        if outcome.failure is not None:
            self._end(ModelError(self._describe(outcome.failure)), GRACE_SECONDS)
        elif outcome.error is not None:
            self._end(ModelError(outcome.error), GRACE_SECONDS)
        elif outcome.cancelled:
            self._end(Stopped(STOP.signal or TIME_LIMIT), GRACE_SECONDS)
        return outcome

    def _hand_out(self) -> None:
        now = time.monotonic()
        if STOP.signal is not None and self.pending:
            self._end(Stopped(STOP.signal), GRACE_SECONDS)
        elif now > self.deadline and self.pending:
            self._end(Stopped(TIME_LIMIT), 0)
        if now >= self._cancel_at and self.scheduler.busy:
            self.pool.cancel()
            self._cancel_at, self._give_up_at = math.inf, now + ANSWER_SECONDS
        if self._ending is None:
            for worker, task in self.scheduler.assign(self.deadline - now):
                if len(self.scheduler.held[worker]) == 1:
                    self._heard[worker] = now
                self.pool.send(worker, task)

    def _end(self, reason: HpcmfError, grace: float) -> None:
        if self._ending is None:
            self._ending, self._cancel_at = reason, time.monotonic() + grace

    def _conclude(self) -> None:
        if self._ending is None and self.scheduler.out_of_time:
            self._ending = Stopped(TIME_LIMIT)
        self.scheduler.clear()
        if self._ending is not None:
            raise self._ending

    def _look_for_stuck_workers(self) -> None:
        """A model that hangs in compiled code cannot be interrupted by its own process."""
        models, now = self.scheduler.problem.models, time.monotonic()
        if not self.pool.remote or not any(model.timeout for model in models):
            return
        for worker, held in enumerate(self.scheduler.held):
            if not held or not all(_may_hang(models[each]) for each in held[0].models):
                continue
            task = held[0]
            # A set-up has no time limit, and is repeated after each failure.
            set_ups = sum(
                self._first.get((worker, each), math.inf) for each in task.models if models[each].setup
            )
            one_try = sum(models[index].timeout or 0 for index in task.models) + set_ups
            allowed = one_try * task.samples * (self._retries + 1)
            if now > self._heard[worker] + allowed + OVERDUE_SECONDS:
                names = " or ".join(repr(models[index].name) for index in task.models)
                error = ModelError(
                    f"Model {names} timed out on sample {task.stream}:{task.start} or one of the "
                    f"{task.samples - 1} after it, in compiled code that cannot be interrupted. To retry or "
                    "drop such samples, give the model isolate=True."
                )
                self._end(error, 0)


def _may_hang(model: Model) -> bool:
    """A child, a program or a request can always be interrupted, and a server may be waited for."""
    return bool(model.timeout) and not model.isolate and not isinstance(model.function, Adapter)
