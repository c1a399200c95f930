"""Keeping workers busy across the points at which a campaign decides.

A plan needs the slowest sample of those that it rests on, and the workers need something else to do until
then. So samples are *promised* one step before they are *seen*: they run when nothing more urgent is waiting,
every plan counts them as taken, and none looks at their values. What is promised and seen at each step
follows from the settings and the values seen before, so the result does not depend on the workers.
"""

from collections.abc import Mapping, Sequence

from hpcmf.campaign.accounts import Accounts
from hpcmf.campaign.state import Round
from hpcmf.models.addresses import group_of
from hpcmf.tasks import Outcome, Task


class Overlap:
    """One worker is never idle, so it runs promised samples only when they are to be seen."""

    def __init__(self, accounts: Accounts, workers: int) -> None:
        # Whoever runs an offline model is a further worker, and promised samples save round trips.
        offline = any(model.offline for model in accounts.campaign.problem.models)
        self._accounts, self._parallel = accounts, workers > 1 or offline
        settings = accounts.campaign.settings
        # Measured costs differ from run to run anyway, so one worker need promise nothing for others' sake.
        useful = self._parallel or not accounts.measured
        # A sample for Sobol' indices is many runs, which fill the workers by themselves.
        useful &= accounts.runs.size == 1
        self.enabled = settings.overlap and useful and settings.mse is None and not settings.unbiased
        self._issued: dict[int, int] = {}  # per stream, all that is missing below this count is under way
        self._awaited = self._turn = 0

    def waiting(self, pending: int) -> bool:
        """Whether the current step still lacks evaluations."""
        if not pending:  # what has not come by now was not affordable
            self._issued, self._awaited = {}, 0
        return bool(pending) and (self._awaited > 0 or not self._issued)

    def step(self, wanted: Sequence[Task]) -> list[Task]:
        """Of the tasks that the next step waits for, those that are not under way."""
        self._awaited = sum(task.samples * len(task.models) for task in wanted)
        self._turn += bool(wanted)
        return self._new(wanted, self._turn)

    def filler(self) -> list[Task]:
        """Promised samples that are not under way."""
        accounts, ahead = self._accounts, self._accounts.ahead
        if not self._parallel or all(n <= self._issued.get(stream, 0) for stream, (_, n) in ahead.items()):
            return []
        # Until the features are calibrated, only a stream's first block can be taken in.
        reducible = accounts.share_features()
        counts = {
            stream: count if reducible else min(count, accounts.ledger.tally(stream).size)
            for stream, (_, count) in ahead.items()
        }
        counts = {stream: n for stream, n in counts.items() if n > self._issued.get(stream, 0)}
        tasks = []
        for task in accounts.ledger.missing(counts):
            if (before := max(ahead[task.stream].seen - task.start, 0)) < task.samples:
                tasks.append(task.cut(before)[1])
        tasks = self._new(tasks, self._turn + 1)
        self._issued |= counts
        return tasks

    def count(self, outcome: Outcome) -> None:
        ahead = self._accounts.ahead
        for stream, start, evaluations in outcome.pieces():
            if stream not in ahead or start < ahead[stream].seen:
                self._awaited -= evaluations

    def staggered(self, planned: Round, further: Mapping[int, int], reference: int) -> Round:
        """The round that waits for what was promised before, while what has just been planned is promised.

        If that would hide the first new runs of the reference model from the next plan, the round waits for
        them too, and `further` of the same plan is promised.
        """
        accounts = self._accounts
        earlier = {stream: count for stream, (_, count) in accounts.ahead.items()}
        accounts.see(earlier)
        if planned.last or planned.stage < 0 or not self.enabled:
            return planned._replace(targets=earlier | planned.targets)
        informs = [
            any(reference in group_of(stream) for stream in each) for each in (earlier, planned.targets)
        ]
        if not earlier or informs == [False, True]:
            earlier, planned = earlier | planned.targets, planned._replace(targets=dict(further))
        for stream, count in planned.targets.items():
            accounts.promise(stream, earlier.get(stream, accounts.ledger.reach(stream)), count)
        return planned._replace(targets=earlier)

    def _new(self, tasks: Sequence[Task], turn: int) -> list[Task]:
        parts = ((task, max(self._issued.get(task.stream, 0) - task.start, 0)) for task in tasks)
        return [
            (task.cut(old)[1] if old else task)._replace(turn=turn)
            for task, old in parts
            if old < task.samples
        ]
