"""The master's loop: hand out tasks, take in outcomes, and wind down when told to."""

import math
import time
from collections.abc import Callable
from typing import Any, Protocol

from hpcmf.errors import HpcmfError, ModelError, Stopped
from hpcmf.parallel.scheduler import Scheduler
from hpcmf.parallel.signals import ANSWER_SECONDS, GRACE_SECONDS, STOP
from hpcmf.tasks import Failure, Outcome, Tag, Task

TIME_LIMIT = "the time limit"
TICK_SECONDS = 0.2
# A worker this long past its time-out counts as stuck.
OVERDUE_SECONDS = 10.0


class Pool(Protocol):
    size: int
    prefetch: bool

    def send(self, worker: int, task: Task) -> None: ...

    def receive(self, timeout: float) -> tuple[int, Outcome] | None: ...

    def tell(self, tag: Tag, message: Any = None) -> None: ...


class Dispatcher:
    """`next` returns what is still in flight before it raises the reason for ending."""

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
        self.tick: Callable[[], None] = lambda: None
        self.gave_up = False
        self._ending: HpcmfError | None = None
        self._cancel_at = self._give_up_at = math.inf
        self._heard = [0.0] * pool.size
        self._warm: set[tuple[int, int]] = set()
        self._next_tick = 0.0

    def next(self, timed: bool = True, wait: bool = True) -> Outcome | None:
        """None once nothing is left that may be started, or unless `wait` if nothing has arrived.

        `timed` outcomes count as the campaign's work.
        """
        while True:
            self._hand_out()
            if not self.scheduler.busy or time.monotonic() > self._give_up_at:
                self._conclude()
                return None
            if time.monotonic() > self._next_tick:
                self._next_tick = time.monotonic() + TICK_SECONDS
                self._look_for_stuck_workers()
                self.tick()
            if arrival := self.pool.receive(TICK_SECONDS if wait else 0):
                worker, outcome = arrival
                for batch in outcome.batches if timed else ():
                    self.scheduler.timings.add(batch.model, batch.count, batch.seconds, batch.cold)
                    self._warm.add((worker, batch.model))
                self.scheduler.finished(worker)
                self._heard[worker] = time.monotonic()
                if outcome.failure is not None:
                    self._end(ModelError(self._describe(outcome.failure)), GRACE_SECONDS)
                elif outcome.error is not None:
                    self._end(ModelError(outcome.error), GRACE_SECONDS)
                elif outcome.cancelled:
                    self._end(Stopped(STOP.signal or TIME_LIMIT), GRACE_SECONDS)
                if self.pool.prefetch:
                    self._hand_out()
                return outcome
            if not wait:
                return None

    def _hand_out(self) -> None:
        now = time.monotonic()
        if STOP.signal is not None:
            self._end(Stopped(STOP.signal), GRACE_SECONDS)
        elif now > self.deadline and (self.scheduler.busy or self.scheduler.waiting()):
            self._end(Stopped(TIME_LIMIT), 0)
        if now >= self._cancel_at and self.scheduler.busy:
            self.pool.tell(Tag.CANCEL)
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
        self.gave_up = self.scheduler.busy > 0
        if self._ending is None and self.scheduler.out_of_time:
            self._ending = Stopped(TIME_LIMIT)
        self.scheduler.clear()
        if self._ending is not None:
            raise self._ending

    def _look_for_stuck_workers(self) -> None:
        """A model that hangs in compiled code cannot be interrupted by its own process."""
        models, now = self.scheduler.problem.models, time.monotonic()
        if not self.pool.prefetch or not any(model.timeout for model in models):
            return
        for worker, held in enumerate(self.scheduler.held):
            if not held or not all(models[index].timeout for index in held[0].models):
                continue
            task = held[0]
            if any(models[index].setup and (worker, index) not in self._warm for index in task.models):
                continue  # a set-up has no time limit
            allowed = (
                sum(models[index].timeout or 0 for index in task.models) * task.samples * (self._retries + 1)
            )
            if now > self._heard[worker] + allowed + OVERDUE_SECONDS:
                names = " or ".join(repr(models[index].name) for index in task.models)
                error = ModelError(
                    f"Model {names} timed out on sample {task.stream}:{task.start} or one of the "
                    f"{task.samples - 1} after it, in compiled code that cannot be interrupted. To retry or "
                    "drop such samples, run the model as an external command."
                )
                self._end(error, 0)
