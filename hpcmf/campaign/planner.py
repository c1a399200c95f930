"""What the next round samples.

Each round plans all that is left from everything sampled so far, and the early rounds take only part of
their plan. So a mistake of the pilot's is found while most of the budget is still unspent.
"""

import math
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from hpcmf.allocation.ensemble import Ensemble
from hpcmf.allocation.request import Request
from hpcmf.allocation.result import Allocation
from hpcmf.allocation.solve import solve
from hpcmf.allocation.tolerance import absolute_tolerances
from hpcmf.arrays import Floats
from hpcmf.campaign.analysis import Analysis
from hpcmf.campaign.brief import Brief
from hpcmf.campaign.opening import Opening
from hpcmf.campaign.pilot import supported_group_size
from hpcmf.campaign.priors import extrapolated_costs
from hpcmf.campaign.sampler import Sampler
from hpcmf.errors import InputError
from hpcmf.models.addresses import stream_of
from hpcmf.statistics.estimates import Estimate

ROUNDS = 3
# Each round takes this many times as much as the one before.
GROWTH = 2.0
# A round towards a tolerance costs at most this many times all before it, in case the plan is far too large.
CAUTION = 100.0
# Measured costs drift, so the last round plans for this share of what is left, and the others for that of all.
LAST_MEASURED_SHARE, MEASURED_SHARE = 0.85, 0.98
# A standard error that rests on `dof` degrees of freedom must beat the tolerance by `1 + DOUBT / dof`.
DOUBT = 4.0
OVERSHOOT = 1.02


@dataclass(frozen=True)
class Round:
    """`targets` are totals per stream. After a `last` round there is nothing more to plan."""

    stage: int
    targets: dict[int, int]
    last: bool


