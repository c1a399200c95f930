"""Carrying out tasks, the same on a worker and in process."""

import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from hpcmf.arrays import Floats
from hpcmf.errors import HpcmfError
from hpcmf.models.addresses import Addresses, Purpose, group_of, purpose_of
from hpcmf.models.batch import Batch, Failure
from hpcmf.models.problem import Problem
from hpcmf.parallel.attempts import Attempts
from hpcmf.parallel.compile_cache import guarded_compile_cache
from hpcmf.parallel.import_hooks import petsc_on_its_own
from hpcmf.parallel.signals import listen
from hpcmf.parallel.tasks import Outcome, Policy, Tag, Task
from hpcmf.parallel.teams import Team, TeamBroken
from hpcmf.parallel.tracebacks import users_traceback
from hpcmf.parallel.watchdog import Cancelled, Watchdog
from hpcmf.statistics.features import Features
from hpcmf.statistics.tally import whole_blocks


class Evaluator:
    def __init__(
        self, problem: Problem, policy: Policy, dog: Watchdog, worker: int, teams: Mapping[int, Team]
    ) -> None:
        self.problem, self.policy, self.dog, self.worker, self.teams = problem, policy, dog, worker, teams
        self.features: Features | None = None
        self._warm: set[int] = set()
        # After one large block is freed, glibc keeps smaller ones, and batches stop paying for page faults.
        np.empty(2**21)

    def learn(self, tag: Tag, message: Any) -> None:
        """Take in what the master tells all workers."""
        if tag == Tag.FEATURES:
            self.features = message
        else:
            function: Any = self.problem.models[message[0]].function
            function.adopt(message[1])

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
            and purpose_of(task.stream) in (Purpose.SAMPLING, Purpose.PILOT)
        ):
            values = [batch.values for batch in outcome.batches]
            outcome.blocks = whole_blocks(self.features, task.models, task.start, values)
