"""Work that no worker does: runs that exist already, and runs of offline models, which are made elsewhere."""

import csv
import hashlib
import io
import itertools
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from hpcmf.arrays import Floats
from hpcmf.config.settings import RunSettings
from hpcmf.errors import AWAITING, InputError, ModelError, Stopped
from hpcmf.files.titles import as_text, titles_of
from hpcmf.limits import MAX_REQUESTED_NUMBERS
from hpcmf.models.adapters.seeds import draw_seed
from hpcmf.models.addresses import Addresses, Picks, Purpose, purpose_of
from hpcmf.models.problem import Problem
from hpcmf.parallel.dispatcher import Dispatcher
from hpcmf.store import paths
from hpcmf.store.atomic import cannot_write, replacing
from hpcmf.store.exchange import Asked, Exchange, id_of
from hpcmf.tasks import GIVEN, OFFLINE, Batch, Failure, Outcome, Task

FAILURES_NAMED = 5


class OfflineFailure(ModelError):
    """An offline run is marked as failed, and failures are not dropped."""


class Relay:
    """Stands in for a `Dispatcher`, and passes it the work that can be done here.

    When only offline runs are left, it writes them to a file and stops the job. The next job's study asks for
    the same runs again, as after any stop, and gets those whose results have been imported.
    """

    def __init__(
        self, dispatcher: Dispatcher, problem: Problem, settings: RunSettings, directory: Path | None
    ) -> None:
        self._dispatcher, self._problem, self._settings = dispatcher, problem, settings
        self._directory, self._exchange = directory, None
        self._offline = {index for index, model in enumerate(problem.models) if model.offline}
        self._ready: list[Outcome] = []
        self._waiting: dict[str, Asked] = {}
        if self._offline and directory is not None:
            self._exchange = Exchange(directory)
        self._answered = False

    @property
    def pending(self) -> int:
        return self._dispatcher.pending + len(self._ready) + len(self._waiting)

    def start(self, tasks: Iterable[Task]) -> None:
        here = []
        for task in tasks:
            if task.values is not None:
                self._ready.append(self._outcome(task, task.values, GIVEN))
            elif self._offline.isdisjoint(task.models):
                here.append(task)
            else:
                for model in sorted(self._offline.intersection(task.models)):
                    self._look_up(task._replace(models=(model,)))
                if others := tuple(model for model in task.models if model not in self._offline):
                    here.append(task._replace(models=others))
        self._dispatcher.start(here)

    def receive(self, wait: bool) -> Iterator[Outcome]:
        if self._ready:
            ready, self._ready = self._ready, []
            yield from ready
        elif wait and self._waiting and not self._dispatcher.pending:
            yield from self._stop()
        else:
            yield from self._dispatcher.receive(wait)

    def close(self) -> None:
        self._dispatcher.close()
        if self._answered and not self._waiting and self._is_as_written(path := self._requests_file()):
            with suppress(OSError):
                path.unlink()

    def _look_up(self, task: Task) -> None:
        exchange, requests = self._exchange, self._requests(task)
        assert exchange is not None
        drop, keys = self._settings.drops_failures, list(requests)
        failed = [
            key
            for key in keys
            if key in exchange.dropped or (drop and key in exchange.failures and key not in exchange.values)
        ]
        exchange.drop(failed)
        rows, first = dict.fromkeys(failed, [np.nan] * self._problem.width(task.models[0])), 0
        for known, run in itertools.groupby(keys, lambda key: key in rows or key in exchange.values):
            part = list(run)
            if known:
                values = np.array([rows.get(key) or exchange.values[key] for key in part])
                piece = task.cut(first)[1].cut(len(part))[0]
                reasons = [exchange.failures.get(key, "") for key in part]
                self._ready.append(self._outcome(piece, values, OFFLINE, reasons))
                self._answered = True
            else:
                self._waiting |= {key: requests[key] for key in part}
            first += len(part)

    def _requests(self, task: Task) -> dict[str, Asked]:
        model, seed = self._problem.models[task.models[0]], self._settings.seed
        if self._exchange is None:
            raise InputError(
                f"Model {model.name!r} is offline. Give a directory, where its requests can wait."
            )
        most = MAX_REQUESTED_NUMBERS // max(len(self._problem.inputs), 10)
        if (count := len(self._waiting) + task.samples) > most:
            raise InputError(
                f"The plan asks for {count:,} offline runs at once, and the limit is {most:,}. "
                f"Cap model {model.name!r} with `max_samples`, or let it run here."
            )
        return {id_of(each, model.name, str(model.version), seed): each for each in self._runs_of(task)}

    def _runs_of(self, task: Task) -> list[Asked]:
        where = self._settings.seed, task.stream, task.start, task.samples, task.points
        addresses, points = self._problem.inputs.located(*where)
        picks = addresses.indices.tolist() if isinstance(addresses, Picks) else [None] * task.samples
        return [
            Asked(task.stream, task.models[0], task.start + row, point, picks[row])
            for row, point in enumerate(points.tolist())
        ]

    def _outcome(self, task: Task, values: Floats, origin: int, reasons: Sequence[str] = ()) -> Outcome:
        rows = np.flatnonzero(np.isnan(values[:, 0])).tolist()
        if origin == GIVEN and purpose_of(task.stream) is Purpose.DESIGN:  # no estimate rests on these
            rows = []
        runs = self._runs_of(task) if rows else []
        failures = [
            _failure(runs[row], reasons[row] if reasons else "The existing run failed.", True) for row in rows
        ]
        batch = Batch(task.stream, task.models[0], task.start, values, 0.0, time.time(), origin)
        return Outcome([replace(batch, points=task.points, failures=tuple(failures))])

    def _stop(self) -> Iterator[Outcome]:
        exchange = self._exchange
        assert exchange is not None
        self._write_requests(exchange)
        failed = [key for key in self._waiting if key in exchange.failures]
        if not failed:
            raise Stopped(AWAITING)
        for key in failed:
            yield Outcome(failure=_failure(self._waiting[key], exchange.failures[key], False))
        names = self._problem.model_names
        lines = [
            f"Run {key} of model {names[self._waiting[key].model]!r} failed: {exchange.failures[key]}"
            for key in failed[:FAILURES_NAMED]
        ]
        lines += [f"So did {len(failed) - FAILURES_NAMED:,} more."] * (len(failed) > FAILURES_NAMED)
        raise OfflineFailure(
            "\n".join(lines) + f"\nThe inputs are in {self._requests_file()}. Repeat such runs, and give "
            "their results to `hpcmf import` or to a Study's `tell`. To go on without them, set "
            'on_failure = "drop".'
        )

    def _requests_file(self) -> Path:
        assert self._directory is not None
        return self._directory / paths.REQUESTS

    def _write_requests(self, exchange: Exchange) -> None:
        """The ids are recorded first, so that no file can hold one that `hpcmf import` would not know."""
        path, data = self._requests_file(), self._table().encode()
        if path.exists() and not self._is_as_written(path):  # the user may have typed results into it
            copies = (path.with_stem(f"{path.stem}-edited-{number}") for number in itertools.count(1))
            try:
                path.rename(next(copy for copy in copies if not copy.exists()))
            except OSError as error:
                raise cannot_write(path, error) from None
        exchange.want(self._waiting, self._problem.inputs.words, hashlib.sha256(data).hexdigest())
        with replacing(path) as descriptor, open(descriptor, "wb", closefd=False) as file:
            file.write(data)

    def _is_as_written(self, path: Path) -> bool:
        assert self._exchange is not None
        try:
            return hashlib.sha256(path.read_bytes()).hexdigest() in self._exchange.written
        except OSError:
            return False

    def _table(self) -> str:
        problem, text = self._problem, io.StringIO()
        seeded = any(problem.models[model].stochastic for model in self._offline)
        header, writer = (
            titles_of(["id", "model"], problem.inputs.names, ["seed"] * seeded),
            csv.writer(text, lineterminator="\n"),
        )
        writer.writerow(header)
        cells = problem.inputs.cells(np.array([asked.point for asked in self._waiting.values()]))
        for (key, asked), row in zip(self._waiting.items(), cells, strict=True):
            words = [as_text(cell) if isinstance(cell, str) else cell for cell in row]
            seeds = [seed_of(asked.address(self._settings.seed, problem.inputs.factors))] if seeded else []
            writer.writerow([key, as_text(problem.model_names[asked.model]), *words, *seeds])
        return text.getvalue()


def _failure(run: Asked, reason: str, dropped: bool) -> Failure:
    return Failure(run.model, run.stream, run.sample, run.point, 1, reason, reason, dropped, pick=run.pick)


def seed_of(address: Addresses) -> int:
    """The one that a program would be given for this sample."""
    return draw_seed(next(iter(address)))