class Planner:
    """`allocation` is the latest plan for the whole campaign, and `analysis` what it was made from."""

    def __init__(self, brief: Brief, sampler: Sampler, opening: Opening) -> None:
        self.brief, self.sampler, self.opening, self.settings = brief, sampler, opening, brief.settings
        self.estimator, self.allocation = opening.estimator, None
        single = self.settings.unbiased or opening.pilot_size is None or self.settings.method == "mfmc-gruber"
        self.rounds = self.settings.rounds or (1 if single else ROUNDS)
        if sampler.costs.measured and brief.budget is not None and not self.settings.unbiased:
            self.rounds = max(self.rounds, ROUNDS) + 1
        self._analysis: tuple[object, Analysis] | None = None

    @property
    def analysis(self) -> Analysis:
        state = (
            self.estimator.chain,
            self.estimator.method,
            [tally.ready for tally in self.sampler.ledger.tallies.values()],
        )
        if self._analysis is None or self._analysis[0] != state:
            costs = extrapolated_costs(self.sampler.costs.each(), self.brief.problem, self.estimator.active)
            self._analysis = state, Analysis(self.sampler.ledger, self.estimator, costs)
        return self._analysis[1]

    def next_round(self, stage: int) -> Round | None:
        """None when the goal is met."""
        if self.brief.budget is None:
            return self._towards_tolerance(stage)
        last, budget, spent = stage + 1 >= self.rounds, self.brief.budget, self.sampler.costs.spent()
        if self.sampler.costs.measured:
            budget = spent + LAST_MEASURED_SHARE * (budget - spent) if last else MEASURED_SHARE * budget
        if len(self.estimator.active) == 1:
            return self._plain(stage, budget - spent, last)
        allocation = self.whole_plan(budget=budget)
        return self._part_of(allocation, stage, self._share(stage), last)

    def whole_plan(self, budget: float | None = None, tolerances: Floats | None = None) -> Allocation:
        """All that is left, for the campaign's own goal unless another is given."""
        analysis, settings = self.analysis, self.settings
        ensemble, budget = self._ensemble(analysis), budget or self.brief.budget
        taken: Counter[tuple[str, ...]] = Counter()
        used = np.zeros(len(ensemble.models))
        for group, count in zip(analysis.groups, analysis.counts, strict=True):
            taken[tuple(ensemble.models[i] for i in group)] += int(count)
            used[list(group)] += count
        # Training, failures and a pilot that is not reused have been paid for, though they are not `taken`.
        unused = np.array(self.sampler.session.timings.evaluations())[list(self.estimator.active)] - used
        if budget is not None:
            budget -= max(self.sampler.costs.spent() - used @ ensemble.costs, 0) * bool(
                unused.any() or self._idle_models()
            )
            budget = max(budget, used @ ensemble.costs)
        tolerance = (
            self.opening.tolerance
            if tolerances is None
            else dict(zip(ensemble.outputs, tolerances, strict=True))
        )
        in_play, size = set(ensemble.models), self.opening.pilot_size
        supported = (
            None
            if size is None or settings.groups or settings.method != "mlblue"
            else supported_group_size(len(in_play), size)
        )
        request = Request(
            settings.method,
            budget,
            tolerance,
            settings.objective,
            {name: weight for name, weight in settings.output_weights.items() if name in ensemble.outputs},
            settings.max_group_size or supported,
            settings.groups and [group for group in settings.groups if in_play.issuperset(group)],
            [pair for pair in settings.uncoupled if in_play.issuperset(pair)],
            {
                n: max(settings.max_samples[n] - int(unused[i]), 0)
                for i, n in enumerate(ensemble.models)
                if n in settings.max_samples
            },
            taken=taken,
            chain=settings.chain and [name for name in settings.chain if name in in_play],
            quick=self.rounds > 1,
        )
        allocation = self.allocation = solve(ensemble, request)
        self.estimator = replace(self.estimator, method=allocation.method, chain=allocation.chain)
        return allocation

    def shortfall(self) -> dict[str, float]:
        """The standard error over the tolerance, for each target that misses it."""
        ensemble, estimates = self._ensemble(self.analysis), self.analysis.estimates()[0]
        ratios = {
            name: estimates[name].stderr / limit
            for name, limit in zip(ensemble.outputs, self._limits(ensemble), strict=True)
            if limit
        }
        return {name: ratio for name, ratio in ratios.items() if ratio > 1}

    def _idle_models(self) -> bool:
        counts = self.sampler.session.timings.evaluations()
        return any(count for model, count in enumerate(counts) if model not in self.estimator.active)

    def _towards_tolerance(self, stage: int) -> Round | None:
        if self.settings.unbiased:
            ensemble = self._ensemble(self.analysis)
            margin = 1 + 1 / math.sqrt(self.opening.pilot_size or math.inf)
            return self._part_of(self.whole_plan(tolerances=self._limits(ensemble) / margin), stage, 1, True)
        if stage < self.rounds:
            allocation, spent = self.whole_plan(), self.sampler.costs.spent()
            share = min(
                self._share(stage), CAUTION * spent / allocation.cost if spent and self.rounds > 1 else 1
            )
            if part := self._part_of(allocation, stage - (share < self._share(stage)), share, False):
                return part
        analysis = self.analysis
        estimates, ensemble = analysis.estimates()[0], self._ensemble(analysis)
        measured = np.array([_with_doubt(estimates[name]) for name in ensemble.outputs])
        limits = self._limits(ensemble)
        if (measured <= limits).all():
            return None
        # Aim at the error that the covariances would have to predict for the measured one to be met.
        predicted = analysis.predicted_stderr(ensemble)
        scale = np.clip(np.nan_to_num(limits / np.where(measured > 0, measured, np.nan), nan=0.7), 0.5, None)
        aims = np.where(measured <= limits, np.maximum(limits, predicted), predicted * scale / OVERSHOOT)
        try:
            allocation = self.whole_plan(tolerances=np.where(aims > 0, aims, 1))
        except InputError:
            if all(
                estimates[name].stderr <= limit for name, limit in zip(ensemble.outputs, limits, strict=True)
            ):
                return None  # the caps allow no safety margin, but the tolerance itself is met
            raise
        return self._part_of(allocation, max(stage, self.rounds), 1, False)

    def _ensemble(self, analysis: Analysis) -> Ensemble:
        needs_means = "%" in str(self.opening.tolerance) and analysis.has_estimate
        ensemble = analysis.ensemble(
            self.brief.problem.model_names, analysis.estimates()[1] if needs_means else None
        )
        rows = [ensemble.outputs.index(name) for name in self.brief.targets]
        means = ensemble.means if analysis.has_samples else self.opening.means
        return Ensemble(
            ensemble.models,
            tuple(self.brief.targets),
            ensemble.costs,
            ensemble.covariance[rows],
            None if means is None else means[rows],
        )

    def _limits(self, ensemble: Ensemble) -> Floats:
        assert self.opening.tolerance is not None
        return absolute_tolerances(self.opening.tolerance, ensemble)

    def _share(self, stage: int) -> float:
        """Of what is left. With measured costs the last round is a small one, which fills the budget up."""
        left = self.rounds - stage
        if self.sampler.costs.measured and self.brief.budget is not None and left > 1:
            return 0.85 * (GROWTH - 1) / (GROWTH ** (left - 1) - 1)
        return (GROWTH - 1) / (GROWTH ** max(left, 1) - 1)

    def _plain(self, stage: int, left: float, last: bool) -> Round | None:
        model, costs = self.estimator.active[0], self.sampler.costs
        cost, done = float(costs.each()[model]), costs.timings.count(model)
        count = min(
            math.floor(left / cost * self._share(stage) * (1 + 1e-13)),
            self.brief.caps.get(model, math.inf) - done,
        )
        if count < 1 and not done:
            raise InputError(f"One high-fidelity sample costs {cost:.6g}. Raise the budget to at least that.")
        stream = stream_of((model,))
        return Round(stage, {stream: self.sampler.ledger.reach(stream) + max(int(count), 0)}, last)

    def _part_of(self, allocation: Allocation, stage: int, share: float, last: bool) -> Round | None:
        analysis, targets = self.analysis, {}
        for group, count in zip(allocation.groups, allocation.counts.tolist(), strict=True):
            taken = sum(n for each, n in zip(analysis.groups, analysis.counts, strict=True) if each == group)
            if count > taken:
                stream = stream_of(tuple(self.estimator.active[position] for position in group))
                targets[stream] = self.sampler.ledger.reach(stream) + math.ceil(share * (count - taken))
        return Round(stage, targets, last) if targets else None


def _with_doubt(estimate: Estimate) -> float:
    return estimate.stderr * (1 + DOUBT / estimate.dof)
