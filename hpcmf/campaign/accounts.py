"""What a campaign has sampled and spent, what has failed, and which tasks would bring it to its targets."""

import math
from collections.abc import Generator, Mapping, Sequence
from typing import TypeVar

import numpy as np

from hpcmf.arrays import Floats, Group
from hpcmf.campaign.definition import Campaign
from hpcmf.campaign.ledger import Ledger, anchor_of
from hpcmf.campaign.state import CampaignState
from hpcmf.errors import HpcmfError, InputError, ModelError
from hpcmf.models.addresses import group_of
from hpcmf.statistics.moments import block_size
from hpcmf.statistics.quantities import Features
from hpcmf.store.archive import Archive
from hpcmf.tasks import Outcome, Shared, Task, Timings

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

    Attributes:
        failures: those of earlier jobs and of this one.
        failed, training_runs: how many evaluations of each model.
    """

    def __init__(self, campaign: Campaign, state: CampaignState, stored: Archive) -> None:
        self.campaign, self._state, models = campaign, state, campaign.problem.models
        self.failed = np.bincount(stored.table["model"], stored.table["failed"], len(models)).astype(int)
        may_fail = campaign.settings.drops_failures or bool(self.failed.any())
        may_fail |= campaign.existing is not None and campaign.existing.has_failures()
        self.features = Features(campaign.problem.layout, campaign.quantities, may_fail)
        self.ledger, self.timings = Ledger(self.features, stored), Timings.stored(len(models), stored.table)
        self.shared = Shared()
        self.failures = list(stored.failures)
        self.retried = int(stored.table["retried"].sum())
        self.training_runs: dict[int, int] = {}
        self._declared = np.array([model.cost or np.nan for model in models], dtype=float)
        self.measured = bool(np.isnan(self._declared).any())
        self.unit = "core-seconds" if np.isnan(self._declared).all() else ""

    def add(self, outcome: Outcome) -> None:
        self.ledger.add(outcome)
        for batch in outcome.batches:
            self.timings.add_batch(batch)
            self.retried += batch.retried
            if batch.failures:
                self.failed[batch.model] += int(np.isnan(batch.values[:, 0]).sum())
                self.failures += batch.failures if len(self.failures) < FAILURES_KEPT else ()
        if outcome.failure is not None:
            self.failures.append(outcome.failure)

    def sample(self, targets: Targets) -> Steps[bool]:
        """False if the budget ran out first, which only measured costs can cause."""
        ledger, features, state = self.ledger, self.features, self._state
        if not features.calibrated:
            # The first samples fix the centres that every later sample is reduced with.
            sizes = {stream: block_size(features.layout, group_of(stream)) for stream in targets}
            yield ledger.missing({stream: min(n, sizes[stream]) for stream, n in targets.items()})
            counts = {stream: ledger.reach(stream) for stream in ledger.tallies} | dict(targets)
            state.anchor = state.anchor or anchor_of(counts, features, 0)
            yield ledger.missing(dict([state.anchor]))
            ledger.calibrate(0, *state.anchor)
        if self.shared.features is None:
            ledger.restore()
            self.shared = self.shared._replace(features=features)
        yield ledger.missing(targets)
        return not ledger.missing(targets)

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

    def spent(self) -> float:
        return math.fsum(np.nan_to_num(self.costs()) * self.timings.evaluations())

    def cost_of(self, targets: Targets) -> float:
        """Of what is still missing. NaN if a cost is unknown."""
        each = self.costs()
        return sum(
            task.samples * float(each[list(task.models)].sum()) for task in self.ledger.missing(targets)
        )

    def training_cost(self) -> float:
        each = np.nan_to_num(self.costs())
        return float(sum(each[model] * count for model, count in self.training_runs.items()))

    def affordable(self, models: Group, running: Sequence[int]) -> float:
        """Plans rest on earlier timings, so with measured costs each task is checked against the budget."""
        if not self.measured or self.campaign.budget is None:
            return math.inf
        each = np.nan_to_num(self.costs())
        left = GUARDED_SHARE * self.campaign.budget - float(
            each @ np.add(self.timings.evaluations(), running)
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
