"""Carrying out tasks, the same on a worker and in process: drawing, evaluating and reducing."""

import socket
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from hpcmf.arrays import Floats
from hpcmf.errors import HpcmfError, ModelError
from hpcmf.limits import MAX_VALUE
from hpcmf.models.addresses import (
    SCRAMBLED,
    Addresses,
    Picks,
    group_of,
    is_sampled,
)
from hpcmf.models.model import Program
from hpcmf.models.notes import collected_notes
from hpcmf.models.problem import Problem
from hpcmf.parallel.attempts import Attempts, SetUpFailed
from hpcmf.parallel.compile_cache import guarded_compile_cache, petsc_on_its_own
from hpcmf.parallel.flight import Recorder
from hpcmf.parallel.runners import Fault, InChild, InProcess, Reserved, Runner
from hpcmf.parallel.signals import Cancelled, Watchdog
from hpcmf.parallel.teams import Team, TeamBroken
from hpcmf.statistics.moments import whole_blocks
from hpcmf.statistics.quantities import Features
from hpcmf.tasks import Batch, Failure, Outcome, Policy, Precautions, Shared, Task

# Recording one sample takes some 20 microseconds, which is lost in an evaluation of this length.
RECORDED_SECONDS = 2e-3
# So many samples of each group are stored in any case, for exports and for quantities asked for later.
ALWAYS_KEPT = 2**17


class Evaluator:
    """Use it in a `with` block, inside which a crash is reported, and after which no child is left.

    Attributes:
        on_set_up: is told True as a model's set-up begins, and False as it ends.
    """

    def __init__(
        self, problem: Problem, policy: Policy, dog: Watchdog, worker: int, teams: Mapping[int, Team]
    ) -> None:
        self.problem, self.policy, self.dog, self.worker, self.teams = problem, policy, dog, worker, teams
        self.features: Features | None = None
        self.on_set_up: Callable[[bool], None] = lambda begins: None
        self._precautions, self._recorder = Precautions(), Recorder(problem.model_names)
        self._runners: dict[int, Runner] = {}
        self._seconds: dict[int, float] = {}  # per evaluation, in each model's latest batch
        # After one large block is freed, glibc keeps smaller ones, and batches stop paying for page faults.
        np.empty(2**21)

    def __enter__(self) -> Self:
        self._recorder.__enter__()
        return self

    def __exit__(self, *error: object) -> None:
        self._end_children(self._runners)
        self._recorder.__exit__()

    def adopt(self, shared: Shared | Precautions) -> None:
        if isinstance(shared, Precautions):
            self._precautions = shared
            if shared.folder is not None:
                self._recorder.write_to(shared.folder / f"worker-{self.worker}")
            return
        self.features = shared.features
        for model, fit in shared.fits.items():
            function: Any = self.problem.models[model].function
            function.adopt(fit)
        self._end_children(shared.fits)

    def run(self, task: Task) -> Outcome:
        with collected_notes() as notes:
            outcome = self._run(task)
        outcome.notes = notes
        return outcome

    def _run(self, task: Task) -> Outcome:
        outcome, doing = Outcome(), "Drawing the inputs"
        team = self.teams.get(self.problem.models[task.models[0]].ranks)
        try:
            if team.first(self.dog.cancelled() or None) if team else self.dog.cancelled():
                raise Cancelled
            began = time.perf_counter()
            addresses, points = self.problem.inputs.located(
                self.policy.seed, task.stream, task.start, task.samples, task.points
            )
            # For the cheapest models, drawing the inputs is most of what a sample costs.
            drawing = (time.perf_counter() - began) / len(task.models)
            for model in task.models:
                doing = f"Model {self.problem.model_names[model]!r}"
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
        except SetUpFailed as failed:
            name = self.problem.model_names[model]
            outcome.error = _failed(f"The set-up of model {name!r}", failed.__cause__ or failed)
        except (Exception, SystemExit) as error:
            outcome.error = _failed(doing, error)
        return outcome

    def _runner(self, index: int, team: Team | None) -> Runner:
        if index not in self._runners:
            asked, function = self.problem.models[index].isolate, self.problem.models[index].function
            if isinstance(function, Program):
                function.seats = team.seats if team else ()
            if isinstance(function, Program) and team is not None and not team.leads:
                self._runners[index] = Reserved(self.problem, index)
            elif team is None and (index in self._precautions.suspects if asked is None else asked):
                self._runners[index] = InChild(self.problem, index)
            else:
                self._runners[index] = InProcess(self.problem, index, team and team.comm)
        return self._runners[index]

    def _end_children(self, models: Mapping[int, object]) -> None:
        for model in models:
            if isinstance(runner := self._runners.get(model), InChild):
                runner.discard()

    def _recorded_singly(self, runner: Runner) -> bool:
        """Cheap models are recorded by the batch. So is one in a child, whose worker sees where it died."""
        if isinstance(runner, InChild):
            return False
        if runner.index in self._precautions.suspects:
            return True
        # The ranks of a team must cut a batch alike, so they cannot go by their own clocks.
        costly = runner.model.ranks in self.teams or self._seconds.get(runner.index, 0) > RECORDED_SECONDS
        return costly and not runner.model.vectorized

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
        runner, cold, policy = self._runner(index, team), index not in self._seconds, self.policy
        attempts = Attempts(runner, points, addresses, policy, self.dog, self._recorder, team, self.on_set_up)
        care = self._recorded_singly(runner), self._precautions.fatal.get((index, task.stream), {})
        began, clock = time.time(), time.perf_counter()
        if cold:
            with guarded_compile_cache(), petsc_on_its_own():
                attempts.run(*care)
            began += attempts.set_up_seconds
        else:
            attempts.run(*care)
        seconds = time.perf_counter() - clock - attempts.set_up_seconds
        self._seconds[index] = seconds / task.samples
        seconds = (seconds + drawing) * runner.model.cores_with(team.comm.size if team else 1)
        detailed = ((row, *details) for row, details in attempts.failed.items() if details is not None)
        failures = tuple(
            Failure(
                *(index, task.stream, task.start + row, points[row].tolist(), tries),
                *(fault.message, fault.traceback, policy.drop, fault.crashed),
                int(addresses.indices[row]) if isinstance(addresses, Picks) else None,
            )
            for row, fault, tries in detailed
        )
        kept = task.samples
        if failures and not self.policy.drop:
            outcome.failure, kept, failures = failures[0], min(attempts.failed), ()
        if kept:
            _refuse_overflow(attempts.values[:kept], task)
            chosen = None if task.points is None else np.asarray(task.points[:kept])
            values, details = attempts.values[:kept], (cold, chosen, failures, attempts.retried)
            outcome.batches.append(
                Batch(task.stream, index, task.start, values, seconds, began, self.worker, *details)
            )

    def _reduce(self, task: Task, outcome: Outcome) -> None:
        whole = outcome.failure is None and task.models == group_of(task.stream)
        if whole and self.features is not None and is_sampled(task.stream):
            values = [batch.values for batch in outcome.batches]
            outcome.blocks = whole_blocks(
                self.features, task.models, task.start, values, bool(task.stream & SCRAMBLED)
            )
            if not self.policy.keep_all:
                outcome.summarise(ALWAYS_KEPT)


