"""Taking the pilot. Samples that an earlier goal left behind count towards it."""

import math
from collections import Counter
from collections.abc import Sequence

from hpcmf.arrays import Group
from hpcmf.campaign import pilot
from hpcmf.campaign.brief import Brief
from hpcmf.campaign.sampler import Sampler
from hpcmf.errors import HpcmfError, InputError, ModelError
from hpcmf.models.addresses import Purpose, purpose_of, stream_of
from hpcmf.statistics.error_bars import restricted
from hpcmf.statistics.moments import HEAD, GroupSamples

# Every model is timed on this many samples, since a first call may compile.
TIMED_SAMPLES = 3
# A vectorised model is timed for this long, in steps that each cost at most this share of the budget.
TIMED_SECONDS, TIMING_SHARE = 0.005, 0.01
# A pilot grows until it has seen a target's event this often, within this share of the budget.
FEWEST_EVENTS, LARGEST_SHARE = 5, 0.25


class Piloting:
    def __init__(self, brief: Brief, sampler: Sampler) -> None:
        self.brief, self.sampler, self.ledger = brief, sampler, sampler.ledger
        self.purpose = Purpose.PILOT if brief.settings.unbiased else Purpose.SAMPLING

    def time_models(self, models: Sequence[int]) -> None:
        if any(self.brief.problem.models[model].cost is None for model in models):
            targets = self._targets(self._wanted(models, TIMED_SAMPLES))
            if not self.sampler.probe(targets) and not all(self.ledger.tally(each).ready for each in targets):
                raise self._ran_out("timing the models")

    def time_batches(self, models: Sequence[int]) -> None:
        """On a few samples a cheap vectorised model's time is all overhead, so it gets larger batches."""
        brief, sampler, timings = self.brief, self.sampler, self.sampler.session.timings
        for index in models if brief.settings.groups is None else ():
            model, stream = brief.problem.models[index], stream_of((index,), self.purpose)
            if not index or model.cost is not None or not model.vectorized or index in brief.caps:
                continue
            while timings.seconds()[index] < TIMED_SECONDS:
                targets = {stream: self.ledger.reach(stream) + 8 * max(timings.count(index), 1)}
                dear = sampler.cost_of(targets) > TIMING_SHARE * (brief.budget or math.inf)
                if dear or not sampler.sample(targets):
                    break

    def automatic_size(self, models: Sequence[int]) -> int:
        """It is chosen once for each goal."""
        record, budget, costs = self.sampler.session.store.record, self.brief.budget, self.sampler.costs
        if "pilot_size" not in record:
            size = pilot.automatic_size(len(models), None)
            if budget is not None:
                self.time_models(models)
                each, have = float(costs.each()[list(models)].sum()), self._shared(tuple(models))
                size = pilot.automatic_size(len(models), max(budget - self.sampler.training_cost(), 0) / each)
                size = max(
                    min(size, have + int((budget - costs.spent()) / each / 2)), min(have, pilot.LARGEST)
                )
            record["pilot_size"] = size
        return int(record["pilot_size"])

    def take(self, models: Sequence[int], size: int) -> GroupSamples:
        """Run the pilot, and return its largest group's samples."""
        brief, sampler, wanted = self.brief, self.sampler, self._wanted(models, size)
        first = sum(count for group, count in wanted.items() if min(models) in group)
        if min(models) in brief.caps and first < min(size, pilot.SMALLEST if len(models) > 1 else 2):
            raise InputError(
                f"The cap on {brief.problem.model_names[min(models)]!r} leaves the pilot {first} of its "
                "samples, too few to show a correlation. Raise the cap, give known `statistics`, or "
                "`extrapolate` from coarser models."
            )
        targets = self._targets(wanted)
        if brief.budget is not None and (more := sampler.cost_of(targets)) > 0:
            needed = (
                sampler.costs.spent() + more + brief.settings.unbiased * (brief.problem.models[0].cost or 0)
            )
            if needed > brief.budget * (1 + 1e-12):
                raise InputError(
                    f"A pilot of {size} samples needs a budget of at least {needed:.6g}, and the budget is "
                    f"{brief.budget:.6g}. Raise it, or lower the pilot's `samples`, or leave them out."
                )
        if not sampler.sample(targets):
            raise self._ran_out("the pilot")
        return self._samples(max(wanted, key=len), size)

    def must_see_more(self, sampled: GroupSamples, size: int) -> bool:
        """While a target's event is hardly seen, its models look unrelated and no plan couples them."""
        brief, features = self.brief, self.sampler.features
        if sampled.head.shape[-1] < size or 2 * size > HEAD:
            return False
        cost = 2 * size * float(self.sampler.costs.each()[list(sampled.group)].sum())
        for quantity in brief.quantities:
            if quantity.name in brief.targets and quantity.feature.kind == "above":
                limit = brief.settings.tolerance and brief.settings.tolerance.on(quantity.name)
                enough = limit and not limit.unit and size * limit.size >= 1
                events = sampled.head[features.index(quantity.feature), 0].sum()
                if not enough and min(events, size - events) < FEWEST_EVENTS:
                    return cost <= LARGEST_SHARE * (brief.budget or math.inf)
        return False

    def _samples(self, group: Group, size: int) -> GroupSamples:
        """No more than the pilot's own samples, so that a restart draws the same conclusions from them."""
        found = [each for each in self.ledger.samples(self.purpose) if set(group) <= set(each.group)]
        found.sort(key=lambda each: (min(each.moments.samples, size), -len(each.group)))
        if not found and not self.sampler.session.failed:
            raise InputError(
                "Earlier samples have used up a cap, so no pilot can be taken. Raise `max_samples`."
            )
        if not found or (found[-1].moments.samples < 2 and self.sampler.session.failed):
            raise nothing_to_estimate_from(self.brief, self.sampler)
        sampled = restricted(found[-1], group)
        return sampled._replace(head=sampled.head[..., :size])

    def _wanted(self, models: Sequence[int], size: int) -> dict[Group, int]:
        # A pilot that is not reused leaves half of each cap for the samples that are.
        share, training = 1 + self.brief.settings.unbiased, self.sampler.training_runs
        caps = {
            model: max(cap - training.get(model, 0), 0) // share for model, cap in self.brief.caps.items()
        }
        return pilot.pilot_groups(models, self.brief.uncoupled, size, caps)

    def _targets(self, wanted: dict[Group, int]) -> dict[int, int]:
        used: Counter[int] = Counter(self.sampler.training_runs)
        for stream, tally in self.ledger.tallies.items():
            used.update(dict.fromkeys(tally.group, self.ledger.reach(stream)))
        targets, added = {}, dict.fromkeys(wanted, 0)
        for group in sorted(wanted, key=len, reverse=True):
            lacking = sum(n - added[other] for other, n in wanted.items() if set(group) <= set(other))
            room = [cap - used[model] for model, cap in self.brief.caps.items() if model in group]
            added[group] = max(min([lacking - self._shared(group), *room]), 0)
            used.update(dict.fromkeys(group, added[group]))
            reach = self.ledger.reach(stream := stream_of(group, self.purpose))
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

    def _ran_out(self, during: str) -> InputError:
        budget = f"{self.brief.budget:.6g} {self.sampler.costs.unit}".strip()
        return InputError(
            f"The budget of {budget} ran out during {during}. Raise it and run again; the samples are kept."
        )


def nothing_to_estimate_from(brief: Brief, sampler: Sampler) -> HpcmfError:
    if not sampler.session.failures:
        return InputError("The budget or a cap leaves no room for a sample of the first model. Raise it.")
    failure = sampler.session.failures[0]
    return ModelError(
        "Too few samples succeeded to estimate anything. The first failure was of model "
        f"{brief.problem.model_names[failure.model]!r} on sample {failure.address}:\n{failure.traceback}"
    )
