"""What an evaluation of each model costs, and what has been spent."""

import math

import numpy as np

from hpcmf.arrays import Floats, Group
from hpcmf.config.settings import Budget
from hpcmf.errors import InputError
from hpcmf.models.problem import Problem
from hpcmf.parallel.scheduler import Scheduler

# With measured costs the rest of the budget is held back, for tasks that take longer than those before.
GUARDED_SHARE = 0.99


def amount_of(budget: Budget, problem: Problem) -> float:
    if budget.in_core_seconds and (declared := [model.name for model in problem.models if model.cost]):
        raise InputError(
            f"The budget is a time, but model {declared[0]!r} declares a cost, whose unit is unknown. "
            "Give the budget as a number in that unit, or leave the costs out to have them measured."
        )
    return budget.amount


class Costs:
    """Declared costs stand. The others are measured, and converted by the declared models' own timings."""

    def __init__(self, problem: Problem, scheduler: Scheduler, budget: float | None) -> None:
        self.problem, self.timings, self.budget = problem, scheduler.timings, budget
        self._declared = np.array([model.cost or np.nan for model in problem.models], dtype=float)
        self.measured = bool(np.isnan(self._declared).any())
        self.unit = "core-seconds" if np.isnan(self._declared).all() else ""
        self._pending = scheduler.pending
        if self.measured and budget is not None:
            scheduler.affordable = self._affordable

    def each(self) -> Floats:
        """NaN for a model whose cost is still to be measured."""
        if not self.measured:
            return self._declared
        rates = np.array([self.timings.rate(model) or np.nan for model in range(len(self._declared))])
        both = ~np.isnan(rates * self._declared)
        conversion = (
            self._declared[both].sum() / rates[both].sum() if both.any() else 1.0 if self.unit else np.nan
        )
        return np.where(np.isnan(self._declared), rates * conversion, self._declared)

    def by_model(self) -> Floats:
        return np.nan_to_num(self.each()) * self.timings.evaluations()

    def spent(self) -> float:
        return math.fsum(self.by_model())

    def _affordable(self, models: Group) -> float:
        """Plans rest on earlier timings, so each task is checked against the budget too."""
        each = np.nan_to_num(self.each())
        left = GUARDED_SHARE * (self.budget or 0) - float(
            each @ np.add(self.timings.evaluations(), self._pending)
        )
        cost = float(each[list(models)].sum())
        if any(self.timings.only_cold(model) and not self._pending[model] for model in models):
            return 1  # the time of a first call says little, and only a second can correct it
        if left < 1.1 * cost or left <= 0:
            return 0
        # Tasks shrink as the budget runs out, and so does the harm of one that is slow.
        return max(left / (3 * cost), 1) if cost else math.inf
