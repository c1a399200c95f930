"""Which worker gets which samples next. It knows nothing of MPI or clocks, so simulations can drive it."""

import math
from collections import OrderedDict, deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from hpcmf.arrays import Group
from hpcmf.models.problem import Problem
from hpcmf.parallel.collectives import team_members
from hpcmf.statistics.moments import block_size
from hpcmf.tasks import Task, Timings

# A task lasts this long, or long enough for the master to serve every worker several times over.
TASK_SECONDS, MASTER_SECONDS, MASTER_HEADROOM = 0.25, 1e-4, 4
# Models of a group that takes longer than this per sample are run and saved one by one.
SPLIT_SECONDS = 0.2
# A task is at most this many times as large as all that its models' timings rest on.
GROWTH = 32
# The queue is sorted again when a model's timing rests on this many times as much, so only a few dozen times.
RETIMING = 1.5
# Two megabytes, which keeps a batch in the processor's cache and a message small.
NUMBERS_PER_TASK = 2**18
# Near a deadline, an evaluation is expected to take a little longer than the slowest so far.
DEADLINE_MARGIN = 1.1


@dataclass(slots=True)
class _Queued:
    """Samples waiting to be cut into tasks. `seconds` is the wall time of one, infinite if unknown."""

    task: Task
    seconds: float


