"""The master's side of a design: keeping every worker busy, and saving each run as it finishes."""

import time
from contextlib import closing

import numpy as np

from hpcmf.campaign.progress import Progress
from hpcmf.campaign.session import Session
from hpcmf.errors import ModelError, Stopped
from hpcmf.models.addresses import Purpose, stream_of
from hpcmf.sequential.domain import Run
from hpcmf.sequential.planner import RunSelector
from hpcmf.sequential.records import Record, plain
from hpcmf.sequential.result import DesignResult
from hpcmf.sequential.setup import DesignSetup, refuse_changed_setup, stored_setup

_NEARLY_ALL = 0.9  # of the budget; less left over than a tenth is not worth a note


class Leader:
    def __init__(self, session: Session, setup: DesignSetup) -> None:
        self._session, self._setup = session, setup
        record = session.store.record
        if "frame" in record:
            refuse_changed_setup(record, setup, session.directory)
        problem, output = session.problem, setup.domain.output
        columns = [
            (name, given[output].start if output in given else None)
            for name, given in zip(problem.model_names, problem.layout.columns, strict=True)
        ]
        record.update(stored_setup(setup), columns=plain(columns), budget=setup.budget, notes=session.notes)
        self._record = Record(record)
        runs, fit, steps = self._record.progress(session.store.earlier)
        self._selector = RunSelector(setup, runs[len(setup.existing) :], fit, steps)
        self._pending: dict[int, Run] = {}
        self._remembered = len(steps)
        self._began, self._share_at_start = time.monotonic(), self._share_done()

    def lead(self, show_progress: bool) -> DesignResult:
        store = self._session.store
        try:
            with closing(Progress(show_progress)) as progress:
                self._session.dispatcher.tick = lambda: self._show(progress) if progress.due() else None
                self._run()
            self._selector.assess()
            self._remember()
        except Stopped as stop:
            return self._publish("stopped", stopped_by=str(stop))
        except ModelError as error:
            error.summary = self._publish("failed", error=str(error)).to_dict()
            raise
        result = self._result("complete")
        if len(result.runs) >= self._setup.settings.max_runs and result.cost < _NEARLY_ALL * result.budget:
            self._session.notes.append(
                "The design ended at `max_runs`. Raise it to use the rest of the budget."
            )
            result = self._result("complete")
        if store.final != result.to_dict():
            store.finish(result.to_dict())
        return result

    def _run(self) -> None:
        session, pending = self._session, self._pending
        while (started := self._has_room() and self._start_one()) or pending:
            self._remember()
            self._publish("running")
            # Choosing a run takes a while, so all that has finished is saved, and known, before each choice.
            batches = session.poll() if started and self._has_room() else session.wait()
            while batches:
                for batch in batches:
                    self._selector.runs.append(self._record.run(batch))
                    del pending[batch.start]
                batches = session.poll() if pending else []
            session.store.commit()

    def _start_one(self) -> bool:
        run = self._selector.propose(list(self._pending.values()))
        if run is not None:
            model = self._session.problem.index(run.model)
            self._session.submit(
                stream_of((model,), Purpose.DESIGN), model, run.index, np.array([run.inputs])
            )
            self._pending[run.index] = run
        return run is not None

    def _has_room(self) -> bool:
        problem = self._session.problem
        ranks = sum(problem.models[problem.index(run.model)].ranks for run in self._pending.values())
        return ranks < self._session.workers

    def _remember(self) -> None:
        """The runs that this speaks of are already committed, so a kill cannot leave it ahead of them."""
        selector = self._selector
        if len(selector.steps) > self._remembered:
            order = [run.index for run in selector.runs]
            self._session.remember(order=order, fit=plain(selector.fit), history=plain(selector.steps))
            self._remembered = len(selector.steps)

    def _result(self, state: str, **why: str) -> DesignResult:
        setup, selector = self._setup, self._selector
        known = setup.domain, setup.measure, selector.runs, selector.steps
        return DesignResult(
            {"state": state, **why}, setup.budget, *known, self._session.notes, selector.emulator
        )

    def _publish(self, state: str, **why: str) -> DesignResult:
        result = self._result(state, **why)
        self._session.store.publish(result.to_dict())
        return result

    def _show(self, progress: Progress) -> None:
        result = self._result("running")
        stage, share = f"{len(result.runs)} runs", self._share_done()
        if result.probability is not None:
            stage += f", probability {result.probability:.3g} ± {result.deviation:.2g}"
        pace = (share - self._share_at_start) / (time.monotonic() - self._began)
        progress.show(stage, share, (1 - share) / pace if pace > 0 else None)

    def _share_done(self) -> float:
        result = self._result("running")
        return min(max(result.cost / result.budget, len(result.runs) / self._setup.settings.max_runs), 1)
