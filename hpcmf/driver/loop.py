"""The one loop, as the master runs it for every study: ask, start, receive, store, tell."""

import os
import shlex
import sys
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from hpcmf.config.settings import RunSettings
from hpcmf.driver.identity import code_digest, identity_of, refuse_changes, versions
from hpcmf.driver.inquest import Inquest
from hpcmf.driver.progress import Progress
from hpcmf.driver.relay import Relay
from hpcmf.driver.spot_checks import spot_checks
from hpcmf.errors import HpcmfError, InputError, Stopped, mismatch
from hpcmf.models.problem import Problem
from hpcmf.models.surrogates.fitting import data_fits
from hpcmf.parallel.dispatcher import Dispatcher, Pool
from hpcmf.parallel.launch import as_sent
from hpcmf.parallel.scheduler import Scheduler
from hpcmf.store.directory import DirectoryStore
from hpcmf.store.memory import MemoryStore
from hpcmf.study import Saved, Study
from hpcmf.tasks import Failure, Outcome, Shared

# The status is renewed this often, unless that would take more than this share of the master's time.
STATUS_SECONDS, STATUS_SHARE = 2.0, 0.01
# So many dropped samples that crashed are named as they come. The status lists more.
CRASHES_SHOWN = 10
NOTES_KEPT, LATE_SHOWN = 100, 10


@dataclass(frozen=True)
class Invocation:
    """One call of `run` or `design`: what it runs, and where.

    Attributes:
        kind: `campaign` or `design`.
        begin: makes the study, from what is saved and the number of workers.
        comm: None for this process alone.
        began: when the time limit started to count, by `time.monotonic`.
        source: the campaign file, for `hpcmf replay`.
        arguments: those that the problem was built with.
    """

    kind: str
    problem: Problem
    settings: RunSettings
    begin: Callable[[Saved, int], Study]
    directory: str | os.PathLike[str] | None
    comm: Any
    began: float
    progress: bool = True
    source: Path | None = None
    arguments: object = None

    @property
    def deadline(self) -> float:
        return self.began + (self.settings.max_time or float("inf"))


def drive(invocation: Invocation, pool: Pool) -> Any:
    """Work until the study is done or stopped, save it, and return its result."""
    problem, directory = invocation.problem, invocation.directory
    store: DirectoryStore | MemoryStore
    if directory is None:
        store = MemoryStore({"models": list(problem.model_names), "layout": problem.layout.to_dict()})
    else:
        # Absolute, since a model may change the working directory while the store's threads write.
        store = DirectoryStore(Path(directory).expanduser().absolute())
    with closing(store):
        return _Driver(invocation, pool, store).run()


