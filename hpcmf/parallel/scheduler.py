"""Which worker gets which samples next. It knows nothing of MPI or clocks, so simulations can drive it."""

import math
from collections import OrderedDict, deque
from collections.abc import Callable, Iterator, Sequence, Set
from dataclasses import dataclass

from hpcmf.arrays import Group
from hpcmf.models.problem import Problem
from hpcmf.parallel.teams import Members, team_layouts
from hpcmf.statistics.moments import block_size
from hpcmf.tasks import Task, Timings

# A task lasts this long, or long enough for the master to serve every worker several times over.
TASK_SECONDS, MASTER_SECONDS, MASTER_HEADROOM = 0.25, 1e-4, 8
# Towards the end of the queue a task is cut so that each worker gets this many more, within that headroom.
TASKS_LEFT, LEAST_HEADROOM = 2, 4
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
        owed: per worker, the outcomes still to come of tasks that another has finished in its place.
        doubtful: model, stream and index of samples that must run while nothing else does.
    """

    def __init__(
        self,
        problem: Problem,
        workers: int,
        timings: Timings,
        prefetch: bool,
        affordable: Callable[[Group, Sequence[int]], float] = lambda models, pending: math.inf,
        *,
        hosts: Sequence[str] = (),
    ) -> None:
        self.problem, self.workers, self.timings, self.prefetch = problem, workers, timings, prefetch
        self.ranks = [min(model.ranks, workers) for model in problem.models]
        self.cores = [model.cores_with(workers) for model in problem.models]
        layouts = team_layouts(problem.models, hosts or [""] * workers)
        self._teams = {size: {w: team for team in layout for w in team} for size, layout in layouts.items()}
        self.task_seconds = max(TASK_SECONDS, MASTER_HEADROOM * MASTER_SECONDS * workers)
        # Shorter tasks would come back faster than the master can hand out new ones.
        self._shortest = max(TASK_SECONDS / 50, LEAST_HEADROOM * MASTER_SECONDS * workers)
        self._work = 0.0  # the seconds that are queued, as far as they are known
        self.pending = [0] * len(problem.models)
        self._affordable, self._hosts = affordable, hosts
        self.held: list[deque[Task]] = [deque() for _ in range(workers)]
        self.owed = [0] * workers
        self.busy = 0
        self.out_of_time = False
        self._queue: list[_Queued] = []
        # A plain dict would slow down as workers are taken from its front.
        self._idle = OrderedDict.fromkeys(range(workers))
        self._soon_idle: OrderedDict[int, None] = OrderedDict()
        self._sorted, self._timed = True, [0] * len(problem.models)
        self._sizes: dict[Group, tuple[float, int]] = {}  # the most samples of a task, and those of a block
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

    @property
    def held_up(self) -> bool:
        """Whether something is queued that only workers which owe an outcome could run."""
        sizes = {self.ranks[model] for queued in self._queue for model in queued.task.models}
        return any(self.owed) and any(next(self._idle_crews(size), None) is None for size in sizes)

    def finished(self, worker: int) -> None:
        """Its next outcome has come."""
        if self.owed[worker]:
            self.owed[worker] -= 1
        else:
            self._returned.update(self._release(worker).models)
        if self.held[worker] and not self.owed[worker]:
            self._soon_idle[worker] = None
        elif not self.owed[worker]:
            self._soon_idle.pop(worker, None)
            self._idle[worker] = None

    def leads(self, worker: int, task: Task) -> bool:
        """Whether this worker's outcome holds the values."""
        return (size := self.ranks[task.models[0]]) == 1 or self._teams[size][worker][0] == worker

    def crew_of(self, worker: int, task: Task) -> Members:
        """Those that run this task together, with their leader first."""
        return (worker,) if (size := self.ranks[task.models[0]]) == 1 else self._teams[size][worker]

    def duplicate(self, leader: int) -> Members:
        """Idle workers that now hold this one's tasks too, on another host if possible. There may be none."""
        tasks, hosts = list(self.held[leader]), self._hosts
        crews = list(self._idle_crews(self.ranks[tasks[0].models[0]]))
        crew = min(crews, key=lambda each: bool(hosts) and hosts[each[0]] == hosts[leader], default=())
        self._soon_idle.pop(leader, None)
        for task in tasks if crew else ():
            for model in task.models:
                self.pending[model] += task.samples
            for worker in crew:
                self._hand(worker, task, False)
        return crew

    def withdraw(self, worker: int) -> None:
        """Its first task is wanted no more. It gets no other until it has answered."""
        self._release(worker)
        self._soon_idle.pop(worker, None)
        self.owed[worker] += 1

    def _release(self, worker: int) -> Task:
        task = self.held[worker].popleft()
        self.busy -= 1
        for model in task.models if self.leads(worker, task) else ():
            self.pending[model] -= task.samples
        return task

    def assign(self, seconds_left: float = math.inf) -> Iterator[tuple[int, Task]]:
        """Tasks for the workers that can take one now."""
        while self._returned:
            if self.timings.count(model := self._returned.pop()) > RETIMING * self._timed[model]:
                self._timed[model], self._sorted = self.timings.count(model), False
        self.out_of_time, position = False, 0
        reserved: Set[int] = frozenset()  # workers that wait for their teams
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
            size, samples = self.ranks[queued.task.models[0]], self._samples(queued, seconds_left)
            workers = self._takers(queued, position, size, reserved, seconds_left) if samples else ()
            if not workers:
                if samples and size == 1:
                    return
                if samples:
                    reserved = reserved | self._teams[size].keys() if reserved else self._teams[size].keys()
                position += 1
                continue
            task, rest = queued.task.cut(samples)
            alone = bool(self.doubtful) and self._in_doubt(task)
            if alone and self.busy:
                return
            queued.task, self._alone = rest, alone
            self._work -= samples * queued.seconds if queued.seconds < math.inf else 0
            if not queued.task.samples:
                del self._queue[position]
            for model in task.models:
                self.pending[model] += samples
            for worker in workers:
                self._hand(worker, task, size == 1 and queued.seconds <= self.task_seconds)
                yield worker, task

    def _idle_crews(self, size: int) -> Iterator[Members]:
        if size == 1:
            return ((worker,) for worker in self._idle)
        teams = (
            team for worker in self._idle if (team := self._teams[size].get(worker)) and team[0] == worker
        )
        return (team for team in teams if all(member in self._idle for member in team))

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
        self, queued: _Queued, position: int, size: int, reserved: Set[int], seconds_left: float
    ) -> Sequence[int]:
        if size > 1:
            return next(self._idle_crews(size), ())
        for worker in self._idle:
            if worker not in reserved:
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

    def _samples(self, queued: _Queued, seconds_left: float) -> int:
        task = queued.task
        if queued.seconds == math.inf:
            return int(min(1, self._affordable(task.models, self.pending)))
        if seconds_left < math.inf:
            slowest = sum(self.timings.slowest(model) / self.cores[model] for model in task.models)
            if DEADLINE_MARGIN * min(slowest, 3 * queued.seconds) > seconds_left:
                self.out_of_time = True
                return 0
        seconds = min(self.task_seconds, seconds_left / 2)
        if self.workers > 1:
            # Tasks shrink towards the end, so that all workers finish together.
            seconds = min(seconds, max(self._work / (TASKS_LEFT * self.workers), self._shortest))
        if task.models not in self._sizes:
            width = len(self.problem.inputs) + sum(self.problem.width(model) for model in task.models)
            self._sizes[task.models] = NUMBERS_PER_TASK / width, block_size(self.problem.layout, task.models)
        (largest, block), timed = self._sizes[task.models], min(map(self.timings.count, task.models))
        samples = max(1, int(min(seconds / queued.seconds, GROWTH * timed, largest)))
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
        rates = [(self.timings.rate(model) or math.inf) / cores for model, cores in enumerate(self.cores)]
        for queued in self._queue:
            queued.seconds = sum(rates[model] for model in queued.task.models)
        self._work = sum(each.task.samples * each.seconds for each in self._queue if each.seconds < math.inf)
        self._queue.sort(key=self._urgency)
        self._sorted = True

    def _urgency(self, queued: _Queued) -> tuple[float, ...]:
        models, turn = queued.task.models, queued.task.turn
        if queued.seconds < math.inf:
            return turn, 1, -queued.seconds
        # Untimed models go first, but a group waits to be split until nothing else is left.
        cost = self.problem.models[models[0]].cost or 0
        return (turn, 0, -cost, models[0]) if len(models) == 1 else (turn, 2, models[0])
