"""What the next round samples.

Each round plans all that is left from everything sampled so far, and the early rounds take only part of
their plan. So a mistake of the pilot's is found while most of the budget is still unspent.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from hpcmf.allocation.ensemble import Ensemble
from hpcmf.allocation.request import Tolerance
from hpcmf.allocation.result import Allocation
from hpcmf.allocation.solve import solve
from hpcmf.arrays import Floats
from hpcmf.campaign.analysis import Analysis
from hpcmf.campaign.brief import Brief
from hpcmf.campaign.opening import Opening
from hpcmf.campaign.priors import extrapolated_costs
from hpcmf.campaign.requests import request_for
from hpcmf.campaign.sampler import Sampler
from hpcmf.campaign.stopping import doubted_errors, recalibrated
from hpcmf.errors import InputError
from hpcmf.models.addresses import stream_of

ROUNDS = 3
# Each round takes this many times as much as the one before.
GROWTH = 2.0
# A round towards a tolerance costs at most this many times all before it, in case the plan is far too large.
CAUTION = 100.0
CONVINCING_PILOT = 20
# Measured costs drift. So plans are for most of the budget, and a small extra round takes most of the rest.
MEASURED_BUDGET, MEASURED_SHARE = 0.98, 0.85


@dataclass(frozen=True)
class Round:
    """`targets` are totals per stream. After a `last` round there is nothing more to plan."""

    stage: int
    targets: dict[int, int]
    last: bool


class Planner:
    """`allocation` is the latest plan for the whole campaign."""

    def __init__(self, brief: Brief, sampler: Sampler, opening: Opening) -> None:
        self.brief, self.sampler, self.opening, self.settings = brief, sampler, opening, brief.settings
        self.estimator = opening.estimator
        self.allocation: Allocation | None = None
        single = self.settings.unbiased or opening.pilot_size is None or self.settings.method == "mfmc-gruber"
        self.rounds = self.settings.rounds or (1 if single else ROUNDS)
        self._drifting = sampler.costs.measured and brief.budget is not None
        if self._drifting:
            self.rounds = (self.settings.rounds or ROUNDS) + 1
        self._analysis: tuple[object, Analysis] | None = None

    @property
    def analysis(self) -> Analysis:
        """Of the samples in hand."""
        ledger, estimator = self.sampler.ledger, self.estimator
        state = estimator.chain, estimator.method, [tally.ready for tally in ledger.tallies.values()]
        if self._analysis is None or self._analysis[0] != state:
            costs = extrapolated_costs(self.sampler.costs.each(), self.brief.problem, estimator.active)
            self._analysis = state, Analysis(ledger, estimator, costs)
        return self._analysis[1]

    def next_round(self, stage: int) -> Round | None:
        """None when the goal is met."""
        if self.brief.budget is None:
            return self._towards_tolerance(stage)
        last, budget, spent = stage + 1 >= self.rounds, self.brief.budget, self.sampler.costs.spent()
        if self._drifting:
            budget = spent + MEASURED_SHARE * (budget - spent) if last else MEASURED_BUDGET * budget
        if len(self.estimator.active) == 1:
            return self._plain(stage, budget - spent, last)
        return self._part_of(self._solve(self._ensemble(), budget, None), stage, self._share(stage), last)

    def whole_plan(self) -> Allocation:
        ensemble, budget = self._ensemble(), self.brief.budget
        return self._solve(ensemble, budget, self._limits(ensemble) if budget is None else None)

    def shortfall(self) -> dict[str, float]:
        """The standard error over the tolerance, for each target that misses it."""
        ensemble, estimates = self._ensemble(), self.analysis.estimates()
        limits = zip(ensemble.outputs, self._limits(ensemble).tolist(), strict=True)
        return {
            name: estimates[name].stderr / limit
            for name, limit in limits
            if estimates[name].stderr > limit > 0
        }

    def _towards_tolerance(self, stage: int) -> Round | None:
        if self.settings.unbiased:
            ensemble, margin = self._ensemble(), 1 + 1 / math.sqrt(self.opening.pilot_size or math.inf)
            return self._part_of(self._solve(ensemble, None, self._limits(ensemble) / margin), stage, 1, True)
        if stage < self.rounds:
            allocation, spent, usual = self.whole_plan(), self.sampler.costs.spent(), self._share(stage)
            if stage == 0 and allocation.cost < (least := self._least_cost()):
                allocation, usual = self._solve(self._ensemble(), least, None), 1
            share = min(usual, CAUTION * spent / allocation.cost if spent and self.rounds > 1 else 1)
            if part := self._part_of(allocation, stage - (share < usual), share, False):
                return part
        ensemble = self._ensemble()
        limits = self._limits(ensemble)
        # An error that cannot be measured at all is no reason to sample for ever; it gets a warning.
        if not (doubted_errors(self.analysis, ensemble.outputs) > limits).any():
            return None
        try:
            ensemble, aims = recalibrated(self.analysis, ensemble, limits)
            allocation = self._solve(ensemble, None, aims)
        except InputError:
            if not self.shortfall():
                return None  # the caps allow no safety margin, but the tolerance itself is met
            allocation = self.whole_plan()  # which names the least tolerance, if this one is out of reach
        # Fitted weights improve faster than the plan knows, so the high-fidelity samples at most double.
        before = self.sampler.session.timings.count(self.estimator.active[0])
        more = allocation.evaluations[ensemble.models[0]] - before
        return self._part_of(allocation, max(stage, self.rounds), min(1, before / max(more, 1)), False)

    def _least_cost(self) -> float:
        """A tiny pilot that missed the large values would claim to meet any tolerance, so it is checked."""
        if (self.opening.pilot_size or CONVINCING_PILOT) >= CONVINCING_PILOT or self.brief.extrapolated:
            return 0
        return CONVINCING_PILOT * float(self.analysis.costs.sum())

    def _solve(self, ensemble: Ensemble, budget: float | None, limits: Floats | None) -> Allocation:
        request = request_for(self.brief, self.sampler, self.analysis, self.opening.pilot_size, budget)
        # Only a constant output can have a limit of zero, and it has no say.
        tolerance = (
            None
            if limits is None
            else Tolerance.parse({n: x or 1 for n, x in zip(ensemble.outputs, limits, strict=True)})
        )
        self.allocation = solve(ensemble, replace(request, tolerance=tolerance, quick=self.rounds > 1))
        self.estimator = replace(self.estimator, method=self.allocation.method, chain=self.allocation.chain)
        return self.allocation

    def _ensemble(self) -> Ensemble:
        """Of the targets alone."""
        analysis = self.analysis
        values: Sequence[float | Floats] = self.opening.known_values
        if self.opening.tolerance and self.opening.tolerance.needs_means and analysis.has_estimate:
            values = analysis.values()
        elif analysis.has_samples:
            values = analysis.rough_values()
        whole = analysis.ensemble(self.brief.problem.model_names, values)
        rows = [whole.outputs.index(name) for name in self.brief.targets]
        assert whole.means is not None
        parts = whole.costs, whole.covariance[rows], whole.means[rows]
        return Ensemble(whole.models, tuple(self.brief.targets), *parts)

    def _limits(self, ensemble: Ensemble) -> Floats:
        assert self.opening.tolerance is not None
        return self.opening.tolerance.absolute(ensemble)

    def _share(self, stage: int) -> float:
        """Of what is left."""
        left = self.rounds - stage
        if self._drifting and left > 1:
            return MEASURED_SHARE * (GROWTH - 1) / (GROWTH ** (left - 1) - 1)
        return (GROWTH - 1) / (GROWTH ** max(left, 1) - 1)

    def _plain(self, stage: int, left: float, last: bool) -> Round:
        model, costs = self.estimator.active[0], self.sampler.costs
        cost, done, stream = float(costs.each()[model]), costs.timings.count(model), stream_of((model,))
        affordable = math.floor(left / cost * self._share(stage) * (1 + 1e-13))
        count = int(max(min(affordable, self.brief.caps.get(model, math.inf) - done), 0))
        if not count and not done:
            raise InputError(f"One high-fidelity sample costs {cost:.6g}. Raise the budget to at least that.")
        return Round(stage, {stream: self.sampler.ledger.reach(stream) + count}, last)

    def _part_of(self, allocation: Allocation, stage: int, share: float, last: bool) -> Round | None:
        analysis, targets = self.analysis, {}
        for group, count in zip(allocation.groups, allocation.counts.tolist(), strict=True):
            taken = sum(n for each, n in zip(analysis.groups, analysis.counts, strict=True) if each == group)
            if count > taken:
                stream = stream_of(tuple(self.estimator.active[position] for position in group))
                targets[stream] = self.sampler.ledger.reach(stream) + math.ceil(share * (count - taken))
        return Round(stage, targets, last) if targets else None
