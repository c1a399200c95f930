"""What a design has found, at its end or on the way."""

from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hpcmf.arrays import Floats
from hpcmf.errors import InputError
from hpcmf.sequential.cautions import cautions
from hpcmf.sequential.costs import Costs
from hpcmf.sequential.emulator import Emulator
from hpcmf.sequential.frame import Frame
from hpcmf.sequential.goals import Exceedance
from hpcmf.sequential.measures import as_points
from hpcmf.sequential.planner import Step
from hpcmf.sequential.runs import Run
from hpcmf.sequential.space import Measure
from hpcmf.sequential.study import SLACK


class Option(NamedTuple):
    """A possible next run, its cost and the uncertainty expected after it."""

    model: str
    inputs: tuple[float, ...]
    cost: float
    uncertainty: float


class DesignResult:
    """Estimates at the reference fidelity. They are None until the initial design has finished.

    Attributes:
        state: "complete", "running", "stopped" or "failed".
        probability: that a run exceeds the threshold, integrated over the measure; None with no threshold.
        uncertainty: the integrated posterior variance H of the chance of exceedance, so that √H bounds the
            standard deviation of `probability`. With no threshold, that of the output's mean.
        runs: every run in the order they finished, each with `model`, `inputs`, `value`, `seconds`, `error`.
        history: `count`, `cost`, `uncertainty` and `probability` after the initial design and each later run.
    """

    def __init__(
        self,
        state: str,
        budget: float,
        frame: Frame,
        measure: Measure,
        runs: Sequence[Run],
        history: Sequence[Step],
    ) -> None:
        self.state, self.budget, self.frame, self.measure = state, budget, frame, measure
        self.runs, self.history = list(runs), list(history)
        self.inputs, self.output, self.threshold = tuple(frame.inputs), frame.output, frame.threshold
        self.probability = history[-1].probability if history else None
        self.uncertainty = history[-1].uncertainty if history else None
        self.cost = float(Costs(frame, runs).of(runs).sum())
        counts = Counter(run.model for run in runs)
        self.evaluations = {level.model: counts[level.model] for level in frame.levels}
        self.failed = sum(run.failed for run in runs)

    def __repr__(self) -> str:
        figures = {key: getattr(self, key) for key in ("state", "probability", "uncertainty", "cost")}
        return f"DesignResult({', '.join(f'{key}={value!r}' for key, value in figures.items())})"

    def exceedance(self, points: ArrayLike, threshold: float | None = None) -> Floats:
        """The posterior probability, at each row of inputs, that a run exceeds the threshold."""
        threshold = self.threshold if threshold is None else threshold
        if threshold is None:
            raise InputError("This design had no threshold. Give one: result.exceedance(X, threshold=...).")
        mean, variance, noise = self._moments(points)
        return Exceedance(threshold).probability(mean, variance + noise)

    def predict(self, points: ArrayLike) -> tuple[Floats, Floats]:
        """The posterior mean and standard deviation of the simulator's mean output at each row of inputs."""
        mean, variance, _ = self._moments(points)
        return mean, np.sqrt(variance)

    def at_cost(self, cost: float) -> "DesignResult":
        """The result as it stood when at most this much had been spent."""
        history = [step for step in self.history if step.cost <= cost * SLACK]
        if not history:
            raise InputError(
                f"There was no estimate at a cost of {cost}: the initial design had not finished."
            )
        runs = self.runs[: history[-1].count]
        return DesignResult("running", self.budget, self.frame, self.measure, runs, history)

    def pareto(self) -> list[Option]:
        """The next runs that no cheaper one matches in expected uncertainty, from the cheapest up."""
        emulator, frame = self._emulator, self.frame
        criterion, doubtful = emulator.criterion(None, np.random.default_rng(0))
        points = np.tile(doubtful.points, (len(frame.levels), 1))
        sites = frame.sites(points, frame.fidelities.repeat(len(doubtful.points)))
        costs, gains = Costs(frame, self.runs).at(sites), criterion.gains(sites)
        shares_left = 1 - gains / max(criterion.uncertainty, 1e-300)
        front: list[Option] = []
        for row in np.lexsort((shares_left, costs)):
            uncertainty = float(max(shares_left[row], 0) * emulator.uncertainty)
            if not front or uncertainty < front[-1].uncertainty:
                run = frame.run(0, points[row], sites[row, -1])
                front.append(Option(run.model, run.inputs, float(costs[row]), uncertainty))
        return front

    @cached_property
    def warnings(self) -> list[str]:
        """Reasons to doubt the estimates."""
        return cautions(self.frame, self.measure, self.runs, self._emulator if self.history else None)

    def as_json(self) -> dict[str, Any]:
        keys = "state output threshold probability uncertainty cost budget evaluations failed warnings"
        return {key: getattr(self, key) for key in keys.split()}

    @cached_property
    def _emulator(self) -> Emulator:
        if not self.history:
            raise InputError("There is no estimate until the initial design has finished. Run the design on.")
        last = self.history[-1]
        return Emulator(self.frame, self.runs[: last.count], last.parameters, self.measure)

    def _moments(self, points: ArrayLike) -> tuple[Floats, Floats, Floats]:
        return self._emulator.moments(
            as_points(self.frame, points, "The array of points"), self.frame.reference
        )
