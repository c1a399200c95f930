"""What the master has at hand: workers to evaluate models, and a store that remembers."""

import shlex
import time
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from hpcmf.arrays import Floats
from hpcmf.campaign.code_digest import code_digest
from hpcmf.campaign.dispatcher import Dispatcher, Pool
from hpcmf.campaign.identity import identity_of, mismatch, refuse_changes
from hpcmf.campaign.spot_checks import spot_checks
from hpcmf.campaign.versions import versions
from hpcmf.config.settings import RunSettings
from hpcmf.errors import Stopped
from hpcmf.models.problem import Problem
from hpcmf.parallel.scheduler import Scheduler
from hpcmf.store.directory import DirectoryStore
from hpcmf.store.memory import MemoryStore
from hpcmf.store.records import decoded, encoded
from hpcmf.tasks import Batch, Failure, Outcome, Tag, Task, Timings


class Session:
    """Every batch is on its way to the store by the time the caller sees it.

    Attributes:
        failures: those of earlier jobs and of this one.
        notes: what the user should be told about the store and the workers.
    """

    def __init__(
        self,
        problem: Problem,
        kind: str,
        settings: RunSettings,
        pool: Pool,
        store: DirectoryStore | MemoryStore,
        deadline: float,
        arguments: object,
    ) -> None:
        self.problem, self.settings, self.store, self.workers = problem, settings, store, pool.size
        self.seed, self.directory = settings.seed, store.directory
        self.timings = Timings(len(problem.models))
        self.scheduler = Scheduler(problem, pool.size, self.timings, pool.prefetch)
        self.dispatcher = Dispatcher(pool, self.scheduler, deadline, settings.retries, self._describe)
        self.failures = list(store.earlier.failures)
        self.notes: list[str] = list(store.record.get("damage", ()))
        table = store.earlier.table
        self.failed, self.retried = int(table["failed"].sum()), int(table["retried"].sum())
        self._verified = not settings.verify
        if self.directory is not None:
            self._take_up(kind, arguments)

    def queue(self, tasks: Iterable[Task]) -> None:
        for task in tasks:
            self._verify()
            self.scheduler.add(task)

    def submit(self, stream: int, model: int, start: int, points: Floats) -> None:
        """Queue evaluations at chosen inputs. The addresses fix a stochastic model's noise."""
        self.queue([Task(stream, (model,), start, len(points), np.array(points, dtype=float))])

    def outcomes(self, wait: bool = True) -> Iterator[Outcome]:
        """Until nothing is queued or running. Raises `Stopped` or `ModelError` after the last if it must."""
        while (outcome := self.dispatcher.next(wait=wait)) is not None:
            for batch in outcome.batches:
                self.store.add(batch)
                self.retried += batch.retried
                if batch.failures:
                    self.failed += int(np.isnan(batch.values[:, 0]).sum())
                    self.failures += batch.failures if len(self.failures) < 1000 else ()
            if outcome.failure is not None:
                self.store.add_failure(outcome.failure)
                self.failures.append(outcome.failure)
            self.store.check()
            yield outcome

    def wait(self) -> list[Batch]:
        """The next batches to finish; none if nothing is queued or running."""
        return next((outcome.batches for outcome in self.outcomes() if outcome.batches), [])

    def poll(self) -> list[Batch]:
        """As `wait`, but only those that have arrived already."""
        return next((outcome.batches for outcome in self.outcomes(wait=False) if outcome.batches), [])

    def stored(self, stream: int, model: int) -> list[Batch]:
        """From earlier jobs."""
        return list(self.store.earlier.batches(stream, model))

    def tell_workers(self, tag: Tag, message: Any) -> None:
        self.dispatcher.pool.tell(tag, message)

    def remember(self, **values: Any) -> None:
        """Keep JSON values or arrays. They are durable when this returns."""
        self.store.record.update({key: encoded(value) for key, value in values.items()})
        self.store.save_record()

    def recall(self, key: str, default: Any = None) -> Any:
        return decoded(self.store.record.get(key, default))

    def _take_up(self, kind: str, arguments: object) -> None:
        """Go on from what is in the directory, unless that is something else."""
        record, identity = self.store.record, identity_of(self.problem, kind, self.seed)
        digests = [code_digest(model.function, arguments) for model in self.problem.models]
        self._suspects = set()
        if "kind" in record:
            refuse_changes(record, identity, self.directory)
            self._suspects = {
                index for index, digest in enumerate(digests) if digest != record["code"][index]
            }
        table = self.store.earlier.table
        for model, cold in set(table[["model", "cold"]].tolist()):
            rows = table[(table["model"] == model) & (table["cold"] == cold)]
            slowest = float((rows["seconds"] / rows["count"]).max())
            self.timings.add(
                model, int(rows["count"].sum()), float(rows["seconds"].sum()), bool(cold), slowest
            )
        job = {"began": time.time(), "workers": self.workers, "ranks": self.scheduler.ranks}
        record["jobs"] = [*record.get("jobs", ()), job]
        try:
            if self._suspects:
                self._verify()
        except Stopped:  # the dispatcher raises it again for the leader, and the next job checks afresh
            self.store.final, digests = None, record["code"]
        record.update(
            identity, code=digests, versions=versions(), distributions=self.problem.inputs.description()
        )

    def _verify(self) -> None:
        if self._verified or not len(self.store.earlier.table):
            return
        self._verified = True
        checks = spot_checks(self.problem, self.store.earlier, self._suspects)
        self.notes += [
            f"The code or the arguments of model {self.problem.model_names[model]!r} have changed, and it "
            "is too costly to check. If its values have changed too, the estimates mix two models."
            for model in sorted(self._suspects - checks.keys())
            if self.timings.count(model) and not hasattr(self.problem.models[model].function, "adopt")
        ]
        for check in checks.values():
            self.scheduler.add(check.task)
        tick, self.dispatcher.tick = self.dispatcher.tick, lambda: None
        affordable, self.scheduler.affordable = self.scheduler.affordable, lambda models: 1
        while (outcome := self.dispatcher.next(timed=False)) is not None:
            for batch in outcome.batches:
                if difference := checks[batch.model].difference(batch.values):
                    name = self.problem.model_names[batch.model]
                    hint = "a model with randomness of its own needs `stochastic=True`, or `verify = false`"
                    raise mismatch(self.directory, f"model {name!r} has changed: {difference} ({hint})")
        self.dispatcher.tick, self.scheduler.affordable = tick, affordable

    def _describe(self, failure: Failure) -> str:
        name, names = self.problem.model_names[failure.model], self.problem.inputs.names
        inputs = ", ".join(
            f"{key} = {value!r}" for key, value in zip(names[:20], failure.inputs, strict=False)
        )
        tries = "once" if failure.attempts == 1 else f"{failure.attempts} times"
        lines = [f"Model {name!r} failed {tries} on sample {failure.address} ({inputs}):", failure.traceback]
        if self.directory is not None:
            replay = shlex.join(["hpcmf", "replay", str(self.directory), failure.address, f"--model={name}"])
            lines.append(f"Finished samples are saved. To repeat this evaluation: {replay}")
        return "\n".join([*lines, 'To go on without such samples, set on_failure = "drop".'])
