"""Finding the best run: many candidates at every fidelity, then local optimisation of the leaders."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from hpcmf.arrays import Floats
from hpcmf.sequential.space import Measure, Space

Score = Callable[[Floats, Floats], Floats]  # of points and their fidelities

_SCATTERED, _FROM_MEASURE = 48, 96
_LEADERS = 2
_EDGE = 1e-4  # of the unit cube; an unbounded input would go to infinity there
_FIRST_STEP, _DIFFERENCE = 0.02, 1e-4


@dataclass(frozen=True)
class Choice:
    score: float
    point: Floats
    fidelity: float


def best_run(
    score: Score,
    space: Space,
    doubtful: Measure,
    fidelities: Floats,
    continuous: bool,
    rng: np.random.Generator,
) -> Choice:
    """`doubtful` holds points where the uncertainty lies. If `continuous`, δ may lie between `fidelities`."""
    scattered = rng.uniform(_EDGE, 1 - _EDGE, (_SCATTERED, space.dimension))
    rows = rng.permutation(len(doubtful.points))[:_FROM_MEASURE]
    unit = np.concatenate([scattered, doubtful.unit[rows]])
    points = np.concatenate([space.in_scenario(scattered), doubtful.points[rows]])
    scores = score(np.tile(points, (len(fidelities), 1)), fidelities.repeat(len(points)))
    scores = scores.reshape(len(fidelities), len(points))
    choices = []
    for level in np.argsort(-scores.max(axis=1))[:_LEADERS]:
        row = scores[level].argmax()
        choices.append(Choice(scores[level, row], points[row], fidelities[level]))
        if scores[level, row] > scores.max() / 2 and not np.isnan(unit[row, 0]):
            limits = fidelities[[0, -1]] if continuous else fidelities[[level, level]]
            choices.append(_refined(score, space, choices[-1], unit[row], limits))
    return max(choices, key=lambda choice: choice.score)


def _refined(score: Score, space: Space, start: Choice, unit: Floats, limits: Floats) -> Choice:
    """L-BFGS-B over the unit cube and log δ, with each gradient from one batch of central differences."""
    lower = np.append(np.full(len(unit), _EDGE), np.log(limits[0]) if limits[0] < limits[1] else 0)
    upper = np.append(np.full(len(unit), 1 - _EDGE), np.log(limits[1]) if limits[0] < limits[1] else 0)
    origin = np.append(unit, np.log(start.fidelity) if limits[0] < limits[1] else 0).clip(lower, upper)
    free = np.eye(len(origin))[lower < upper]
    offsets = _DIFFERENCE * np.concatenate([np.zeros((1, len(origin))), free, -free])
    seen = [start]

    def loss(step: Floats) -> tuple[float, Floats]:
        places = (origin + _FIRST_STEP * step @ free + offsets).clip(lower, upper)
        points, fidelities = space.in_scenario(places[:, :-1]), np.exp(places[:, -1]).clip(*limits)
        scores = score(points, fidelities)
        seen.append(Choice(scores[0], points[0], fidelities[0]))
        above, below = scores[1:].reshape(2, -1) / start.score
        return -scores[0] / start.score, (below - above) * (_FIRST_STEP / (2 * _DIFFERENCE))

    bounds = free @ np.column_stack([lower - origin, upper - origin]) / _FIRST_STEP
    options = {"maxfun": 8 + len(free), "maxls": 5, "ftol": 1e-4}
    minimize(loss, np.zeros(len(free)), jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return max(seen, key=lambda choice: choice.score)
