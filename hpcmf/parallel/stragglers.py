"""Workers that are long overdue: naming them, and having idle ones do their tasks as well.

A frozen worker cannot be told from one on a sample that is slow, or in compiled code that answers nothing. So
it keeps its task, and the first outcome counts. A sample's values are the same wherever it runs.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from hpcmf.files.durations import clock
from hpcmf.models.model import Adapter, Model
from hpcmf.parallel.scheduler import Scheduler
from hpcmf.parallel.teams import Members
from hpcmf.tasks import Task

# A task is overdue after this many times what the slowest like it took, and this much more for a busy node.
OVERDUE_FACTOR, OVERDUE_SECONDS = 3, 15.0
# A worker this long past its time-out counts as stuck, and not merely as slow to answer on a busy node.
STUCK_SECONDS = 10.0
HOSTS_NAMED = 4


def ranks_named(workers: Sequence[int], hosts: Sequence[str]) -> str:
    """Such as `rank 3 on n2` or `ranks 4, 5 on n2 and rank 6 on n3`."""
    ranks = defaultdict(list)
    for worker in workers:
        ranks[hosts[worker]].append(str(worker + 1))
    parts = [
        f"rank{'s' * (len(own) > 1)} {', '.join(own[:8])}{' and more' * (len(own) > 8)} on {host}"
        for host, own in list(ranks.items())[:HOSTS_NAMED]
    ]
    return " and ".join(parts + [f"others on {len(ranks) - HOSTS_NAMED} hosts"] * (len(ranks) > HOSTS_NAMED))


@dataclass
class _Late:
    """A crew and its `tasks`, which its `stand_ins` hold too once any are idle."""

    crew: Members
    tasks: list[Task]
    stand_ins: Members = ()


class Stragglers:
    """Times are those of any one clock.

    Attributes:
        news: what the user has yet to be told.
    """

    def __init__(self, scheduler: Scheduler, hosts: Sequence[str], retries: int) -> None:
        self._scheduler, self._hosts, self._retries = scheduler, hosts, retries
        self._since = [0.0] * scheduler.workers  # when each began its first task
        # How long a worker's first task of a model took, which is more than its set-up did.
        self._first: dict[tuple[int, int], float] = {}
        self._longest_first: dict[int, float] = {}
        self._late: dict[int, _Late] = {}  # by the leaders of both crews
        self.news: list[str] = []

    def began(self, worker: int, now: float) -> None:
        self._since[worker] = now

    def answered(self, worker: int, now: float) -> list[int]:
        """Call it before the scheduler lets the task go. Returns the workers whose work is now in vain."""
        task, took = self._scheduler.held[worker][0], now - self._since[worker]
        self._since[worker] = now
        if (late := self._late.get(worker)) is None:
            for model in task.models:
                if (worker, model) not in self._first:
                    self._first[worker, model] = took
                    self._longest_first[model] = max(self._longest_first.get(model, 0.0), took)
            return []
        rivals = late.crew if worker in late.stand_ins else late.stand_ins
        losers = [each for each in rivals if self._holds(each, task)]
        for loser in losers:
            self._scheduler.withdraw(loser)
        del late.tasks[: 1 if late.stand_ins else None]
        for crew in () if late.tasks else filter(None, (late.crew, late.stand_ins)):
            del self._late[crew[0]]
        return [loser for loser in losers if not self._scheduler.held[loser]]

    def look(self, now: float) -> Iterator[tuple[int, Task]]:
        """Tasks to send to stand-ins. Each gets one, so a sample that never ends cannot take every worker."""
        scheduler = self._scheduler
        for worker in self._overdue(now):
            task = scheduler.held[worker][0]
            if not scheduler.leads(worker, task):
                if not self._holds(scheduler.crew_of(worker, task)[0], task):
                    scheduler.withdraw(worker)  # its leader has delivered
            elif worker not in self._late:
                self._late[worker] = _Late(scheduler.crew_of(worker, task), list(scheduler.held[worker]))
                self.news.append(
                    f"No answer for {clock(now - self._since[worker])} from {self._named(worker)}, on "
                    f"{self._described(task)}. The next idle worker runs it too, and the first answer counts."
                )
        for late in [each for each in self._late.values() if not each.stand_ins]:
            late.tasks, late.stand_ins = list(scheduler.held[late.crew[0]]), scheduler.duplicate(late.crew[0])
            for worker in late.stand_ins:
                self._late[late.stand_ins[0]], self._since[worker] = late, now
                yield from ((worker, task) for task in late.tasks)

    def awaited(self) -> str:
        """Those that are overdue, in words."""
        workers = {worker for late in self._late.values() for worker in late.crew}
        return ranks_named(sorted(workers), self._hosts)

    def lost(self) -> str:
        """Those that never answered for a task that others finished, in words."""
        return ranks_named([worker for worker, owed in enumerate(self._scheduler.owed) if owed], self._hosts)

    def stuck(self, now: float) -> str | None:
        """A model that hangs in compiled code cannot be interrupted by its own process. This says so.

        While a stand-in may yet finish the task, the worker may be at fault and not the sample.
        """
        scheduler, models = self._scheduler, self._scheduler.problem.models
        if not any(map(_may_hang, models)):
            return None
        hung = {worker for worker, held in enumerate(scheduler.held) if held and now > self._limit(worker)}
        alone = len(hung) + sum(map(bool, scheduler.owed)) == scheduler.workers
        for worker in sorted(hung):
            late, task = self._late.get(worker), scheduler.held[worker][0]
            nobody_can = scheduler.ranks[task.models[0]] > 1 and late and not late.stand_ins
            if alone or (late and worker in late.stand_ins) or (nobody_can and scheduler.busy == len(hung)):
                names = " or ".join(repr(models[index].name) for index in task.models)
                return (
                    f"Model {names} timed out on sample {task.stream}:{task.start} or one of the "
                    f"{task.samples - 1} after it, in compiled code that cannot be interrupted. To retry or "
                    "drop such samples, give the model isolate=True."
                )
        return None

    def _overdue(self, now: float) -> Iterator[int]:
        scheduler, models = self._scheduler, self._scheduler.problem.models
        each = [(scheduler.timings.slowest(m) or math.inf) / cores for m, cores in enumerate(scheduler.cores)]
        first = [self._longest_first.get(model, math.inf) for model in range(len(models))]
        earliest = now - min(OVERDUE_SECONDS, STUCK_SECONDS)
        for worker in [worker for worker, since in enumerate(self._since) if since < earliest]:
            if held := scheduler.held[worker]:
                # A first call may compile, and a set-up is repeated after a failure.
                cold = (m for m in held[0].models if models[m].setup or (worker, m) not in self._first)
                usual = held[0].samples * sum(each[model] for model in held[0].models)
                usual = max(usual, sum(first[model] for model in cold))
                if now > min(
                    self._since[worker] + OVERDUE_FACTOR * usual + OVERDUE_SECONDS, self._limit(worker)
                ):
                    yield worker

    def _limit(self, worker: int) -> float:
        """When every try of its task must have timed out."""
        task, models = self._scheduler.held[worker][0], self._scheduler.problem.models
        if not all(_may_hang(models[each]) for each in task.models):
            return math.inf
        # A set-up has no time limit, and is repeated after each failure.
        set_ups = sum(self._first.get((worker, each), math.inf) for each in task.models if models[each].setup)
        one_try = sum(models[each].timeout or 0 for each in task.models) + set_ups
        return self._since[worker] + one_try * task.samples * (self._retries + 1) + STUCK_SECONDS

    def _holds(self, worker: int, task: Task) -> bool:
        return any(held is task for held in self._scheduler.held[worker])

    def _named(self, leader: int) -> str:
        return ranks_named(self._late[leader].crew, self._hosts)

    def _described(self, task: Task) -> str:
        names = " and ".join(repr(self._scheduler.problem.model_names[model]) for model in task.models)
        more = f" and the {task.samples - 1:,} after it" * (task.samples > 1)
        return f"sample {task.stream}:{task.start}{more} of {names}"


def _may_hang(model: Model) -> bool:
    """A child, a program or a request can always be interrupted, and a server may be waited for."""
    return bool(model.timeout) and not model.isolate and not isinstance(model.function, Adapter)
