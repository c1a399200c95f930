"""What the next round samples, with scrambled points.

Rates show only as groups grow. So each round plans all that is left at the rates measured so far, and an
early round stops each group at a power of two well short of its plan.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpcmf.allocation.ensemble import Ensemble, repaired
from hpcmf.allocation.methods import METHODS
from hpcmf.allocation.request import Limit, Request, Tolerance
from hpcmf.allocation.result import Allocation
from hpcmf.allocation.solve import estimator_weights, solve
from hpcmf.allocation.specification import Specification, specify
from hpcmf.arrays import Floats, Group, Ints
from hpcmf.campaign.accounts import Accounts
from hpcmf.campaign.analysis import Estimator
from hpcmf.campaign.head_start import floor_of
from hpcmf.campaign.rounds import MEASURED_SHARE, ROUNDS, UNBIASED_BUDGET, Planner
from hpcmf.campaign.scrambled_plans import Search, Sizes, Term
from hpcmf.campaign.state import Findings, Round
from hpcmf.errors import InputError
from hpcmf.limits import MAX_SAMPLES
from hpcmf.models.addresses import SCRAMBLED, Purpose, group_of, purpose_of
from hpcmf.statistics.replicates import FEWEST_SCRAMBLED

# Each round goes this many times as far as the one before, so a rate is trusted for about two doublings.
GROWTH = 3.5
# Towards a tolerance, a round costs at most this many times all before it, and aims this far past it.
CAUTION, OVERSHOOT = 16.0, 1.05
# With measured costs the plan is for this much of the budget, as a group that is cut short loses its balance.
MEASURED_BUDGET = 0.94
# Of the budget. Less than this, however well placed, hardly changes the error.
WORTH_A_ROUND = 0.1


class ScrambledPlanner(Planner):
    def __init__(
        self, accounts: Accounts, estimator: Estimator, findings: Findings, targets: Sequence[str]
    ) -> None:
        super().__init__(accounts, estimator, findings, targets)
        once = self.settings.unbiased or METHODS[self.settings.method].one_round
        if not (once or self._drifting or self.settings.rounds) and len(estimator.active) > 1:
            self.rounds = ROUNDS  # known covariances say nothing of rates
        self._wanted: dict[int, int] = {}  # the latest plan, as totals per stream

    def _towards_budget(self, stage: int) -> Round | None:
        if len(self.estimator.active) == 1:
            return super()._towards_budget(stage)
        budget, spent, last = self.campaign.budget or 0, self.accounts.committed(), stage + 1 >= self.rounds
        if self._drifting:
            budget = spent + MEASURED_SHARE * (budget - spent) if last else MEASURED_BUDGET * budget
        elif self.accounts.measured:
            budget = spent + UNBIASED_BUDGET * (budget - spent)
        self._solve(self._ensemble(), budget, None)
        if look := self._closer_look(stage):
            return look
        if last and (step := self._before_the_last(stage, budget)):
            return step
        share = GROWTH ** min(stage + 1 + self._drifting - self.rounds, 0)
        self.further = self._short_of_plan(2 * share) if 2 * share < 1 else {}
        return Round(stage, self._wanted if last else self._short_of_plan(share), last)

    def _before_the_last(self, stage: int, budget: float) -> Round | None:
        """Sizes between powers of two pay only at slow rates, so the rates are first measured up to those."""
        if stage + 1 != self.rounds or self.rounds == 1 or self.settings.rounds or self._drifting:
            return None
        powers = {stream: _power_below(count) for stream, count in self._wanted.items() if stream & SCRAMBLED}
        targets = {
            stream: count for stream, count in powers.items() if count > self.accounts.promised(stream)
        }
        rest = self.accounts.cost_of(self._wanted) - self.accounts.cost_of(targets)
        self.further = {}
        return Round(stage, targets, False) if targets and rest > WORTH_A_ROUND * budget else None

    def _plain(self, stage: int, left: float, last: bool) -> Round:
        """With no rate to go by, only a power of two or one and a half of it is sure to do no harm."""
        ((stream, count),) = super()._plain(stage, left, last).targets.items()
        have, self.further = self.accounts.promised(stream), {}
        power = _power_below(count)
        size = count if count < FEWEST_SCRAMBLED else max(power + power // 2 * (2 * count >= 3 * power), have)
        rest = {stream ^ SCRAMBLED: self.accounts.promised(stream ^ SCRAMBLED) + count - size}
        return Round(stage, {stream: size} | (rest if last and size < count else {}), last)

    def _towards_tolerance(self, stage: int, in_doubt: bool = False) -> Round | None:
        ensemble, spent, self.further = self._ensemble(), self.accounts.committed(), {}
        limits = self._limits(ensemble)
        if self.settings.unbiased:
            self._solve(ensemble, None, limits / (1 + 1 / math.sqrt(self.findings.pilot_size or math.inf)))
            return Round(stage, self._wanted, True)
        if stage == 0 and spent < (least := self._least_cost()):
            self._solve(ensemble, least, None)
            return Round(stage, self._wanted, False)
        errors = self._errors(ensemble)
        met = self.analysis.has_estimate and not (errors > limits).any() and not self._owes_runs()
        if met and stage:
            return None
        try:
            allocation = self._solve(ensemble, None, limits / (1 if met else OVERSHOOT))
        except InputError:
            if met:
                return None
            # Rates tend to rise, so a tolerance is out of reach only once a cap is.
            runs, caps = self.accounts.committed_runs(), self.campaign.caps
            if any(runs[model] < caps.get(model, 0) for model in self.estimator.active):
                self._solve(ensemble, GROWTH * spent + float(ensemble.costs.sum()), None)
                if self._wanted and spent < GROWTH**2 * self._cost_of_caps():
                    return Round(stage, self._wanted, False)
            raise
        if look := self._closer_look(stage, in_doubt):
            return look
        far = allocation.cost > (1 + GROWTH) * spent
        share = min(1 / GROWTH, CAUTION * spent / allocation.cost if spent else 1)
        self._floor = int(self._floor * share)  # it is a part of a cost that is still in doubt
        targets = (far and self._short_of_plan(share)) or self._wanted
        return Round(stage, targets, False) if targets else None

    def _errors(self, ensemble: Ensemble) -> Floats:
        """Of the targets. NaN where there is none yet."""
        estimates = self.analysis.estimates() if self.analysis.has_estimate else {}
        return np.array([estimates[name].stderr if estimates else np.nan for name in ensemble.outputs])

    def _owes_runs(self) -> bool:
        runs = self.accounts.committed_runs() + self.accounts.ledger.free
        return any(runs[model] < self.campaign.floors.get(model, 0) for model in self.estimator.active)

    def _cost_of_caps(self) -> float:
        """What it would cost to run all the models until each cap is reached."""
        return max(self.campaign.caps.values()) * float(self.analysis.costs.sum())

    def _short_of_plan(self, share: float) -> dict[int, int]:
        """Scrambled streams at powers of two. The reference model's floor is met at once."""
        reference, targets = self.estimator.active[0], {}
        owed = self._floor - sum(count for group, count in self._taken().items() if 0 in group)
        for stream, planned in self._wanted.items():
            have = self.accounts.promised(stream)
            count = planned if share >= 1 else max(_power_below(share * planned), FEWEST_SCRAMBLED)
            if reference in group_of(stream) and owed > 0:
                count = max(count, _power_below(2 * (have + owed) - 1))
                owed -= min(count, planned) - have
            if stream & SCRAMBLED and min(count, planned) > have:
                targets[stream] = min(count, planned)
        return targets

    def _watchful(self, ensemble: Ensemble, request: Request) -> Allocation:
        """The best plan at the measured rates, starting from the best for independent samples."""
        proposal = self._proposal(ensemble, request)
        covariance = repaired(ensemble, False)[0]
        spec = self._owing(_specified(ensemble, covariance, request))
        found = self._search(ensemble, spec, proposal) if spec.outputs else None
        if found and request.budget is None and self._watches(ensemble):
            runs = (spec.objective.spent + found.value) / ensemble.costs[0]
            self._floor = int(min(floor_of(runs), request.max_samples.get(ensemble.models[0], runs)))
            if self._floor > found.counts @ [0 in term.group for term in found.terms]:
                found = self._search(ensemble, self._owing(spec), proposal) or found
        if found is None:
            return self._as_proposed(ensemble, request, proposal)
        terms, counts, worth = _with_the_rest_spent(found, spec)
        self._wanted = {}
        for term, count in zip(terms, counts, strict=True):
            if count > term.samples:
                stream = self._stream(term.group) ^ SCRAMBLED * (not term.scrambled)
                self._wanted[stream] = self.accounts.promised(stream) + count - term.samples
        return self._allocation(proposal, covariance, spec, found.chain, terms, counts, worth)

    def _proposal(self, ensemble: Ensemble, request: Request) -> Allocation:
        if request.budget is not None:
            return super()._watchful(ensemble, request)
        self._floor = request.min_samples.get(ensemble.models[0], 0)
        try:
            return solve(ensemble, request)
        except InputError:  # scrambled points may reach what independent ones cannot
            floors = sum(request.min_samples.values()) + FEWEST_SCRAMBLED
            budget = CAUTION * (
                self.accounts.committed() + self.analysis.free_cost + floors * float(ensemble.costs.sum())
            )
            return solve(ensemble, replace(request, tolerance=None, budget=budget))

    def _as_proposed(self, ensemble: Ensemble, request: Request, proposal: Allocation) -> Allocation:
        """Where restrictions or a few samples leave no choice. This says so if the goal is out of reach."""
        try:
            proposal = proposal if request.budget is not None else solve(ensemble, request)
        except InputError:  # whose least tolerance is that of independent samples
            errors = zip(ensemble.outputs, self._errors(ensemble).tolist(), strict=True)
            reached = ", ".join(f"{name}={error:.2g}" for name, error in errors if error > 0)
            raise InputError(
                "At the rates measured, the tolerance cannot be reached under the caps, the restrictions and "
                f"the limit of {MAX_SAMPLES:.0e} samples. Loosen one of them, or the tolerance."
                + f" The standard errors so far are {reached}."
                * bool(reached)
            ) from None
        taken, self._wanted = self._taken(), {}
        for group, count in zip(proposal.groups, proposal.counts.tolist(), strict=True):
            if count > taken[group]:
                stream = self._stream(group)
                self._wanted[stream] = self.accounts.promised(stream) + count - taken[group]
        return proposal

    def _owing(self, spec: Specification) -> Specification:
        """With the reference model's floor."""
        owed = spec.allowed.owed.copy()
        owed[0] = max(owed[0], self._floor - sum(n for group, n in spec.allowed.taken.items() if 0 in group))
        return replace(spec, allowed=replace(spec.allowed, owed=owed))

    def _search(self, ensemble: Ensemble, spec: Specification, proposal: Allocation) -> Sizes | None:
        analysis, method = self.analysis, METHODS[proposal.method]
        rows = self._features_of([ensemble.outputs[s] for s in spec.outputs])
        terms = self._terms(spec)

        def search(spec: Specification) -> Search:
            return Search(spec, analysis.convergence, rows, terms, proposal.method)

        if spec.tolerances is not None and analysis.has_estimate and not self.estimator.unbiased:
            # The plan must bring down the measured errors, which also hold those of the fitted weights.
            measured = (self._errors(ensemble) / spec.tolerances)[list(spec.outputs)] ** 2
            predicted = search(spec).in_hand(self.estimator.chain)
            factors = np.where((measured > 0) & (predicted > 0), measured / np.maximum(predicted, 1e-300), 1)
            spec = replace(spec, covariance=spec.covariance * factors[:, None, None])
        free = method.open_to_search and not self.settings.chain
        return search(spec).best(proposal, self.estimator.chain, free and method.name == self.settings.method)

    def _terms(self, spec: Specification) -> list[Term]:
        """The streams that enter the estimate, with the samples that they have or are promised."""
        active, terms = self.estimator.active, []
        # A limit on the size of groups that is only ours does not close the pilot's.
        allowed = replace(spec.allowed, largest=self.settings.max_group_size)
        for stream in sorted(self.accounts.ledger.tallies):
            group = tuple(at for at, model in enumerate(active) if model in group_of(stream))
            counts = not (self.estimator.unbiased and purpose_of(stream) == Purpose.PILOT)
            if group and counts and (samples := self.accounts.promised(stream)):
                is_open = stream == self._stream(group) and allowed.allow(group)
                terms.append(Term(group, samples, bool(stream & SCRAMBLED), is_open))
        return terms

    def _features_of(self, names: Sequence[str]) -> Ints:
        features = self.accounts.features
        owners = {quantity.name: features.index(quantity.feature) for quantity in features.quantities}
        return np.array([owners[name] for name in names])

    def _stream(self, group: Group) -> int:
        return self.campaign.stream([self.estimator.active[position] for position in group])

    def _allocation(
        self,
        proposal: Allocation,
        covariance: Floats,
        spec: Specification,
        chain: Group,
        terms: Sequence[Term],
        counts: Sequence[int],
        worth: Sequence[float],
    ) -> Allocation:
        """With a group's streams as one, and each output's variance at its own rates."""
        ensemble, groups = proposal.ensemble, [term.group for term in terms]
        weights = estimator_weights(proposal.method, chain, groups, worth, covariance)
        rows = self._features_of(ensemble.outputs)
        curves = self.analysis.convergence.curves(groups, weights, rows)
        single = ((weights @ np.nan_to_num(covariance)) * weights).sum(axis=-1).clip(0)
        variance = np.zeros(len(rows))
        totals: Counter[Group] = Counter()
        for k, (term, count) in enumerate(zip(terms, counts, strict=True)):
            variance += single[:, k] * (curves.guarded(k, (count,))[:, 0] if term.scrambled else 1 / count)
            totals[term.group] += count
        ordered = tuple(sorted(totals, key=lambda group: (group[0], -len(group), group)))
        sizes = np.array([totals[group] for group in ordered])
        cost = float(sizes @ [spec.costs.take(group).sum() for group in ordered])
        joined = np.array([[group == each for each in groups] for group in ordered]) @ weights
        cost = min(cost, spec.objective.budget or cost)
        return Allocation(
            proposal.method, ensemble, ordered, sizes, joined, variance, cost, None, chain, proposal.notes
        )


