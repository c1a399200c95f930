"""MR-SUR: the next run is the one that removes the most uncertainty for its cost."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from hpcmf.arrays import Floats
from hpcmf.errors import ModelError
from hpcmf.sequential.costs import Costs
from hpcmf.sequential.coverage import SuccessChance, squared_gaps
from hpcmf.sequential.emulator import Emulator
from hpcmf.sequential.fitting import Fit, fitted
from hpcmf.sequential.runs import Run
from hpcmf.sequential.search import best_run
from hpcmf.sequential.steps import Step
from hpcmf.sequential.study import SLACK, Draw, Study, generator


class Planner:
    """`runs` are in the order they finished. With `fit` and `steps` they are all that a restart needs."""

    def __init__(
        self, study: Study, finished: Sequence[Run] = (), fit: Fit | None = None, steps: Sequence[Step] = ()
    ) -> None:
        self.study, self.fit, self.steps = study, fit, list(steps)
        self.runs = [*study.earlier, *finished]
        self.emulator: Emulator | None = None  # that of the last step

    def propose(self, pending: Sequence[Run]) -> Run | None:
        """The best run to start beside those `pending`; None if there is none until one of them finishes."""
        study, started = self.study, [*self.runs, *pending]
        costs = Costs(study.frame, self.runs)
        timed = any(not run.failed for run in self.runs)
        left = study.budget * SLACK - float(costs.of(started if timed or not costs.measured else []).sum())
        taken = {run.index for run in started}
        waiting = [run for run in study.initial if run.index not in taken]
        if waiting and (left > 0 or not costs.measured):
            return waiting[0]
        if self.fit is None and not self._can_begin(pending):
            return None
        if left <= 0 or len(started) >= study.settings.max_runs:
            return None
        index = max(sum(study.sizes), 1 + max(taken))
        # Where `max_runs` will end the design first, a run takes up its share of the budget however cheap.
        return self._best(index, pending, costs, left, left / (study.settings.max_runs - len(started)))

    def assess(self) -> Emulator:
        """Bring the parameters and the history up to date with the finished runs."""
        study, count = self.study, len(self.runs)
        if self.emulator is not None and self.steps[-1].count == count:
            return self.emulator
        self._require_runs()
        if self.fit is None or self.steps[-1].count < count:
            rng = generator(study.settings.seed, Draw.FIT, count)
            self.fit = fitted(study.frame, self.runs, self.fit, study.settings.inference == "smc", rng)
        emulator = Emulator(study.frame, self.runs, self.fit.parameters, study.measure)
        if not self.steps or self.steps[-1].count < count:
            cost = float(Costs(study.frame, self.runs).of(self.runs).sum())
            self.steps.append(
                Step(count, cost, emulator.uncertainty, emulator.probability, self.fit.parameters)
            )
        self.emulator = emulator
        return emulator

    def _best(
        self, index: int, pending: Sequence[Run], costs: Costs, left: float, floor: float
    ) -> Run | None:
        study, frame, emulator = self.study, self.study.frame, self.assess()
        chance = SuccessChance(frame, self.runs)
        rng = generator(study.settings.seed, Draw.SEARCH, index)

        def rate(gains: Callable[[Floats], Floats], points: Floats, fidelities: Floats) -> Floats:
            sites = frame.sites(points, fidelities)
            cost = costs.at(sites)
            rates = chance.at(sites) * (cost <= left) / np.maximum(cost, floor)
            if rates.any():
                rates[rates > 0] *= gains(sites[rates > 0])
            return rates

        criterion, doubtful = emulator.criterion(frame.sites_of(pending), rng)
        # A process that sees nothing left to learn may have missed a whole region, so the gaps are filled.
        gaps = partial(squared_gaps, frame, frame.sites_of([*self.runs, *pending]))
        aims: list[Callable[[Floats], Floats]] = [gaps] if emulator.settled else [criterion.gains, gaps]
        continuous = frame.fidelity_input is not None
        for gains in aims:
            choice = best_run(partial(rate, gains), study.space, doubtful, study.allowed, continuous, rng)
            if choice.score > 0:
                return frame.run(index, choice.point, choice.fidelity)
        return None

    def _can_begin(self, pending: Sequence[Run]) -> bool:
        """Stragglers of the initial design hold nobody up once their levels are half done."""
        frame = self.study.frame
        good = Counter(frame.levels_of([run for run in self.runs if not run.failed]))
        return all(good[level] >= max(count, 2) for level, count in Counter(frame.levels_of(pending)).items())

    def _require_runs(self) -> None:
        errors = [run.error for run in self.runs if run.failed]
        if errors and len(self.runs) - len(errors) < 2:
            raise ModelError(
                f"{len(errors)} of the {len(self.runs)} initial runs failed, which leaves too few to go on. "
                f"Mend the model and start in a new directory. The first failure:\n{errors[0]}"
            )
