"""The pilot: the first samples, which show how the models are related and what they cost.

Known statistics can stand in for it. Samples that an earlier goal left behind count towards it.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import combinations

from hpcmf.allocation.methods import METHODS
from hpcmf.arrays import Group
from hpcmf.campaign import priors
from hpcmf.campaign.accounts import Accounts, Steps
from hpcmf.campaign.analysis import Estimator
from hpcmf.campaign.multilevel import FEWEST_LEVELS, Levels, hierarchy_of
from hpcmf.campaign.state import CampaignState, Findings
from hpcmf.config.statistics import known_ensemble
from hpcmf.errors import InputError
from hpcmf.models.addresses import Purpose, purpose_of
from hpcmf.statistics.covariance import Prior
from hpcmf.statistics.moments import HEAD, GroupSamples, moments_of, restricted

# Fewer samples show no correlation that could be trusted, and more tell little that the rounds will not.
SMALLEST, LARGEST = 4, 100
# The smallest pilot must leave a tenth of the budget, or the cheap models would have nothing to work with.
TINY_SHARE = 0.9
# Every model is timed on this many samples, since a first call may compile.
TIMED_SAMPLES = 3
# A vectorised model is timed for this long, in steps that each cost at most this share of the budget.
TIMED_SECONDS, TIMING_SHARE = 0.005, 0.01
# A pilot grows until it has seen a target's event this often, within this share of the budget.
FEWEST_EVENTS, LARGEST_SHARE = 5, 0.25


class Pilot:
    def __init__(self, accounts: Accounts, state: CampaignState) -> None:
        self.accounts, self.state = accounts, state
        self.campaign, self.ledger = accounts.campaign, accounts.ledger
        self.purpose = Purpose.PILOT if self.campaign.settings.unbiased else Purpose.SAMPLING

    def steps(self) -> Steps[tuple[Estimator, Findings]]:
        campaign, state = self.campaign, self.state
        problem, settings, active = campaign.problem, campaign.settings, campaign.usable
        if settings.mse is not None:
            return (yield from self._multilevel())
        if settings.pilot.statistics is not None:
            known = known_ensemble(settings.pilot.statistics, problem.model_names)
            prior, values, notes = priors.known_prior(known, problem, active, self.accounts.features)
            yield from self.time_models(active)
            yield from self._time_batches(active)
            return self._estimator(active, prior), Findings(None, notes, values)
        if len(active) == 1 and campaign.budget is not None and problem.inputs.factors is None:
            yield from self.time_models(active)
            return self._estimator(active), Findings()
        if campaign.caps.get(0) == 0 and not settings.unbiased:
            return self._from_existing_runs()
        piloted = [model for model in active if model not in campaign.extrapolated]
        if settings.pilot.samples is None and state.pilot_size is None:
            state.pilot_size = yield from self._automatic_size(piloted)
        size = settings.pilot.samples or state.pilot_size or 0
        if size < SMALLEST and settings.pilot.samples is None:
            note = (
                "The budget is too small for a pilot, so this is plain Monte Carlo. Known statistics would "
                "let the other models help."
            )
            return self._estimator((0,)), Findings(notes=[note] * (len(active) > 1))
        sampled = yield from self._take(piloted, size)
        while self._must_see_more(sampled, size):
            sampled = yield from self._take(piloted, size := 2 * size)
        yield from self._time_batches(piloted)
        note = f"A pilot of {size} is too small to show what the other models are worth. Raise it."
        notes = [note] if size < SMALLEST and len(active) > 1 else []
        if not campaign.extrapolated:
            return self._estimator(active), Findings(size, notes)
        finest = min(sampled.group, key=lambda model: problem.models[model].fidelity or math.inf)
        values = sampled.head[:, sampled.group.index(finest)].mean(axis=1).tolist()
        prior = priors.extrapolated_prior(sampled, problem, active)
        return self._estimator(active, prior), Findings(size, notes, values)

    def _from_existing_runs(self) -> tuple[Estimator, Findings]:
        """They are all the pilot there can be, if the first model may not run."""
        usable = self.campaign.usable
        shared = {model: self._shared((0, model)) for model in usable}
        active = [model for model in usable if not model or shared[model] >= SMALLEST]
        notes = [
            f"Model {self.campaign.problem.model_names[model]!r} is not used, as it shares only "
            f"{shared[model]} existing runs. More runs, a larger budget or fewer limits would let it help."
            for model in usable
            if model not in active
        ]
        return self._estimator(active), Findings(min(shared[model] for model in active), notes)

    def _multilevel(self) -> Steps[tuple[Estimator, Findings]]:
        """It starts on the coarsest levels, and takes in finer ones only while the bias is too large."""
        settings, hierarchy = self.campaign.settings, hierarchy_of(self.campaign)
        asked_for = [model for model in hierarchy if self.campaign.floors.get(model)]
        count = max([FEWEST_LEVELS, *(len(hierarchy) - hierarchy.index(model) for model in asked_for)])
        size = settings.pilot.samples or automatic_size(len(hierarchy), None)
        alone = METHODS[settings.method].one_model
        # The rounds of these two modes cannot move the level, so here the pilot must settle all doubt.
        final = alone or settings.unbiased
        while True:
            levels = Levels(self.accounts, [(yield from self._take(hierarchy[-count:], size))], count)
            in_doubt = final and not (levels.enough or levels.plainly_not_enough)
            if in_doubt and 2 * size <= HEAD and settings.pilot.samples is None:
                size *= 2
            elif (in_doubt or levels.plainly_not_enough) and levels.finer is not None:
                count += 1
            else:
                break
        finest = min([levels.coarsest_safe(), *asked_for], key=hierarchy.index)
        coarser = [] if alone else hierarchy[hierarchy.index(finest) + 1 :]
        summary, notes = levels.summary(finest)
        revisit = not final and finest == hierarchy[-count]
        return self._estimator([finest, *sorted(coarser)]), Findings(size, notes, (), summary, revisit)

    def _estimator(self, active: Sequence[int], prior: Prior | None = None) -> Estimator:
        method, unbiased = self.campaign.settings.method, self.campaign.settings.unbiased
        sequential = self.campaign.budget is None and not unbiased
        return Estimator(tuple(active), method, (), unbiased, prior, sequential)

    def time_models(self, models: Sequence[int]) -> Steps[None]:
        if any(self.campaign.problem.models[model].cost is None for model in models):
            targets = self._targets(self._wanted(models, TIMED_SAMPLES))
            yield self.ledger.missing(targets)
            if self.ledger.missing(targets) and not all(self.ledger.tally(each).ready for each in targets):
                raise self.accounts.ran_out("during timing the models")

    def _time_batches(self, models: Sequence[int]) -> Steps[None]:
        """On a few samples a cheap vectorised model's time is all overhead, so it gets larger batches."""
        campaign, accounts, timings = self.campaign, self.accounts, self.accounts.timings
        for index in models if campaign.settings.groups is None else ():
            model, stream = campaign.problem.models[index], campaign.stream((index,), self.purpose)
            if not index or model.cost is not None or not model.vectorized or index in campaign.caps:
                continue
            while timings.seconds()[index] < TIMED_SECONDS:
                targets = {stream: self.ledger.reach(stream) + 8 * max(timings.count(index), 1)}
                dear = accounts.cost_of(targets) > TIMING_SHARE * (campaign.budget or math.inf)
                if dear or not (yield from accounts.sample(targets)):
                    break

    def _automatic_size(self, models: Sequence[int]) -> Steps[int]:
        if (budget := self.campaign.budget) is None:
            return automatic_size(len(models), None)
        yield from self.time_models(models)
        accounts = self.accounts
        each, have = float(accounts.costs()[list(models)].sum()), self._shared(tuple(models))
        size = automatic_size(len(models), max(budget - accounts.training_cost(), 0) / each)
        left = (budget - max(accounts.spent(), accounts.training_cost())) / each
        size = max(min(size, have + int(left / 2)), min(have, LARGEST))
        # The smallest pilot may take most of a budget, as its samples count and the rest can go far.
        reused = not self.campaign.settings.unbiased
        return max(size, SMALLEST) if reused and TINY_SHARE * (have + left) >= SMALLEST else size

    def _take(self, models: Sequence[int], size: int) -> Steps[GroupSamples]:
        """Run the pilot, and return its largest group's samples."""
        campaign, accounts, wanted = self.campaign, self.accounts, self._wanted(models, size)
        first = sum(count for group, count in wanted.items() if min(models) in group)
        if min(models) in campaign.caps and first < min(size, SMALLEST if len(models) > 1 else 2):
            raise InputError(
                f"The cap on {campaign.problem.model_names[min(models)]!r} leaves the pilot {first} of its "
                "samples, too few to show a correlation. Raise the cap, give known `statistics`, or "
                "`extrapolate` from coarser models."
            )
        targets = self._targets(wanted)
        if campaign.budget is not None and (more := accounts.cost_of(targets)) > 0:
            needed = (
                accounts.spent()
                + more
                + campaign.settings.unbiased * accounts.runs.size * (campaign.problem.models[0].cost or 0)
            )
            if needed > campaign.budget * (1 + 1e-12):
                raise InputError(
                    f"A pilot of {size} samples needs a budget of at least {needed:.6g}, and the budget is "
                    f"{campaign.budget:.6g}. Raise it, or lower the pilot's `samples`, or leave them out."
                )
        if not (yield from accounts.sample(targets)):
            raise accounts.ran_out("during the pilot")
        return self._samples(max(wanted, key=len), size)

    def _must_see_more(self, sampled: GroupSamples, size: int) -> bool:
        """While a target's event is hardly seen, its models look unrelated and no plan couples them."""
        campaign, features = self.campaign, self.accounts.features
        if sampled.head.shape[-1] < size or 2 * size > HEAD:
            return False
        cost = 2 * size * float(self.accounts.costs()[list(sampled.group)].sum())
        streamed = set(campaign.targets) & set(self.state.tails.streamed)
        for quantity in campaign.quantities:
            if quantity.name in streamed and quantity.feature.kind == "above":
                limit = campaign.settings.tolerance and campaign.settings.tolerance.on(quantity.name)
                enough = limit and not limit.unit and size * limit.size >= 1
                events = sampled.head[features.index(quantity.feature), 0].sum()
                if not enough and min(events, size - events) < FEWEST_EVENTS:
                    return cost <= LARGEST_SHARE * (campaign.budget or math.inf)
        return False

    def _samples(self, group: Group, size: int) -> GroupSamples:
        """No more than the pilot's own samples, so that a restart draws the same conclusions from them."""
        found = [each for each in self.ledger.samples(self.purpose) if set(group) <= set(each.group)]
        found.sort(key=lambda each: (min(each.moments.samples, size), -len(each.group)))
        if not found and not self.accounts.failed[0]:
            raise InputError(
                "Earlier samples have used up a cap, so no pilot can be taken. Raise `max_samples`."
            )
        if not found or (found[-1].moments.samples < 2 and self.accounts.failed[0]):
            raise self.accounts.nothing_to_estimate_from()
        sampled = restricted(found[-1], group)
        head = sampled.head[..., :size]
        return GroupSamples(group, moments_of(head, self.accounts.features), head)

    def _wanted(self, models: Sequence[int], size: int) -> dict[Group, int]:
        # A pilot that is not reused leaves half of each cap for the samples that are.
        share, training = 1 + self.campaign.settings.unbiased, self.accounts.training_samples()
        caps = {
            model: max(cap - training.get(model, 0), 0) // share + int(self.ledger.free[model]) * (share == 1)
            for model, cap in self.campaign.caps.items()
        }
        return pilot_groups(models, self.campaign.uncoupled, size, caps)

    def _targets(self, wanted: dict[Group, int]) -> dict[int, int]:
        used: Counter[int] = Counter(self.accounts.training_samples())
        used.subtract(dict(enumerate(self.ledger.free.tolist())))
        for stream, tally in self.ledger.tallies.items():
            used.update(dict.fromkeys(tally.group, self.ledger.reach(stream)))
        targets, added = {}, dict.fromkeys(wanted, 0)
        for group in sorted(wanted, key=len, reverse=True):
            lacking = sum(n - added[other] for other, n in wanted.items() if set(group) <= set(other))
            room = [cap - used[model] for model, cap in self.campaign.caps.items() if model in group]
            added[group] = max(min([lacking - self._shared(group), *room]), 0)
            used.update(dict.fromkeys(group, added[group]))
            reach = self.ledger.reach(stream := self.campaign.stream(group, self.purpose))
            if count := reach + added[group] if added[group] else min(reach, wanted[group]):
                targets[stream] = count
        return targets

    def _shared(self, group: Group) -> int:
        """How many samples have been begun that hold all these models."""
        return sum(
            self.ledger.reach(stream)
            for stream, tally in self.ledger.tallies.items()
            if purpose_of(stream) == self.purpose and set(group) <= set(tally.group)
        )


