"""What a design has found, at its end or on the way."""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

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
from hpcmf.sequential.pareto import Option, pareto_front
from hpcmf.sequential.runs import Run
from hpcmf.sequential.space import Measure
from hpcmf.sequential.steps import Step
from hpcmf.sequential.study import SLACK
from hpcmf.sequential.summary import summary


class DesignResult:
    """Estimates at the reference fidelity. They are None until the initial design has finished.

    Attributes:
        state: "complete", "running", "stopped" or "failed".
        probability: that a run exceeds the threshold, integrated over the measure; None with no threshold.
        uncertainty: the integrated posterior variance H of the chance of exceedance.
            With no threshold, that of the output's mean.
        runs: every run in the order they finished, each with `model`, `inputs`, `value`, `seconds`, `error`.
        history: `count`, `cost`, `uncertainty` and `probability` after the initial design and each later run.
        measure: the `points` and `weights` that `probability` and `uncertainty` are integrated over.
        frame: the `levels` from the finest down, and the `centres` and `spans` of the inputs.
    """

    def __init__(
        self,
        status: Mapping[str, Any],
        budget: float,
        frame: Frame,
        measure: Measure,
        runs: Sequence[Run],
        history: Sequence[Step],
        notes: Sequence[str] = (),
        emulator: Emulator | None = None,
    ) -> None:
        self._notes, self._fitted = list(notes), emulator
        self._why = {key: status[key] for key in ("stopped_by", "error") if key in status}
        self.state, self.budget, self.frame, self.measure = status["state"], budget, frame, measure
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

    def __str__(self) -> str:
        return summary(self.to_dict())

    def __getstate__(self) -> dict[str, Any]:
        """The fitted process is large and quick to rebuild, so it is not sent to every rank."""
        return vars(self) | {"_fitted": None}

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
        return DesignResult({"state": "running"}, self.budget, self.frame, self.measure, runs, history)

    def pareto(self) -> list[Option]:
        """The next runs that no cheaper one matches in expected uncertainty, from the cheapest up."""
        return pareto_front(self.frame, self.runs, self._emulator())

    @property
    def deviation(self) -> float | None:
        """A bound on the standard deviation of `probability`: √H, and the error of the integration."""
        if self.probability is None or self.uncertainty is None:
            return None
        return (self.uncertainty + self._emulator().integration_error ** 2) ** 0.5

    @cached_property
    def warnings(self) -> list[str]:
        """Reasons to doubt the estimates."""
        emulator, initial = (self._emulator(), self.history[0].count) if self.history else (None, 0)
        return self._notes + cautions(self.frame, self.measure, self.runs, emulator, initial)

    def to_dict(self) -> dict[str, Any]:
        keys = (
            "state output threshold probability deviation uncertainty cost budget evaluations failed warnings"
        )
        return {key: getattr(self, key) for key in keys.split()} | {"progress": len(self.runs)} | self._why

    def _emulator(self) -> Emulator:
        if not self.history:
            raise InputError("There is no estimate until the initial design has finished. Run the design on.")
        if self._fitted is None:
            last = self.history[-1]
            self._fitted = Emulator(self.frame, self.runs[: last.count], last.parameters, self.measure)
        return self._fitted

    def _moments(self, points: ArrayLike) -> tuple[Floats, Floats, Floats]:
        return self._emulator().moments(as_points(self.frame, points, "The array of points"))
