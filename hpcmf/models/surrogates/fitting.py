"""Training all of a problem's surrogates, with no run made twice."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpcmf.arrays import Floats, Ints
from hpcmf.models.addresses import Addresses, Purpose, stream_of
from hpcmf.models.problem import Problem
from hpcmf.models.surrogates.data_fit import DataFit, Fitted


@dataclass(frozen=True)
class TrainingRuns:
    """The distinct points at which one model is run, and the rows of them that each surrogate uses."""

    source: int
    points: Floats
    rows: dict[int, Ints]


def data_fits(problem: Problem) -> dict[int, DataFit]:
    return {
        k: model.function for k, model in enumerate(problem.models) if isinstance(model.function, DataFit)
    }


def training_runs(problem: Problem, seed: int) -> list[TrainingRuns]:
    designs: dict[str, dict[int, Floats]] = {}
    for model, fit in data_fits(problem).items():
        designs.setdefault(fit.source, {})[model] = fit.training_points(problem, seed)
    runs = []
    for source, design_of in designs.items():
        points, rows = np.unique(np.concatenate(list(design_of.values())), axis=0, return_inverse=True)
        parts = np.split(rows.ravel(), np.cumsum([len(design) for design in design_of.values()])[:-1])
        runs.append(TrainingRuns(problem.index(source), points, dict(zip(design_of, parts, strict=True))))
    return runs


def fit_all(
    problem: Problem, runs: list[TrainingRuns], evaluate: Callable[[int, Floats], Floats]
) -> dict[int, Fitted]:
    """Each surrogate's state, by model index. `evaluate(model, points)` makes the runs."""
    fits, states = data_fits(problem), {}
    for run in runs:
        values = evaluate(run.source, run.points)
        for model, rows in run.rows.items():
            states[model] = fits[model].fit(problem, run.points[rows], values[rows])
    return states


def train_in_process(problem: Problem, seed: int = 0) -> None:
    """Make a problem's surrogates ready for `problem.evaluate`, outside any campaign."""

    def evaluate(model: int, points: Floats) -> Floats:
        addresses = Addresses(seed, stream_of((model,), Purpose.TRAINING), 0, len(points))
        return problem.evaluate_batch(model, points, addresses)

    for model, state in fit_all(problem, training_runs(problem, seed), evaluate).items():
        data_fits(problem)[model].adopt(state)