def _specified(ensemble: Ensemble, covariance: Floats, request: Request) -> Specification:
    """Also for a tolerance that `specify` refuses, as independent samples would pass the limit."""
    if request.tolerance is None:
        return specify(ensemble, covariance, request)
    limits = request.tolerance.absolute(ensemble)
    factor = max(2 * float((np.sqrt(ensemble.variance / MAX_SAMPLES) / limits).max()), 1)
    looser = Tolerance({n: Limit(factor * x) for n, x in zip(ensemble.outputs, limits.tolist(), strict=True)})
    spec = specify(ensemble, covariance, replace(request, tolerance=looser))
    return replace(spec, covariance=spec.covariance * factor**2, tolerances=limits)


def _with_the_rest_spent(plan: Sizes, spec: Specification) -> tuple[list[Term], list[int], list[float]]:
    """What the ladder leaves of a budget goes to the dearest groups, whose samples see the most.

    A few more points would upset the balance of a group that converges fast. It gets independent ones.
    """
    terms, counts, worth = list(plan.terms), plan.counts.tolist(), plan.worth.tolist()
    prices, room = [float(spec.costs.take(term.group).sum()) for term in terms], spec.allowed.room.copy()
    left = spec.objective.left if spec.objective.budget is not None else 0.0
    for term, count, price in zip(terms, counts, prices, strict=True):
        left -= (count - term.samples) * price
        room[list(term.group)] -= count - term.samples
    for k in sorted((k for k, term in enumerate(terms) if term.open), key=lambda k: -prices[k]):
        if (more := int(min(left / prices[k], float(room.take(terms[k].group).min())))) <= 0:
            continue
        left -= more * prices[k]
        room[list(terms[k].group)] -= more
        before, after = 1 / plan.curves.guarded(k, (counts[k], counts[k] + more)).T
        if (after >= before + more).all() or counts[k] < FEWEST_SCRAMBLED:
            counts[k], worth[k] = counts[k] + more, worth[k] + more
        else:
            terms.append(Term(terms[k].group, 0, False, False))
            counts.append(more)
            worth.append(more)
    return terms, counts, worth


def _power_below(count: float) -> int:
    """The largest power of two that is at most `count`, or 1."""
    return 1 << max(int(count), 1).bit_length() - 1
