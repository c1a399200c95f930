"""What the next round samples.

Each round plans all that is left from everything sampled so far, and the early rounds take only part of
their plan. So a mistake of the pilot's is found while most of the budget is still unspent.
"""

import math
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from hpcmf.allocation.ensemble import Ensemble
from hpcmf.allocation.methods import METHODS
from hpcmf.allocation.request import Limit, Request, Tolerance
from hpcmf.allocation.result import Allocation
from hpcmf.allocation.solve import solve
from hpcmf.arrays import Floats
from hpcmf.campaign.accounts import Accounts
from hpcmf.campaign.analysis import Analysis, Estimator
from hpcmf.campaign.head_start import floor_of
from hpcmf.campaign.multilevel import Levels
from hpcmf.campaign.pilot import supported_group_size
from hpcmf.campaign.priors import extrapolated_costs
from hpcmf.campaign.sobol import on_one_scale
from hpcmf.campaign.state import Findings, Round
from hpcmf.errors import InputError
from hpcmf.models.addresses import Purpose, group_of

# Each round takes twice as much as the one before, so that 4/7 of the budget is planned on the other 3/7.
# More rounds would make workers wait more often for the slowest sample.
ROUNDS, GROWTH = 3, 2.0
# Where nothing is promised yet, so much more of the plan is: as much as the first round takes.
FURTHER = 1 / 7
# A round towards a tolerance costs at most this many times all before it, in case the plan is far too large.
CAUTION = 100.0
# As large as the automatic pilot for a tolerance.
CONVINCING_PILOT = 20
# Measured costs drift. So plans are for most of the budget, and a small extra round takes most of the rest.
MEASURED_BUDGET, MEASURED_SHARE = 0.98, 0.85
# A strictly unbiased campaign cannot follow the drift, so its one round leaves this much room for it.
UNBIASED_BUDGET = 0.95
# A closer look grows this many times in a step, as the plan that pays for it shrinks when doubt does.
LOOK = 4
# A further round aims a little past the tolerance, so as to be the last, but at most halves the error.
OVERSHOOT, LARGEST_STEP = 1.02, 0.5
SPARING = 1.05  # of the whole campaign's cost


