"""What a design has been asked to do, and how far it has come."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, is_dataclass
from enum import StrEnum
from typing import Any, Self

import numpy as np

from hpcmf.arrays import Floats
from hpcmf.models.problem import Problem
from hpcmf.sequential.domain import Domain, Level, Run
from hpcmf.sequential.emulator import Fit, Parameters, Scaling, Step
from hpcmf.sequential.gp.inference import ParameterPosterior, Particles
from hpcmf.sequential.settings import DesignSettings
from hpcmf.sequential.space import Measure, Space
from hpcmf.store.archive import Archive
from hpcmf.store.records import decoded, encoded
from hpcmf.tasks import Batch


@dataclass(frozen=True)
class DesignSetup:
    """A problem and its settings, checked and resolved by `setup_of`. Each job makes it anew."""

    problem: Problem
    settings: DesignSettings
    budget: float
    domain: Domain
    space: Space
    measure: Measure
    allowed: Floats  # the fidelities at which runs may be added
    sizes: list[int]  # of the initial design, per level
    initial: list[Run]
    existing: list[Run]  # made before the design began


class Phase(StrEnum):
    INITIAL = "initial"  # too little of the initial design has finished for a first fit
    SEQUENTIAL = "sequential"  # MR-SUR chooses each run
    COMPLETE = "complete"  # the budget or `max_runs` is spent, or no run is left to make


@dataclass
class DesignState:
    """All that is needed to read a design with no problem at hand, and to go on with it.

    Attributes:
        columns: for each model, its name and where its values have the output, if it gives that.
        runs: in the order they finished, after the `existing` ones. JSON has only their order, since the
            store keeps each as a batch of one sample.
        fit: None in the initial phase.
        waiting: offline runs that were asked for. Someone may be making them, so they are not chosen anew.
    """

    domain: Domain
    measure: Measure
    sizes: list[int]
    existing: list[Run]
    fixed: dict[str, float]
    inference: str
    columns: list[tuple[str, int | None]]
    budget: float
    notes: list[str]
    phase: Phase = Phase.INITIAL
    runs: list[Run] = field(default_factory=list)
    fit: Fit | None = None
    history: list[Step] = field(default_factory=list)
    waiting: list[Run] = field(default_factory=list)

    @classmethod
    def fresh(cls, setup: DesignSetup, notes: Sequence[str] = ()) -> Self:
        problem, settings, output = setup.problem, setup.settings, setup.domain.output
        columns = [
            (name, given[output].start if output in given else None)
            for name, given in zip(problem.model_names, problem.layout.columns, strict=True)
        ]
        shape = setup.domain, setup.measure, setup.sizes, setup.existing, settings.fixed, settings.inference
        return cls(*shape, columns, setup.budget, list(notes), runs=list(setup.existing))

    @classmethod
    def from_json(cls, stored: Mapping[str, Any], samples: Archive) -> Self:
        """With all runs in `samples`, and as much of what was learnt from them as still holds.

        It is never complete, since that depends on the settings of the job that takes it up.
        """
        frame, points = stored["frame"], decoded(stored["measure"]["points"])
        domain = Domain(**frame | {"levels": [Level(**level) for level in frame["levels"]]})
        weights, drawn = decoded(stored["measure"]["weights"]), stored["measure"]["drawn"]
        measure = Measure(points, weights, np.full(points.shape, np.nan), drawn)
        existing = [_run(run) for run in stored["earlier"]]
        shape = domain, measure, stored["sizes"], existing, stored["fixed"], stored["inference"]
        state = cls(
            *shape, [tuple(column) for column in stored["columns"]], stored["budget"], stored["notes"]
        )

        batches = [batch for series in samples.series for batch in samples.batches(*series)]
        found = {batch.start: state.run_of(batch) for batch in sorted(batches, key=lambda batch: batch.began)}
        found |= {run.index: run for run in existing}
        state.waiting = [_run(run) for run in stored.get("waiting", ()) if run["index"] not in found]
        order = stored.get("order") or [run.index for run in existing]
        # A damaged file may have taken some runs with it, and so whatever was built on them.
        lost = next((place for place, index in enumerate(order) if index not in found), len(order) + 1)
        state.runs = [found.pop(index) for index in order if index in found] + list(found.values())
        state.history = [_step(step) for step in stored.get("history", ()) if step["count"] < lost]
        if stored.get("fit") and state.history and state.history[-1].count == stored["history"][-1]["count"]:
            state.phase, state.fit = Phase.SEQUENTIAL, _fit(stored["fit"])
        return state

    def to_json(self) -> dict[str, Any]:
        """The keys are those of format 1, which had no `phase`."""
        same = ("sizes", "fixed", "inference", "columns", "budget", "notes", "fit", "history")
        return _as_json(
            {
                "phase": self.phase.value,
                "frame": self.domain,
                "measure": {key: getattr(self.measure, key) for key in ("points", "weights", "drawn")},
                "earlier": self.existing,
                "order": [run.index for run in self.runs],
                **{key: getattr(self, key) for key in same},
                **({"waiting": self.waiting} if self.waiting else {}),
            }
        )

    def run_of(self, batch: Batch) -> Run:
        model, column = self.columns[batch.model]
        assert batch.points is not None and column is not None
        value = float(batch.values[0, column])
        error = "".join(failure.traceback or failure.message for failure in batch.failures)
        return Run(batch.start, model, tuple(batch.points[0].tolist()), value, batch.seconds, error)


def _as_json(value: Any) -> Any:
    """Arrays keep every bit, and NaN becomes null."""
    if is_dataclass(value) and not isinstance(value, type):
        value = asdict(value)
    if isinstance(value, dict):
        return {key: _as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_json(item) for item in value]
    return None if isinstance(value, float) and np.isnan(value) else encoded(value)


def _run(run: dict[str, Any]) -> Run:
    value, seconds = (np.nan if run[key] is None else run[key] for key in ("value", "seconds"))
    return Run(run["index"], run["model"], tuple(run["inputs"]), value, seconds, run["error"])


def _step(step: dict[str, Any]) -> Step:
    scaling, mode = Scaling(**step["parameters"]["scaling"]), decoded(step["parameters"]["mode"])
    figures = step["count"], step["cost"], step["uncertainty"], step["probability"]
    return Step(*figures, Parameters(scaling, mode))


def _fit(fit: dict[str, Any]) -> Fit:
    mode, particles = decoded(fit["belief"]["mode"]), fit["belief"]["particles"]
    particles = particles and Particles(**{key: decoded(array) for key, array in particles.items()})
    return Fit(fit["count"], Scaling(**fit["scaling"]), ParameterPosterior(mode, particles))