def automatic_size(models: int, affordable: float | None) -> int:
    """`affordable` is how many pilot samples the whole budget would buy.

    The pilot's cost is a loss in proportion to its size, and its noise a loss in inverse proportion, so
    the best size grows as the square root of the budget.
    """
    if affordable is None:
        return max(20, 2 * models + 6)
    return int(min(math.sqrt(affordable * (models + 4) / 3), affordable / 2, LARGEST))


def supported_group_size(models: int, samples: int) -> int:
    """The most models in one group whose weights a pilot of this size can be expected to fit."""
    size = min(models, max(2, (samples + 2) // 3))
    # Larger groups gain little, and there are so many that planning would slow down.
    while size > 2 and sum(math.comb(models, k) for k in range(1, size + 1)) > 800:
        size -= 1
    return size


def pilot_groups(
    models: Sequence[int], uncoupled: Sequence[set[int]], samples: int, caps: Mapping[int, int]
) -> dict[Group, int]:
    """Every pair that may share a sample does so. A model drops out of its groups when it reaches its cap."""
    cliques = _covering_cliques(models, uncoupled)
    groups: Counter[Group] = Counter()
    for clique in cliques:
        shares = {
            m: min(samples, caps[m] // sum(m in each for each in cliques)) if m in caps else samples
            for m in clique
        }
        done = 0
        for count in sorted(set(shares.values()) - {0}):
            groups[tuple(sorted(model for model in clique if shares[model] >= count))] += count - done
            done = count
    return dict(groups)


def _covering_cliques(models: Sequence[int], uncoupled: Sequence[set[int]]) -> list[list[int]]:
    cliques: list[list[int]] = []
    for seed in [*combinations(models, 2), *((model,) for model in models)]:
        if set(seed) in uncoupled or any(set(seed) <= set(clique) for clique in cliques):
            continue
        clique = list(seed)
        for model in models:
            if model not in clique and not any({model, member} in uncoupled for member in clique):
                clique.append(model)
        cliques.append(clique)
    return cliques