class Scheduler:
    """Costly samples go first, so that cheap ones fill the gaps at the end.

    Attributes:
        pending: per model, the evaluations handed out and not yet back.
        doubtful: model, stream and index of samples that must run while nothing else does.
    """

    def __init__(
        self,
        problem: Problem,
        workers: int,
        timings: Timings,
        prefetch: bool,
        affordable: Callable[[Group, Sequence[int]], float] = lambda models, pending: math.inf,
    ) -> None:
        self.problem, self.workers, self.timings, self.prefetch = problem, workers, timings, prefetch
        self.ranks = [min(model.ranks, workers) for model in problem.models]
        self.task_seconds = max(TASK_SECONDS, MASTER_HEADROOM * MASTER_SECONDS * workers)
        self.pending = [0] * len(problem.models)
        self._affordable = affordable
        self.held: list[deque[Task]] = [deque() for _ in range(workers)]
        self.busy = 0
        self.out_of_time = False
        self._queue: list[_Queued] = []
        # A plain dict would slow down as workers are taken from its front.
        self._idle = OrderedDict.fromkeys(range(workers))
        self._soon_idle: OrderedDict[int, None] = OrderedDict()
        self._sorted, self._timed = True, [0] * len(problem.models)
        self._returned: set[int] = set()
        self.doubtful: frozenset[tuple[int, int, int]] = frozenset()
        self._alone = False

    def add(self, task: Task) -> None:
        self._queue.append(_Queued(task, 0.0))
        self._sorted = False

    def clear(self) -> None:
        self._queue.clear()

    @property
    def waiting(self) -> int:
        return len(self._queue)

    def finished(self, worker: int) -> None:
        task = self.held[worker].popleft()
        self.busy -= 1
        for model in task.models:
            self.pending[model] -= task.samples * (worker % self.ranks[model] == 0)
        self._returned.update(task.models)
        if self.held[worker]:
            self._soon_idle[worker] = None
        else:
            self._soon_idle.pop(worker, None)
            self._idle[worker] = None

    def assign(self, seconds_left: float = math.inf) -> Iterator[tuple[int, Task]]:
        """Tasks for the workers that can take one now."""
        while self._returned:
            if self.timings.count(model := self._returned.pop()) > RETIMING * self._timed[model]:
                self._timed[model], self._sorted = self.timings.count(model), False
        self.out_of_time, position = False, 0
        reserved = 0  # the workers below this wait for their teams
        while position < len(self._queue) and (self._idle or self._soon_idle):
            if self._alone and self.busy:
                return
            if not self._sorted:
                self._sort()
                position = 0
            queued = self._queue[position]
            if len(queued.task.models) > 1 and self._must_split(queued):
                self._split(position)
                continue
            size, samples = self.ranks[queued.task.models[0]], self._samples(queued, position, seconds_left)
            workers = self._takers(queued, position, size, reserved, seconds_left) if samples else ()
            if not workers:
                if samples and size == 1:
                    return
                reserved = max(reserved, self.workers // size * size if samples else 0)
                position += 1
                continue
            task, rest = queued.task.cut(samples)
            alone = bool(self.doubtful) and self._in_doubt(task)
            if alone and self.busy:
                return
            queued.task, self._alone = rest, alone
            if not queued.task.samples:
                del self._queue[position]
            for model in task.models:
                self.pending[model] += samples
            for worker in workers:
                self._hand(worker, task, size == 1 and queued.seconds <= self.task_seconds)
                yield worker, task

    def _in_doubt(self, task: Task) -> bool:
        return any(
            model in task.models and stream == task.stream and 0 <= index - task.start < task.samples
            for model, stream, index in self.doubtful
        )

    def _hand(self, worker: int, task: Task, short: bool) -> None:
        self._idle.pop(worker, None)
        self._soon_idle.pop(worker, None)
        self.held[worker].append(task)
        self.busy += 1
        if short and self.prefetch and len(self.held[worker]) == 1:
            self._soon_idle[worker] = None

    def _takers(
        self, queued: _Queued, position: int, size: int, reserved: int, seconds_left: float
    ) -> Sequence[int]:
        if size > 1:
            teams = (team_members(worker // size, size) for worker in self._idle if worker % size == 0)
            return next((team for team in teams if all(member in self._idle for member in team)), ())
        for worker in self._idle:
            if worker >= reserved:
                return (worker,)
        # A task waits behind another only if both are short, and if others are left for the other workers.
        plenty = queued.task.samples > self.workers or position + 1 < len(self._queue)
        if (
            queued.seconds <= self.task_seconds < seconds_left / 3
            and plenty
            and not reserved
            and self._soon_idle
        ):
            return (next(iter(self._soon_idle)),)
        return ()

    def _samples(self, queued: _Queued, position: int, seconds_left: float) -> int:
        task = queued.task
        if queued.seconds == math.inf:
            return int(min(1, self._affordable(task.models, self.pending)))
        if seconds_left < math.inf:
            slowest = sum(self.timings.slowest(model) / self.ranks[model] for model in task.models)
            if DEADLINE_MARGIN * min(slowest, 3 * queued.seconds) > seconds_left:
                self.out_of_time = True
                return 0
        seconds = min(self.task_seconds, seconds_left / 2)
        if self.workers > 1:
            # Tasks shrink towards the end, so that all workers finish together.
            ahead = sum(later.task.samples * later.seconds for later in self._queue[position : position + 16])
            seconds = min(seconds, max(ahead / (3 * self.workers), self.task_seconds / 50))
        width = len(self.problem.inputs) + sum(self.problem.width(model) for model in task.models)
        timed = min(self.timings.count(model) for model in task.models)
        samples = max(1, int(min(seconds / queued.seconds, GROWTH * timed, NUMBERS_PER_TASK / width)))
        block = block_size(self.problem.layout, task.models)
        if (overhang := (task.start + samples) % block) < samples:
            samples -= overhang
        return int(min(samples, task.samples, self._affordable(task.models, self.pending)))

    def _must_split(self, queued: _Queued) -> bool:
        return queued.seconds > SPLIT_SECONDS or any(self.ranks[model] > 1 for model in queued.task.models)

    def _split(self, position: int) -> None:
        """While timings are unknown only a few samples are split off, as the rest may prove cheap."""
        queued = self._queue.pop(position)
        few = max(GROWTH, self.workers) if queued.seconds == math.inf else queued.task.samples
        first, rest = queued.task.cut(min(few, queued.task.samples))
        for model in first.models:
            self.add(first._replace(models=(model,)))
        if rest.samples:
            self.add(rest)

    def _sort(self) -> None:
        rates = [(self.timings.rate(model) or math.inf) / ranks for model, ranks in enumerate(self.ranks)]
        for queued in self._queue:
            queued.seconds = sum(rates[model] for model in queued.task.models)
        self._queue.sort(key=self._urgency)
        self._sorted = True

    def _urgency(self, queued: _Queued) -> tuple[float, ...]:
        models = queued.task.models
        if queued.seconds < math.inf:
            return 1, -queued.seconds
        # Untimed models go first, but a group waits to be split until nothing else is left.
        cost = self.problem.models[models[0]].cost or 0
        return (0, -cost, models[0]) if len(models) == 1 else (2, models[0])
