"""Training all of a problem's surrogates, with no run made twice."""

from dataclasses import dataclass

import numpy as np

from hpcmf.arrays import Floats, Ints
from hpcmf.models.addresses import Addresses, Purpose, stream_of
from hpcmf.models.problem import Problem
from hpcmf.models.surrogates.data_fit import DataFit


@dataclass(frozen=True)
class TrainingRuns:
    """The distinct points at which one model is run, and the rows of them that each surrogate uses."""

    source: int
    points: Floats
    rows: dict[int, Ints]

    @property
    def stream(self) -> int:
        return stream_of((self.source,), Purpose.TRAINING)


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


def train_in_process(problem: Problem, seed: int = 0) -> None:
    """Make a problem's surrogates ready for `problem.evaluate`, as a campaign with this seed trains them."""
    fits = data_fits(problem)
    for runs in training_runs(problem, seed):
        addresses = Addresses(seed, runs.stream, 0, len(runs.points))
        values = problem.evaluate_batch(runs.source, runs.points, addresses)
        for model, rows in runs.rows.items():
            fits[model].adopt(fits[model].fit(problem, runs.points[rows], values[rows]))
