"""MR-SUR: the next run maximises G_n(x) / C(x), the uncertainty removed for its cost (equation 12)."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from hpcmf.arrays import Floats
from hpcmf.errors import ModelError
from hpcmf.sequential.domain import SLACK, CostModel, Run
from hpcmf.sequential.emulator import Emulator, Step, fitted
from hpcmf.sequential.search import SuccessChance, best_run, squared_gaps
from hpcmf.sequential.settings import Draw
from hpcmf.sequential.state import DesignSetup, DesignState, Phase


class RunSelector:
    """Chooses runs given those in `state`, whose fit and history it keeps up to date."""

    def __init__(self, setup: DesignSetup, state: DesignState) -> None:
        self.setup, self.state = setup, state
        self.emulator: Emulator | None = None  # that of the last step

    def propose(self, pending: Sequence[Run]) -> Run | None:
        """The best run to start beside those `pending`; None if there is none until one of them finishes."""
        setup, started = self.setup, [*self.state.runs, *pending]
        costs = CostModel(setup.domain, self.state.runs)
        timed = any(not run.failed for run in self.state.runs)
        left = setup.budget * SLACK - float(costs.of(started if timed or not costs.measured else []).sum())
        taken = {run.index for run in started}
        waiting = [run for run in setup.initial if run.index not in taken]
        if waiting and (left > 0 or not costs.measured):
            return waiting[0]
        if self.state.phase is Phase.INITIAL and not self._can_begin(pending):
            return None
        if left <= 0 or len(started) >= setup.settings.max_runs:
            return None
        index = max(sum(setup.sizes), 1 + max(taken))
        # Where `max_runs` will end the design first, a run takes up its share of the budget however cheap.
        return self._best(index, pending, costs, left, left / (setup.settings.max_runs - len(started)))

    def round_is_full(self, pending: Sequence[Run]) -> bool:
        """Whether the next run should wait for the offline ones.

        The initial design is one round. Each later one takes an equal share of the budget or of `max_runs`.
        """
        setup, started = self.setup, [*self.state.runs, *pending]
        first, costs = [*setup.initial, *setup.existing], CostModel(setup.domain, [])
        spent, rounds = float(costs.of(first).sum()), setup.settings.rounds
        initial, oldest = {run.index for run in first}, self.state.waiting[0].index
        if oldest in initial:
            return initial <= {run.index for run in started}

        def round_after(runs: Sequence[Run]) -> int:
            of_budget = (float(costs.of(runs).sum()) - spent) / (setup.budget * SLACK - spent)
            of_runs = (len(runs) - len(first)) / max(setup.settings.max_runs - len(first), 1)
            return min(int(rounds * max(of_budget, of_runs) + 1e-6), rounds - 1)

        return round_after(started) > round_after([run for run in started if run.index < oldest])

    def assess(self) -> Emulator:
        """Bring the parameters and the history up to date with the finished runs."""
        setup, state, runs = self.setup, self.state, self.state.runs
        behind = not state.history or state.history[-1].count < len(runs)
        if self.emulator is not None and not behind:
            return self.emulator
        self._require_runs()
        if state.fit is None or behind:
            rng = setup.settings.generator(Draw.FIT, len(runs))
            state.fit = fitted(setup.domain, runs, state.fit, setup.settings.inference == "smc", rng)
            state.phase = Phase.SEQUENTIAL
        parameters = state.fit.parameters
        emulator = Emulator(setup.domain, runs, parameters, setup.measure)
        if behind:
            cost = float(CostModel(setup.domain, runs).of(runs).sum())
            state.history.append(
                Step(len(runs), cost, emulator.uncertainty, emulator.probability, parameters)
            )
        self.emulator = emulator
        return emulator

    def _best(
        self, index: int, pending: Sequence[Run], costs: CostModel, left: float, floor: float
    ) -> Run | None:
        """The run of greatest s(x) G_n(x) / max(C(x), `floor`) among those that cost at most `left`.

        The chance s that it finishes and the floor are our additions to equation 12. G_n is what the run adds
        to the gain of those `pending`, by Proposition 1 of the supplement.
        """
        setup, domain, emulator = self.setup, self.setup.domain, self.assess()
        chance = SuccessChance(domain, self.state.runs)
        rng = setup.settings.generator(Draw.SEARCH, index)

        def rate(gains: Callable[[Floats], Floats], points: Floats, fidelities: Floats) -> Floats:
            sites = domain.sites(points, fidelities)
            cost = costs.at(sites)
            rates = chance.at(sites) * (cost <= left) / np.maximum(cost, floor)
            if rates.any():
                rates[rates > 0] *= gains(sites[rates > 0])
            return rates

        criterion, uncertain = emulator.criterion(domain.sites_of(pending), rng)
        # A process that sees nothing left to learn may have missed a whole region, so the gaps are filled.
        gaps = partial(squared_gaps, domain, domain.sites_of([*self.state.runs, *pending]))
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
        good = Counter(domain.levels_of([run for run in self.state.runs if not run.failed]))
        return all(
            good[level] >= max(count, 2) for level, count in Counter(domain.levels_of(pending)).items()
        )

    def _require_runs(self) -> None:
        runs = self.state.runs
        errors = [run.error for run in runs if run.failed]
        if errors and len(runs) - len(errors) < 2:
            raise ModelError(
                f"{len(errors)} of the {len(runs)} initial runs failed, which leaves too few to go on. "
                f"Mend the model and start in a new directory. The first failure:\n{errors[0]}"
            )
