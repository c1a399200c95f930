"""What a campaign has sampled and spent, what has failed, and which tasks would bring it to its targets."""

import math
from collections.abc import Generator, Iterable, Mapping, Sequence
from typing import TypeVar

import numpy as np

from hpcmf.arrays import Floats, Group
from hpcmf.campaign.definition import Campaign
from hpcmf.campaign.ledger import Ledger, anchor_of
from hpcmf.campaign.runs import Runs, whole_samples
from hpcmf.campaign.state import Ahead, CampaignState
from hpcmf.errors import HpcmfError, InputError, ModelError
from hpcmf.models.addresses import PICK_FREEZE, group_of
from hpcmf.statistics.moments import block_size
from hpcmf.statistics.sobol import features_of
from hpcmf.store.archive import Archive
from hpcmf.tasks import Outcome, Shared, Summary, Task

# With measured costs the rest of the budget is held back, for tasks that take longer than those before.
GUARDED_SHARE = 0.99
# Beyond this many, failures are only counted: each holds a traceback.
FAILURES_KEPT = 1000

Targets = Mapping[int, int]  # samples per stream
Found = TypeVar("Found")
# Lists of tasks, each chosen from the outcomes of those before, and at last what was found.
Steps = Generator[list[Task], None, Found]


class Accounts:
    """Declared costs stand. The others are measured, and converted by the declared models' own timings.

    Costs, timings and targets are those of samples. `runs` has the same for single runs, where they differ.

    Attributes:
        failures: those of earlier jobs and of this one.
        failed, training_runs: how many evaluations of each model.
    """

    def __init__(self, campaign: Campaign, state: CampaignState, stored: Archive) -> None:
        self.campaign, self._state, models = campaign, state, campaign.problem.models
        self.failed = np.bincount(stored.table["model"], stored.table["failed"], len(models)).astype(int)
        may_fail = campaign.settings.drops_failures or bool(self.failed.any())
        may_fail |= campaign.existing is not None and campaign.existing.has_failures()
        factors = campaign.problem.inputs.factors
        self.features = features_of(campaign.problem.layout, campaign.quantities, factors, may_fail)
        self.runs = Runs(factors, stored, len(models))
        self.ledger = Ledger(self.features, whole_samples(stored, factors))
        self.timings = self.runs.sample_timings
        self.shared = Shared()
        self.failures = list(stored.failures)
        self.retried = int(stored.table["retried"].sum())
        self.training_runs: dict[int, int] = {}
        self._declared = np.array([model.cost or np.nan for model in models], dtype=float) * self.runs.size
        self.measured = bool(np.isnan(self._declared).any())
        self.unit = "core-seconds" if np.isnan(self._declared).all() else ""
        self.ahead = state.ahead
        for stream, (seen, _) in self.ahead.items():
            self.ledger.show_up_to(stream, seen)
        for summary in stored.summaries():
            self.ledger.note_summary(summary)
            self._count(summary)

    def _count(self, summary: Summary) -> None:
        self.retried += summary.retried
        for model, seconds in summary.seconds().items():
            self.timings.add(model, summary.samples, seconds, cold=False)

    def promise(self, stream: int, seen: int, count: int) -> None:
        """So many samples of the stream will be taken. For now no decision looks beyond the first `seen`."""
        seen, before = self.ahead.get(stream, (seen, seen))
        if count > before:
            self.ahead[stream] = Ahead(seen, count)
            self.ledger.show_up_to(stream, seen)

    def promised(self, stream: int) -> int:
        """The samples that the stream has or will have."""
        return self.ahead[stream].promised if stream in self.ahead else self.ledger.reach(stream)

    def see(self, streams: Iterable[int]) -> None:
        for stream in list(streams):
            del self.ahead[stream]
            self.ledger.show_up_to(stream, None)

    def committed_runs(self) -> list[int]:
        """Per model, the evaluations made or promised. Unlike the first, that does not depend on timing."""
        runs = self.timings.evaluations()
        for task in self.ledger.missing({stream: count for stream, (_, count) in self.ahead.items()}):
            for model in task.models:
                runs[model] += task.samples
        return runs

    def committed(self) -> float:
        """What is spent or promised."""
        return math.fsum(np.nan_to_num(self.costs()) * self.committed_runs())

    def seen_cost(self) -> float:
        """Of the samples that the estimates rest on."""
        each = np.nan_to_num(self.costs())
        return self.committed() - math.fsum(
            n * each[list(group_of(s))].sum() for s, n in self.unseen().items()
        )

    def unseen(self) -> dict[int, int]:
        """The number of promised samples, by stream."""
        return {stream: count - seen for stream, (seen, count) in self.ahead.items()}

    def add(self, outcome: Outcome) -> Outcome:
        """Returns the samples that it completes."""
        self.ledger.add(whole := self.runs.samples_in(outcome))
        if outcome.summary is not None:
            self._count(outcome.summary)
        for batch in outcome.batches:
            self.timings.add_batch(batch)
            self.retried += batch.retried
            if batch.failures:
                self.failed[batch.model] += int(np.isnan(batch.values[:, 0]).sum())
                self.failures += batch.failures if len(self.failures) < FAILURES_KEPT else ()
        if outcome.failure is not None:
            self.failures.append(outcome.failure)
        return whole

    def sample(self, targets: Targets) -> Steps[bool]:
        """False if the budget ran out first, which only measured costs can cause."""
        ledger, features, state = self.ledger, self.features, self._state
        # Promised samples may have been reduced already, so they are seen all at once or not at all.
        beyond = {s: max(targets[s], n) for s, (seen, n) in self.ahead.items() if targets.get(s, 0) > seen}
        targets = {**targets, **beyond}
        self.see(beyond)
        if not features.calibrated:
            # The first samples fix the centres that every later sample is reduced with.
            sizes = {stream: block_size(features.layout, group_of(stream)) for stream in targets}
            yield ledger.missing({stream: min(n, sizes[stream]) for stream, n in targets.items()})
            counts = {stream: ledger.reach(stream) for stream in ledger.tallies} | dict(targets)
            state.anchor = state.anchor or anchor_of(counts, features, 0)
            yield ledger.missing(dict([state.anchor]))
            ledger.calibrate(0, *state.anchor)
        self.share_features()
        yield ledger.missing(targets)
        return not ledger.missing(targets)

    def share_features(self) -> bool:
        """Once they are calibrated. Returns whether they are."""
        if self.shared.features is None and self.features.calibrated:
            self.ledger.restore()
            self.shared = self.shared._replace(features=self.features)
        return self.features.calibrated

    def has_run(self, stream: int, model: int, index: int) -> bool:
        """Whether the sample that holds this run is complete."""
        size = self.runs.size if stream & PICK_FREEZE else 1
        return self.ledger.has(stream & ~PICK_FREEZE, model, index // size)

    def costs(self) -> Floats:
        """NaN for a model whose cost is still to be measured."""
        if not self.measured:
            return self._declared
        rates = np.array([self.timings.rate(model) or np.nan for model in range(len(self._declared))])
        both = ~np.isnan(rates * self._declared)
        conversion = (
            self._declared[both].sum() / rates[both].sum() if both.any() else 1.0 if self.unit else np.nan
        )
        return np.where(np.isnan(self._declared), rates * conversion, self._declared)

    def run_costs(self) -> Floats:
        return self.costs() / self.runs.size

    def spent(self) -> float:
        return math.fsum(np.nan_to_num(self.run_costs()) * self.runs.timings.evaluations())

    def cost_of(self, targets: Targets) -> float:
        """Of what is still missing. NaN if a cost is unknown."""
        each, tasks = self.run_costs(), self.runs.tasks_for(self.ledger.missing(targets))
        return sum(task.samples * float(each[list(task.models)].sum()) for task in tasks)

    def training_cost(self) -> float:
        each = np.nan_to_num(self.run_costs())
        return float(sum(each[model] * count for model, count in self.training_runs.items()))

    def training_samples(self) -> dict[int, int]:
        """What training has taken of each model's cap."""
        return {model: -(-count // self.runs.size) for model, count in self.training_runs.items()}

    def affordable(self, models: Group, running: Sequence[int]) -> float:
        """Plans rest on earlier timings, so with measured costs each task is checked against the budget."""
        if not self.measured or self.campaign.budget is None:
            return math.inf
        each = np.nan_to_num(self.run_costs())
        left = GUARDED_SHARE * self.campaign.budget - float(
            each @ np.add(self.runs.timings.evaluations(), running)
        )
        cost = float(each[list(models)].sum())
        if any(self.timings.only_cold(model) and not running[model] for model in models):
            return 1  # the time of a first call says little, and only a second can correct it
        if left < 1.1 * cost or left <= 0:
            return 0
        # Tasks shrink as the budget runs out, and so does the harm of one that is slow.
        return max(left / (3 * cost), 1) if cost else math.inf

    def ran_out(self, during: str) -> InputError:
        budget = f"{self.campaign.budget:.6g} {self.unit}".strip()
        return InputError(
            f"The budget of {budget} ran out {during}. Raise it and run again; the samples are kept."
        )

    def nothing_to_estimate_from(self) -> HpcmfError:
        if not self.failures:
            return InputError("The budget or a cap leaves no room for a sample of the first model. Raise it.")
        failure = self.failures[0]
        return ModelError(
            "Too few samples succeeded to estimate anything. The first failure was of model "
            f"{self.campaign.problem.model_names[failure.model]!r} on sample {failure.address}:\n"
            f"{failure.traceback}"
        )


def refuse_other_quantities(state: CampaignState, campaign: Campaign, stored: Archive) -> None:
    """Moments that were kept without their values serve only the quantities that they were made for."""
    if campaign.tails and not campaign.settings.keeps_all:
        raise InputError(f'{campaign.tails[0].name!r} needs the values of all samples. Set keep = "all".')
    if len(stored.rows) > len(stored.table) and campaign.names != state.quantities:
        raise InputError(
            f'With keep = "costly", this campaign kept only the moments of {", ".join(state.quantities)} for '
            "its cheapest samples. Ask `hpcmf estimate` for other quantities, or choose a new directory."
        )