class _Driver:
    def __init__(self, invocation: Invocation, pool: Pool, store: DirectoryStore | MemoryStore) -> None:
        self.invocation, self.problem, self.pool, self.store = invocation, invocation.problem, pool, store
        self._digests, self._suspects = self._take_up() if store.directory else ([], set())
        self._unchecked = invocation.settings.verify and bool(len(store.earlier.table))
        saved = Saved(store.state, store.earlier, store.final, self._notes(), store.directory is not None)
        self.study = invocation.begin(saved, pool.size)
        self._shared, self._status_due = Shared(), 0.0
        self._inquest = Inquest(store.directory, store.earlier, self.problem, pool.size, self._digests)
        self._crashes_shown = self._late_shown = 0
        self._setting_up: set[int] = set()
        self._lost = ""

    def run(self) -> Any:
        study, store = self.study, self.store
        finished_before, evaluations = study.done, study.timings.evaluations()
        try:
            with self._inquest:
                self.pool.share(self._inquest.precautions)
                if self._suspects:
                    self._check_models()
                store.record["code"] = self._digests
                self._loop()
            status = self._status()
        except Stopped as stop:
            status = self._status(state="stopped", stopped_by=as_sent(str(stop)))
        except HpcmfError as error:
            # Settings that are refused before any work leave the study as it was.
            if not isinstance(error, InputError) or study.timings.evaluations() != evaluations:
                status = self._status(state="failed", error=str(error))
                error.summary = study.result(status, None).to_dict()
                store.publish(status)
            raise
        if status["state"] == "complete":
            if not finished_before and status != store.final:
                store.finish(study.state.to_json(), status)
        elif store.final is None:
            store.save(study.state.to_json())
            store.publish(status)
        return study.result(status, store.samples())

    def _loop(self) -> None:
        study, store = self.study, self.store
        dispatcher = self._dispatcher(study.affordable)
        with (
            closing(Relay(dispatcher, self.problem, self.invocation.settings, store.directory)) as relay,
            closing(Progress(self.invocation.progress)) as progress,
        ):
            self.pool.on_set_up = partial(self._note_set_up, progress, dispatcher)
            while not study.done:
                if tasks := study.ask(relay.pending):
                    self._prepare()
                    relay.start(tasks)
                if relay.pending:
                    self._report(progress, dispatcher)
                if store.advanced:
                    self._inquest.note_progress()
                # A study that has just asked for work may have more, so it is not kept waiting.
                for outcome in relay.receive(wait=not tasks):
                    store.add(outcome)
                    study.tell(outcome)
                    self._show_crashes(outcome)
                    self._keep_notes(outcome.notes)
        self._lost = dispatcher.stragglers.lost()

    def _prepare(self) -> None:
        """The state is saved before the work that it asks for, so that a restart finishes the same work."""
        self._check_models()
        if (state := self.study.state.to_json()) != self.store.state or self.store.final is not None:
            self.store.save(state)
        if self.study.shared is not self._shared:
            self.pool.share(self.study.shared)
            self._shared = self.study.shared

    def _keep_notes(self, notes: list[str]) -> None:
        """They hold for the stored samples, so they are kept with them."""
        for text in notes:
            if (
                text not in (kept := self.store.record.setdefault("model_warnings", []))
                and len(kept) < NOTES_KEPT
            ):
                kept.append(text)
                self.store.save(self.store.state)

    def _status(self, **why: str) -> dict[str, Any]:
        status = self.study.status(**why)
        unsaid = [
            text for text in self.store.record.get("model_warnings", ()) if text not in status["warnings"]
        ]
        if self._lost:
            unsaid.append(
                f"No answer came from {self._lost}, and other workers took over. The result is not affected. "
                "If this happens again on the same node, have it looked at."
            )
        return status | {"warnings": [*unsaid, *status["warnings"]]}

    def _report(self, progress: Progress, dispatcher: Dispatcher) -> None:
        if self.store.directory is not None and (began := time.monotonic()) >= self._status_due:
            self.store.publish(self._status())
            self._status_due = began + max(STATUS_SECONDS, (time.monotonic() - began) / STATUS_SHARE)
        while dispatcher.stragglers.news:
            text, self._late_shown = dispatcher.stragglers.news.pop(0), self._late_shown + 1
            if self._late_shown <= LATE_SHOWN:
                print(f"hpcmf: {text}", file=sys.stderr, flush=True)
        self._show_progress(progress, dispatcher)

    def _show_progress(self, progress: Progress, dispatcher: Dispatcher) -> None:
        if progress.due():
            count, awaited = len(self._setting_up), dispatcher.stragglers.awaited()
            hindrance = f"{count:,} worker{'s' * (count > 1)} setting up" if count else ""
            progress.show(*self.study.outlook(), f"waiting for {awaited}" if awaited else hindrance)

    def _note_set_up(self, progress: Progress, dispatcher: Dispatcher, worker: int, begins: bool) -> None:
        (self._setting_up.add if begins else self._setting_up.discard)(worker)
        if begins and not self.pool.remote:  # the loop stands still until the set-up is over
            self._show_progress(progress, dispatcher)

    def _dispatcher(self, *affordable: Any) -> Dispatcher:
        pool, invocation = self.pool, self.invocation
        scheduler = Scheduler(
            self.problem, pool.size, self.study.timings, pool.remote, *affordable, hosts=pool.hosts
        )
        scheduler.doubtful = self._inquest.precautions.doubtful
        return Dispatcher(pool, scheduler, invocation.deadline, invocation.settings.retries, self._describe)

    def _take_up(self) -> tuple[list[str], set[int]]:
        """Refuse a directory that holds something else. Returns the models' digests, and which differ."""
        invocation, problem, record = self.invocation, self.problem, self.store.record
        identity = identity_of(problem, invocation.kind, invocation.settings.seed)
        if "kind" in record:
            refuse_changes(record, identity, self.store.directory)
        digests = [code_digest(model.function, invocation.arguments) for model in problem.models]
        ranks = [model.cores_with(self.pool.size) for model in problem.models]
        job = {"began": time.time(), "workers": max(self.pool.size, *ranks), "ranks": ranks}
        record.update(identity)
        # Each job keeps the versions that it drew its samples with. Format 1 has only those of the last.
        earlier = [{"versions": record["versions"]} | each for each in record.get("jobs", ())]
        record["jobs"] = [*earlier, job | {"versions": versions()}]
        record["versions"], record["distributions"] = versions(), problem.inputs.description()
        if invocation.source is not None and self.store.directory is not None:
            record["source"] = os.path.relpath(invocation.source.resolve(), self.store.directory.resolve())
        before = record.setdefault("code", digests)
        return digests, {model for model, digest in enumerate(digests) if digest != before[model]}

    def _notes(self) -> list[str]:
        models, stored = self.problem.models, self.store.earlier
        notes = list(self.store.record.get("damage", ()))
        if self._suspects and self._unchecked:
            notes += [
                f"The code or the arguments of model {models[model].name!r} have changed, and it is too "
                "costly to check. If its values have changed too, the estimates mix two models."
                for model in sorted(self._suspects - spot_checks(self.problem, stored, self._suspects).keys())
                if model in stored.table["model"] and model not in data_fits(self.problem)
            ]
        return notes + [
            f"Model {model.name!r} asks for {model.ranks} ranks and ran on one, as there are no workers."
            for model in models
            if model.ranks > model.cores_with(self.pool.size)
        ]

    def _check_models(self) -> None:
        """Repeat a stored sample of each model, once a job. It is neither stored nor paid for."""
        if not self._unchecked:
            return
        self._unchecked, checks = False, spot_checks(self.problem, self.store.earlier, self._suspects)
        with closing(self._dispatcher()) as dispatcher:
            dispatcher.start(check.task for check in checks.values())
            while dispatcher.pending:
                for batch in (batch for outcome in dispatcher.receive(True) for batch in outcome.batches):
                    if difference := checks[batch.model].difference(batch.values):
                        name = self.problem.model_names[batch.model]
                        hint = "a model with its own randomness needs `stochastic=True`, or `verify = false`"
                        raise mismatch(
                            f"model {name!r} has changed: {difference} ({hint})", self.store.directory
                        )

    def _show_crashes(self, outcome: Outcome) -> None:
        for failure in (each for batch in outcome.batches for each in batch.failures if each.crashed):
            self._crashes_shown += 1
            if self._crashes_shown <= CRASHES_SHOWN:
                details = failure.traceback if self._crashes_shown == 1 else failure.message
                print(f"hpcmf: {self._heading(failure)}\n{details}", file=sys.stderr, flush=True)

    def _heading(self, failure: Failure) -> str:
        name, names = self.problem.model_names[failure.model], self.problem.inputs.names
        inputs = ", ".join(
            f"{key} = {value!r}" for key, value in zip(names[:20], failure.inputs, strict=False)
        )
        tries = "once" if failure.attempts == 1 else f"{failure.attempts} times"
        return f"Model {name!r} failed {tries} on sample {failure.address} ({inputs}):"

    def _describe(self, failure: Failure) -> str:
        name, lines = self.problem.model_names[failure.model], [self._heading(failure), failure.traceback]
        if self.store.directory is not None:
            replay = shlex.join(
                ["hpcmf", "replay", str(self.store.directory), failure.address, f"--model={name}"]
            )
            lines.append(f"Finished samples are saved. To repeat this evaluation: {replay}")
        return "\n".join([*lines, 'To go on without such samples, set on_failure = "drop".'])
