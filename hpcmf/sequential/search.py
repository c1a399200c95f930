"""Finding the best run: many candidates at every fidelity, then local optimisation of the best.

These are the two steps of section 4.1, with random candidates for its grid, which many inputs rule out.
The chance that a run finishes and the gaps between runs, which also enter its score, are not in the paper.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from hpcmf.arrays import Floats
from hpcmf.sequential.domain import Domain, Run
from hpcmf.sequential.space import Measure, Space

Score = Callable[[Floats, Floats], Floats]  # of points and their fidelities

_SCATTERED, _FROM_MEASURE = 48, 96  # candidates: most where the uncertainty lies, and some anywhere
_REFINED_LEVELS = 2  # refining can reverse the order of two close levels
_EDGE = 1e-4  # of the unit cube; an unbounded input would go to infinity there
_FIRST_STEP, _DIFFERENCE = 0.02, 1e-4  # of the cube: a short first step stays on the peak found
_SAME_PLACE = 1e-6  # in spans of the inputs; a run this near a failed one would repeat it
_GIVE_UP = 5  # failures of a level that has never worked; one or two may be down to their inputs


@dataclass(frozen=True)
class Choice:
    score: float
    point: Floats
    fidelity: float


def best_run(
    score: Score,
    space: Space,
    uncertain: Measure,
    fidelities: Floats,
    continuous: bool,
    rng: np.random.Generator,
) -> Choice:
    """`uncertain` holds points where the uncertainty lies. If `continuous`, δ may be between `fidelities`."""
    scattered = rng.uniform(_EDGE, 1 - _EDGE, (_SCATTERED, space.dimension))
    rows = rng.permutation(len(uncertain.points))[:_FROM_MEASURE]
    unit = np.concatenate([scattered, uncertain.unit[rows]])
    points = np.concatenate([space.in_scenario(scattered), uncertain.points[rows]])
    scores = score(np.tile(points, (len(fidelities), 1)), fidelities.repeat(len(points)))
    scores = scores.reshape(len(fidelities), len(points))
    choices = []
    for level in np.argsort(-scores.max(axis=1))[:_REFINED_LEVELS]:
        row = scores[level].argmax()
        choices.append(Choice(scores[level, row], points[row], fidelities[level]))
        # Refining is unlikely to double a score, so a level that is further behind is left as it is.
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
    # A rough climb will do: near its peak the score is flat, and thinning has made it noisy.
    options = {"maxfun": 8 + len(free), "maxls": 5, "ftol": 1e-4}
    minimize(loss, np.zeros(len(free)), jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return max(seen, key=lambda choice: choice.score)


class SuccessChance:
    """A guess at a run's chance of finishing, from the nearest failure and success at its level.

    At the distances b from a failure and g from a success it is b⁴ / (b⁴ + g⁴), times the level's share of
    good runs so far. The fourth power keeps it near 1 until a failure is nearly as close as a success.
    """

    def __init__(self, domain: Domain, runs: Sequence[Run]) -> None:
        self._domain = domain
        sites, failed = domain.sites_of(runs), np.array([run.failed for run in runs])
        level_of = domain.level_index(sites[:, -1])
        self._troubled = {
            level: (sites[(level_of == level) & failed, :-1], sites[(level_of == level) & ~failed, :-1])
            for level in set(level_of[failed])
        }

    def at(self, sites: Floats) -> Floats:
        chance = np.ones(len(sites))
        level_of = self._domain.level_index(sites[:, -1])
        for level, (bad, good) in self._troubled.items():
            points = sites[level_of == level, :-1]
            to_bad = np.maximum(cdist(points, bad).min(axis=1) - _SAME_PLACE, 0) ** 4
            to_good = cdist(points, good).min(axis=1, initial=1.0) ** 4
            record = (len(good) + 1) / (len(good) + len(bad) + 1) if len(good) or len(bad) < _GIVE_UP else 0
            chance[level_of == level] = record * to_bad / (to_bad + to_good + 1e-300)
        return chance


def squared_gaps(domain: Domain, made: Floats, sites: Floats) -> Floats:
    """Each site's squared distance from the nearest run `made` at its level or a finer one."""
    squared = cdist(sites[:, :-1], made[:, :-1], "sqeuclidean")
    counts = domain.level_index(made[:, -1]) <= domain.level_index(sites[:, -1])[:, None]
    nearest = squared.min(axis=1, where=counts, initial=sites.shape[1])
    return nearest * (nearest > _SAME_PLACE**2)
