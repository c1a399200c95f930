"""Getting tasks to a pool's workers and their outcomes back. It alone cancels work."""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Protocol

from hpcmf.errors import HpcmfError, ModelError, Stopped
from hpcmf.parallel.scheduler import Scheduler
from hpcmf.parallel.signals import ANSWER_SECONDS, GRACE_SECONDS, STOP
from hpcmf.parallel.stragglers import Stragglers
from hpcmf.tasks import Failure, Outcome, Precautions, Shared, Task

TIME_LIMIT = "the time limit"
# The longest wait for an outcome, so that signals and progress are seen to without a delay that shows.
TICK_SECONDS = 0.2
LOOK_SECONDS = 1.0


class Pool(Protocol):
    """Workers numbered from 0. Those of a `remote` pool work while the master does something else.

    Attributes:
        hosts: of each worker.
        on_set_up: the driver puts a function here, to be told a worker and whether it is now setting up.
    """

    size: int
    remote: bool
    hosts: Sequence[str]
    on_set_up: Callable[[int, bool], None]

    def send(self, worker: int, task: Task) -> None: ...

    def receive(self, timeout: float) -> tuple[int, Outcome] | None: ...

    def share(self, shared: Shared | Precautions) -> None: ...

    def cancel(self, worker: int | None = None) -> None:
        """What was sent so far, to one worker or to all. Each task is still answered."""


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
        self._describe = describe
        self._ending: HpcmfError | None = None
        self._cancel_at = self._give_up_at = math.inf
        self.stragglers = Stragglers(scheduler, pool.hosts, retries)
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
        until = time.monotonic() + TICK_SECONDS
        self._hand_out()
        while self._expects_outcomes() and (arrival := self.pool.receive(TICK_SECONDS if wait else 0)):
            yield self._taken_in(*arrival)
            self._hand_out()
            if time.monotonic() > until:
                break
            wait = False
        if not self._expects_outcomes() or time.monotonic() > self._give_up_at:
            self._conclude()
        elif until > self._next_look and self.pool.remote:
            self._next_look = until + LOOK_SECONDS
            self._look_for_stragglers()

    def close(self) -> None:
        """Cancel what is still running, as after an error of the master's own, and wait for it to end."""
        if self._give_up_at == math.inf:
            self._ending, self._cancel_at = self._ending or Stopped(), 0.0
            self._hand_out()
        while self.scheduler.busy and time.monotonic() < self._give_up_at and self.pool.remote:
            if arrival := self.pool.receive(TICK_SECONDS):
                self.scheduler.finished(arrival[0])
        until = time.monotonic() + ANSWER_SECONDS
        while any(self.scheduler.owed) and time.monotonic() < until:
            if arrival := self.pool.receive(TICK_SECONDS):
                self.scheduler.finished(arrival[0])

    def _expects_outcomes(self) -> bool:
        """What is queued may be waiting for a worker whose own task was withdrawn."""
        scheduler = self.scheduler
        return bool(scheduler.busy or (scheduler.held_up and self._ending is None))

    def _taken_in(self, worker: int, outcome: Outcome) -> Outcome:
        if self.scheduler.owed[worker]:  # another was quicker
            self.scheduler.finished(worker)
            self.stragglers.began(worker, time.monotonic())
            return Outcome()
        for loser in self.stragglers.answered(worker, time.monotonic()):
            self.pool.cancel(loser)
        self.scheduler.finished(worker)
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
                    self.stragglers.began(worker, now)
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

    def _look_for_stragglers(self) -> None:
        now = time.monotonic()
        for worker, task in self.stragglers.look(now) if self._ending is None else ():
            self.pool.send(worker, task)
        if reason := self.stragglers.stuck(now):
            self._end(ModelError(reason), 0)