class Planner:
    """`allocation` is the latest plan for the whole campaign. Without `targets` it serves the means."""

    def __init__(
        self, accounts: Accounts, estimator: Estimator, findings: Findings, targets: Sequence[str]
    ) -> None:
        self.idle, self.targets = not targets, targets or accounts.campaign.problem.outputs
        self.accounts, self.estimator, self.findings = accounts, estimator, findings
        self.campaign, self.settings = accounts.campaign, accounts.campaign.settings
        self.allocation: Allocation | None = None
        single = (
            self.settings.unbiased or findings.pilot_size is None or METHODS[self.settings.method].one_round
        )
        self.rounds = self.settings.rounds or (1 if single else ROUNDS)
        self._drifting = accounts.measured and self.campaign.budget is not None and not estimator.unbiased
        self.further: dict[int, int] = {}  # the last round's targets, and a little more of its plan
        self._floor = 0
        if self._drifting:
            self.rounds = (self.settings.rounds or ROUNDS) + 1
        self._analysis: tuple[object, Analysis] | None = None

    @property
    def analysis(self) -> Analysis:
        """Of the samples in hand."""
        ledger, estimator = self.accounts.ledger, self.estimator
        state = (
            estimator.active,
            estimator.chain,
            estimator.method,
            [tally.ready for tally in ledger.tallies.values()],
        )
        if self._analysis is None or self._analysis[0] != state:
            costs = extrapolated_costs(self.accounts.costs(), self.campaign.problem, estimator.active)
            self._analysis = state, Analysis(ledger, estimator, costs)
        return self._analysis[1]

    def next_round(self, stage: int) -> Round | None:
        """None when the goal is met."""
        if self.idle and self.campaign.budget is None:
            return None
        if self.findings.revisit:
            return self._towards_mse(stage)
        if self.campaign.budget is None:
            return self._towards_tolerance(stage)
        return self._towards_budget(stage)

    def _towards_budget(self, stage: int) -> Round | None:
        last, budget, spent = stage + 1 >= self.rounds, self.campaign.budget or 0, self.accounts.committed()
        if self._drifting:
            budget = spent + MEASURED_SHARE * (budget - spent) if last else MEASURED_BUDGET * budget
        elif self.accounts.measured:
            budget = spent + UNBIASED_BUDGET * (budget - spent)
        if len(self.estimator.active) == 1:
            return self._plain(stage, budget - spent, last)
        allocation = self._solve(self._ensemble(), budget, None)
        return self._closer_look(stage) or self._part_of(allocation, stage, self._share(stage), last)

    def whole_plan(self) -> Allocation:
        ensemble, budget = self._ensemble(), self.campaign.budget
        return self._solve(ensemble, budget, self._limits(ensemble) if budget is None else None)

    def shortfall(self) -> dict[str, float]:
        """The standard error over the tolerance, for each target that misses it."""
        return {name: ratio for name, ratio in self.over_tolerance().items() if ratio > 1}

    def over_tolerance(self) -> dict[str, float]:
        if self.idle:
            return {}
        ensemble, estimates = self._ensemble(), self.analysis.estimates()
        limits = zip(ensemble.outputs, self._limits(ensemble).tolist(), strict=True)
        return {name: estimates[name].stderr / limit for name, limit in limits if limit > 0}

    def _towards_mse(self, stage: int) -> Round | None:
        """A finer level comes in once it is plainly needed, or when all samples leave the bias in doubt."""
        active, ledger = self.estimator.active, self.accounts.ledger
        levels = Levels(self.accounts, ledger.samples(Purpose.SAMPLING), len(active))
        summary, notes = levels.summary(active[0])
        self.findings = self.findings._replace(levels=summary, notes=notes)
        if levels.finer is None or not levels.plainly_not_enough:
            coming = self._towards_tolerance(stage, not (levels.enough or levels.plainly_not_enough))
            if coming is not None or levels.enough or levels.finer is None:
                return coming
        self.estimator = replace(self.estimator, active=(levels.finer, *sorted(active)), chain=())
        stream = self.campaign.stream(self.estimator.active)
        return Round(-1, {stream: max(self.findings.pilot_size or 0, ledger.reach(stream))}, False)

    def _towards_tolerance(self, stage: int, in_doubt: bool = False) -> Round | None:
        if self.settings.unbiased:
            ensemble, margin = self._ensemble(), 1 + 1 / math.sqrt(self.findings.pilot_size or math.inf)
            return self._part_of(self._solve(ensemble, None, self._limits(ensemble) / margin), stage, 1, True)
        if stage < self.rounds:
            allocation, spent, usual = self.whole_plan(), self.accounts.committed(), self._share(stage)
            if stage == 0 and allocation.cost < (least := self._least_cost()):
                allocation, usual = self._solve(self._ensemble(), least, None), 1
            elif look := self._closer_look(stage, in_doubt):
                return look
            share = min(usual, CAUTION * spent / allocation.cost if spent and self.rounds > 1 else 1)
            if part := self._part_of(allocation, stage - (share < usual), share, False):
                return part
        if self.accounts.ahead:  # the error is judged on all that was planned
            self.further = {}
            return Round(max(stage, self.rounds) - 1, {}, False)
        ensemble = self._ensemble()
        limits = self._limits(ensemble)
        # An error that cannot be measured at all is no reason to sample for ever; it gets a warning.
        if not (cautious_errors(self.analysis, ensemble.outputs) > limits).any():
            return None
        try:
            ensemble, aims = recalibrated(self.analysis, ensemble, limits)
            allocation = self._top_up(ensemble, aims)
        except InputError:
            if not self.shortfall():
                return None  # the caps allow no safety margin, but the tolerance itself is met
            allocation = self.whole_plan()  # which names the least tolerance, if this one is out of reach
        # Fitted weights improve faster than the plan knows, so the high-fidelity samples at most double.
        before = (
            self.accounts.timings.count(first := self.estimator.active[0]) + self.accounts.ledger.free[first]
        )
        more = allocation.evaluations[ensemble.models[0]] - before
        return self._part_of(allocation, max(stage, self.rounds), min(1, before / max(more, 1)), False)

    def _top_up(self, ensemble: Ensemble, aims: Floats) -> Allocation:
        """All workers would wait for a few runs of the reference model, so it is spared if that is cheap."""
        best, reference = self._solve(ensemble, None, aims), ensemble.models[0]
        have, estimator = self._request(None).taken, self.estimator
        runs = sum(count for group, count in have.items() if reference in group)
        if not self.settings.overlap or best.evaluations[reference] <= runs or len(ensemble.models) == 1:
            return best
        with suppress(InputError):
            if (spared := self._solve(ensemble, None, aims, {reference: runs})).cost <= SPARING * best.cost:
                return spared
        self.allocation, self.estimator = best, estimator
        return best

    def _closer_look(self, stage: int, in_doubt: bool = False) -> Round | None:
        """More samples of all the models together, paid for as the floor is, before the first round.

        Exact agreement and a bias in doubt both make the plan too cautious to couple the models, and only
        coupled samples can settle them.
        """
        campaign, analysis = self.campaign, self.analysis
        restricted = (
            campaign.caps or campaign.uncoupled or self.settings.groups or self.settings.max_group_size
        )
        if stage or self.rounds == 1 or restricted or not (in_doubt or analysis.unseen.any()):
            return None
        have = self.accounts.ledger.reach(stream := self.campaign.stream(self.estimator.active))
        wanted = int(self._floor * analysis.costs[0] / analysis.costs.sum())
        # A look that would add little is not worth a round.
        return Round(-1, {stream: min(wanted, LOOK * have)}, False) if wanted > 2 * have > 0 else None

    def _least_cost(self) -> float:
        """A tiny pilot that missed the large values would claim to meet any tolerance, so it is checked."""
        if (self.findings.pilot_size or CONVINCING_PILOT) >= CONVINCING_PILOT or self.campaign.extrapolated:
            return 0
        return CONVINCING_PILOT * float(self.analysis.costs.sum())

    def _solve(
        self,
        ensemble: Ensemble,
        budget: float | None,
        limits: Floats | None,
        caps: dict[str, int] | None = None,
    ) -> Allocation:
        request = on_one_scale(self._request(budget), ensemble, self.campaign.quantities)
        request = replace(request, max_samples={**request.max_samples, **(caps or {})})
        # Only a constant output can have a limit of zero, and it has no say.
        tolerance = (
            None
            if limits is None
            else Tolerance({n: Limit(float(x) or 1.0) for n, x in zip(ensemble.outputs, limits, strict=True)})
        )
        request = replace(request, tolerance=tolerance, quick=self.rounds > 1)
        self.allocation = self._watchful(ensemble, request)
        self.estimator = replace(self.estimator, method=self.allocation.method, chain=self.allocation.chain)
        return self.allocation

    def _watchful(self, ensemble: Ensemble, request: Request) -> Allocation:
        """The best allocation in which the reference model goes on looking for what the pilot missed."""
        reference = ensemble.models[0]
        self._floor = request.min_samples.get(reference, 0)
        if not self._watches(ensemble):
            return solve(ensemble, request)
        best = None if request.budget else solve(ensemble, request)
        runs = (best.cost if best else request.budget or 0) / ensemble.costs[0]
        self._floor = int(min(floor_of(runs), request.max_samples.get(reference, runs)))
        if best and best.evaluations[reference] >= self._floor:
            return best
        try:
            return solve(
                ensemble, replace(request, min_samples={**request.min_samples, reference: self._floor})
            )
        except InputError:  # too little is left, or the restrictions stand in the way
            self._floor = 0
            return best or solve(ensemble, request)

    def _watches(self, ensemble: Ensemble) -> bool:
        """Whether the reference model gets a floor of our choosing."""
        left_to_us = self.estimator.active[0] not in self.campaign.floors and self.estimator.prior is None
        return left_to_us and not METHODS[self.settings.method].one_round and len(ensemble.models) > 1

    def _request(self, budget: float | None) -> Request:
        """Training, failures and an unused pilot are not `taken`, so the budget and caps shrink by them."""
        campaign, analysis, pilot_size = self.campaign, self.analysis, self.findings.pilot_size
        settings, active = campaign.settings, list(self.estimator.active)
        names = [campaign.problem.model_names[model] for model in active]
        taken: Counter[tuple[str, ...]] = Counter()
        unused, cost_taken = np.array(self.accounts.committed_runs()), 0.0
        for group, count in self._taken().items():
            taken[tuple(names[position] for position in group)] += count
            unused[[active[position] for position in group]] -= count
            cost_taken += count * float(analysis.costs[list(group)].sum())
        if budget is not None:
            budget = max(budget - float(unused @ np.nan_to_num(self.accounts.costs())), cost_taken, 1e-300)
        largest = settings.max_group_size
        if (
            largest is None
            and pilot_size is not None
            and METHODS[settings.method].free_groups
            and not settings.groups
        ):
            largest = supported_group_size(len(names), pilot_size)
        return Request(
            method=settings.method,
            budget=budget,
            objective=settings.objective,
            output_weights={
                name: weight for name, weight in settings.output_weights.items() if name in self.targets
            },
            max_group_size=largest,
            groups=settings.groups and [group for group in settings.groups if set(group) <= set(names)],
            uncoupled=[pair for pair in settings.uncoupled if set(pair) <= set(names)],
            max_samples={
                name: max(campaign.caps[model] - int(unused[model]), 0)
                for model, name in zip(active, names, strict=True)
                if model in campaign.caps
            },
            min_samples={
                name: max(campaign.floors[model] - int(unused[model]), 0)
                for model, name in zip(active, names, strict=True)
                if model in campaign.floors
            },
            taken=taken,
            note_repeats=False,
            chain=settings.chain and [name for name in settings.chain if name in names],
        )

    def _taken(self) -> Counter[tuple[int, ...]]:
        """The samples that are seen or promised, by group."""
        analysis, active = self.analysis, self.estimator.active
        taken: Counter[tuple[int, ...]] = Counter()
        for group, count in zip(analysis.groups, analysis.counts.astype(int).tolist(), strict=True):
            taken[group] += count
        for stream, count in self.accounts.unseen().items():
            taken[tuple(at for at, model in enumerate(active) if model in group_of(stream))] += count
        return taken

    def _ensemble(self) -> Ensemble:
        """Of the targets alone."""
        analysis = self.analysis
        values: Sequence[float | Floats] = self.findings.known_values
        if self.settings.tolerance and self.settings.tolerance.needs_means and analysis.has_estimate:
            values = analysis.values()
        elif analysis.has_samples:
            values = analysis.rough_values()
        whole = analysis.ensemble(self.campaign.problem.model_names, values, guided=True)
        rows = [whole.outputs.index(name) for name in self.targets]
        assert whole.means is not None
        parts = whole.costs, whole.covariance[rows], whole.means[rows]
        return Ensemble(whole.models, tuple(self.targets), *parts)

    def _limits(self, ensemble: Ensemble) -> Floats:
        if self.settings.tolerance is not None:
            # A table of tolerances may also name tails, which the ensemble lacks.
            own = Tolerance({name: self.settings.tolerance.on(name) for name in ensemble.outputs})
            return own.absolute(ensemble)
        # Mean squared error = bias² + variance, of which the variance gets at least half (Giles 2008, §3).
        assert self.findings.levels is not None and (mse := self.settings.mse) is not None
        bias = self.findings.levels["bias"]
        return np.array([math.sqrt(max(mse - bias[name] ** 2, mse / 2)) for name in ensemble.outputs])

    def _share(self, stage: int) -> float:
        """Of what is left."""
        left = self.rounds - stage
        if self._drifting and left > 1:
            return MEASURED_SHARE * (GROWTH - 1) / (GROWTH ** (left - 1) - 1)
        return (GROWTH - 1) / (GROWTH ** max(left, 1) - 1)

    def _plain(self, stage: int, left: float, last: bool) -> Round:
        model, accounts = self.estimator.active[0], self.accounts
        cost, done, stream = (
            float(accounts.costs()[model]),
            accounts.committed_runs()[model],
            self.campaign.stream((model,)),
        )
        affordable = math.floor(left / cost * self._share(stage) * (1 + 1e-13))
        count = int(max(min(affordable, self.campaign.caps.get(model, math.inf) - done), 0))
        if not count and not done and not self.analysis.has_estimate:
            raise InputError(f"One high-fidelity sample costs {cost:.6g}. Raise the budget to at least that.")
        self.further = (
            {stream: accounts.promised(stream) + count + count // 2} if not self.campaign.caps else {}
        )
        return Round(stage, {stream: accounts.promised(stream) + count}, last)

    def _part_of(self, allocation: Allocation, stage: int, share: float, last: bool) -> Round | None:
        """The reference model's floor is met at once, so that what it shows can still change the plan."""
        taken, targets, self.further = self._taken(), {}, {}
        have = sum(count for group, count in taken.items() if 0 in group)
        planned = allocation.evaluations[allocation.ensemble.models[0]]
        early = max(share, min((self._floor - have) / max(planned - have, 1), 1))
        for group, count in zip(allocation.groups, allocation.counts.tolist(), strict=True):
            if (more := count - taken[group]) > 0:
                stream = self.campaign.stream([self.estimator.active[position] for position in group])
                least, before = early * (0 in group), self.accounts.promised(stream)
                targets[stream] = before + math.ceil(max(least, share) * more)
                if stage < self.rounds:
                    self.further[stream] = before + math.ceil(
                        max(least, min(share + min(share, FURTHER), 1)) * more
                    )
        return Round(stage, targets, last) if targets else None


def cautious_errors(analysis: Analysis, names: Sequence[str]) -> Floats:
    """A standard error with few degrees of freedom is uncertain, so it counts `1 + 1 / dof` times."""
    estimates = analysis.estimates()
    return np.array([estimates[name].stderr * (1 + 1 / estimates[name].dof) for name in names])


def recalibrated(analysis: Analysis, ensemble: Ensemble, limits: Floats) -> tuple[Ensemble, Floats]:
    """Covariances and tolerances whose plan should bring the measured errors within the limits.

    Error that the covariances do not predict is mostly that of weights fitted to few high-fidelity samples,
    which no cheap sample can cure. Those groups' part of it is added to the high-fidelity model's variance.
    """
    estimates, measured = analysis.estimates(), cautious_errors(analysis, ensemble.outputs)
    holding = np.array([0 in group for group in analysis.groups])
    shares = np.array([estimates[name].shares[holding].sum() for name in ensemble.outputs])
    unexplained = np.nan_to_num(np.maximum(measured**2 - analysis.predicted_stderr(ensemble) ** 2, 0))
    covariance = ensemble.covariance.copy()
    covariance[:, 0, 0] += unexplained * shares * analysis.counts[holding].sum()
    ensemble = replace(ensemble, covariance=covariance)
    predicted = analysis.predicted_stderr(ensemble)
    step = np.fmax(limits / np.where(measured > 0, measured, np.nan) / OVERSHOOT, LARGEST_STEP)
    aims = np.where(measured <= limits, np.maximum(limits, predicted), predicted * step)
    return ensemble, np.where(aims > 0, aims, 1)