def _refuse_overflow(values: Floats, task: Task) -> None:
    if max(np.fmax.reduce(values, axis=None), -np.fmin.reduce(values, axis=None)) > MAX_VALUE:
        row, column = np.argwhere(np.abs(values) > MAX_VALUE)[0]
        raise ModelError(
            f"It gave {values[row, column]:.3g} on sample {task.stream}:{task.start + row}, and beyond "
            f"{MAX_VALUE:g} a variance overflows. Use larger units or the logarithm. If that number marks "
            "a failure, return NaN instead."
        )


def _failed(doing: str, error: BaseException) -> str:
    if isinstance(error, HpcmfError):
        return f"{doing} failed: {error}"
    return f"{doing} failed:\n{Fault.of(error).traceback}"


class LocalPool:
    """The master's own process as the only worker. A task is carried out when its outcome is waited for."""

    size, remote = 1, False

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator = evaluator
        self._tasks: deque[Task] = deque()
        self.hosts: Sequence[str] = [socket.gethostname()]
        self.on_set_up: Callable[[int, bool], None] = lambda worker, begins: None
        evaluator.on_set_up = lambda begins: self.on_set_up(0, begins)

    def send(self, worker: int, task: Task) -> None:
        self._tasks.append(task)

    def receive(self, timeout: float) -> tuple[int, Outcome] | None:
        if not timeout:
            return None
        return 0, self._evaluator.run(self._tasks.popleft()) if self._tasks else Outcome(cancelled=True)

    def share(self, shared: Shared | Precautions) -> None:
        self._evaluator.adopt(shared)

    def cancel(self, worker: int | None = None) -> None:
        self._tasks.clear()
