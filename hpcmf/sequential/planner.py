"""MR-SUR: the next run maximises G_n(x) / C(x), the uncertainty removed for its cost (equation 12)."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from hpcmf.arrays import Floats
from hpcmf.errors import ModelError
from hpcmf.sequential.domain import CostModel, Run
from hpcmf.sequential.emulator import Emulator, Fit, Step, fitted
from hpcmf.sequential.search import SuccessChance, best_run, squared_gaps
from hpcmf.sequential.setup import SLACK, DesignSetup, Draw, generator


class RunSelector:
    """`runs` are in the order they finished. With `fit` and `steps` they are all that a restart needs."""

    def __init__(
        self,
        setup: DesignSetup,
        finished: Sequence[Run] = (),
        fit: Fit | None = None,
        steps: Sequence[Step] = (),
    ) -> None:
        self.setup, self.fit, self.steps = setup, fit, list(steps)
        self.runs = [*setup.existing, *finished]
        self.emulator: Emulator | None = None  # that of the last step

    def propose(self, pending: Sequence[Run]) -> Run | None:
        """The best run to start beside those `pending`; None if there is none until one of them finishes."""
        setup, started = self.setup, [*self.runs, *pending]
        costs = CostModel(setup.domain, self.runs)
        timed = any(not run.failed for run in self.runs)
        left = setup.budget * SLACK - float(costs.of(started if timed or not costs.measured else []).sum())
        taken = {run.index for run in started}
        waiting = [run for run in setup.initial if run.index not in taken]
        if waiting and (left > 0 or not costs.measured):
            return waiting[0]
        if self.fit is None and not self._can_begin(pending):
            return None
        if left <= 0 or len(started) >= setup.settings.max_runs:
            return None
        index = max(sum(setup.sizes), 1 + max(taken))
        # Where `max_runs` will end the design first, a run takes up its share of the budget however cheap.
        return self._best(index, pending, costs, left, left / (setup.settings.max_runs - len(started)))

    def assess(self) -> Emulator:
        """Bring the parameters and the history up to date with the finished runs."""
        setup, count = self.setup, len(self.runs)
        if self.emulator is not None and self.steps[-1].count == count:
            return self.emulator
        self._require_runs()
        if self.fit is None or self.steps[-1].count < count:
            rng = generator(setup.settings.seed, Draw.FIT, count)
            self.fit = fitted(setup.domain, self.runs, self.fit, setup.settings.inference == "smc", rng)
        emulator = Emulator(setup.domain, self.runs, self.fit.parameters, setup.measure)
        if not self.steps or self.steps[-1].count < count:
            cost = float(CostModel(setup.domain, self.runs).of(self.runs).sum())
            self.steps.append(
                Step(count, cost, emulator.uncertainty, emulator.probability, self.fit.parameters)
            )
        self.emulator = emulator
        return emulator

    def _best(
        self, index: int, pending: Sequence[Run], costs: CostModel, left: float, floor: float
    ) -> Run | None:
        setup, domain, emulator = self.setup, self.setup.domain, self.assess()
        chance = SuccessChance(domain, self.runs)
        rng = generator(setup.settings.seed, Draw.SEARCH, index)

        def rate(gains: Callable[[Floats], Floats], points: Floats, fidelities: Floats) -> Floats:
            sites = domain.sites(points, fidelities)
            cost = costs.at(sites)
            rates = chance.at(sites) * (cost <= left) / np.maximum(cost, floor)
            if rates.any():
                rates[rates > 0] *= gains(sites[rates > 0])
            return rates

        criterion, uncertain = emulator.criterion(domain.sites_of(pending), rng)
        # A process that sees nothing left to learn may have missed a whole region, so the gaps are filled.
        gaps = partial(squared_gaps, domain, domain.sites_of([*self.runs, *pending]))
        aims: list[Callable[[Floats], Floats]] = [gaps] if emulator.settled else [criterion.gains, gaps]
        continuous = domain.fidelity_input is not None
        for gains in aims:
            choice = best_run(partial(rate, gains), setup.space, uncertain, setup.allowed, continuous, rng)
            if choice.score > 0:
                return domain.run(index, choice.point, choice.fidelity)
        return None

    def _can_begin(self, pending: Sequence[Run]) -> bool:
        """Stragglers of the initial design hold nobody up once their levels are half done."""
        domain = self.setup.domain
        good = Counter(domain.levels_of([run for run in self.runs if not run.failed]))
        return all(
            good[level] >= max(count, 2) for level, count in Counter(domain.levels_of(pending)).items()
        )

    def _require_runs(self) -> None:
        errors = [run.error for run in self.runs if run.failed]
        if errors and len(self.runs) - len(errors) < 2:
            raise ModelError(
                f"{len(errors)} of the {len(self.runs)} initial runs failed, which leaves too few to go on. "
                f"Mend the model and start in a new directory. The first failure:\n{errors[0]}"
            )
