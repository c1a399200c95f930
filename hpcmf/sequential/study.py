"""A sequential design as a study: it asks for one run at a time, and is told how each one ended."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hpcmf.arrays import Group
from hpcmf.models.addresses import Purpose, stream_of
from hpcmf.sequential.domain import Run
from hpcmf.sequential.mr_sur import RunSelector
from hpcmf.sequential.result import DesignResult
from hpcmf.sequential.state import DesignSetup, DesignState, Phase
from hpcmf.study import Outlook, Saved
from hpcmf.tasks import Outcome, Shared, Task, Timings

_NEARLY_ALL = 0.9  # of the budget; less left over than a tenth is not worth a note


class DesignStudy:
    """It keeps `workers` ranks busy and asks for no more, since a run is best chosen as late as possible."""

    def __init__(self, setup: DesignSetup, saved: Saved, workers: int) -> None:
        self.state = DesignState.fresh(setup, saved.notes)
        if saved.state:
            old = DesignState.from_json(saved.state, saved.samples)
            self.state = replace(self.state, phase=old.phase, runs=old.runs, fit=old.fit, history=old.history)
            self.state.waiting = old.waiting
        self._offline = {model.name for model in setup.problem.models if model.offline}
        self.timings, self.shared = Timings.stored(len(setup.problem.models), saved.samples.table), Shared()
        self._problem, self._max_runs, self._workers = setup.problem, setup.settings.max_runs, workers
        self._selector = RunSelector(setup, self.state)
        self._pending: dict[int, Run] = {}
        self._stalled = False  # a search has found nothing, and would again until another run finishes

    @property
    def done(self) -> bool:
        return self.state.phase is Phase.COMPLETE

    def ask(self, pending: int) -> list[Task]:
        """One run at most: choosing takes a while, and what finishes meanwhile should inform the next."""
        if not pending:
            self._pending.clear()  # a run that was never told of has been lost, and is chosen afresh
            if self.state.waiting:
                return [self._task(run) for run in self.state.waiting]
        problem, running = self._problem, list(self._pending.values())
        busy = sum(
            problem.models[problem.index(run.model)].ranks
            for run in running
            if run.model not in self._offline
        )
        if self.done or busy >= self._workers or (pending and self._stalled):
            return []
        if self.state.waiting and (self._partly_back() or self._selector.round_is_full(running)):
            return []
        run = self._selector.propose(running)
        self._stalled = run is None
        if run is None:
            if not pending:
                self._complete()
            return []
        if run.model in self._offline:
            self.state.waiting.append(run)
        return [self._task(run)]

    @property
    def _fitted(self) -> int:
        return self.state.history[-1].count if self.state.history else len(self.state.existing)

    def _partly_back(self) -> bool:
        """Whether some results of the round are in. A fit to those would make the design depend on which."""
        return any(run.model in self._offline for run in self.state.runs[self._fitted :])

    def _task(self, run: Run) -> Task:
        self._pending[run.index], models = run, (self._problem.index(run.model),)
        return Task(stream_of(models, Purpose.DESIGN), models, run.index, 1, np.array([run.inputs]))

    def tell(self, outcome: Outcome) -> None:
        for batch in outcome.batches:
            del self._pending[batch.start]
            self.state.runs.append(self.state.run_of(batch))
            self.timings.add_batch(batch)
            self._stalled, state = False, self.state
            state.waiting = [run for run in state.waiting if run.index != batch.start]
            if self._offline:  # so that the order of the imports does not matter
                state.runs[self._fitted :] = sorted(state.runs[self._fitted :], key=lambda run: run.index)

    def affordable(self, models: Group, running: Sequence[int]) -> float:
        """A run is counted against the budget when it is chosen."""
        return math.inf

    def outlook(self) -> Outlook:
        result = self.result({"state": "running"})
        stage = f"{len(result.runs)} runs"
        if result.probability is not None:
            stage += f", probability {result.probability:.3g} ± {result.deviation:.2g}"
        return Outlook(stage, min(max(result.cost / result.budget, len(result.runs) / self._max_runs), 1))

    def status(self, **why: str) -> dict[str, Any]:
        return self.result({"state": "complete" if self.done else "running", **why}).to_dict()

    def result(self, status: dict[str, Any], samples: Any = None) -> DesignResult:
        """The state holds every run, so the store's `samples` are not needed."""
        return DesignResult(status, self.state, self._selector.emulator)

    def _complete(self) -> None:
        state = self.state
        self._selector.assess()
        state.phase = Phase.COMPLETE
        if len(state.runs) >= self._max_runs and state.history[-1].cost < _NEARLY_ALL * state.budget:
            state.notes.append("The design ended at `max_runs`. Raise it to use the rest of the budget.")
