"""Whole counts from real ones, by a beam search.

Counts are fixed one group at a time, dearest first. After each choice the groups still free are rescaled to
spend the budget or meet the tolerance again, so the cheap groups absorb the rounding of the dear ones.
"""

from typing import NamedTuple

import numpy as np

from hpcmf.allocation.program import Program
from hpcmf.allocation.rescaling import rescale
from hpcmf.arrays import Floats, Ints

# Free counts stay above this, so that rescaling can always move them.
SEED = 0.01
MOST_GROUPS = 200
INFLATIONS = np.array([1e-9, 1e-6, 1e-5, 1e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 1])


class Effort(NamedTuple):
    """`width` plans are kept; each tries `2 × reach` counts a step. A `negligible` loss is accepted."""

    width: int
    reach: int
    negligible: float


QUICK = Effort(4, 1, 5e-4)
THOROUGH = Effort(16, 1, 1e-7)
EXHAUSTIVE = Effort(128, 4, 0)


def round_counts(program: Program, real: Floats, effort: Effort) -> tuple[Floats, float]:
    """The best whole counts found, and their value."""
    rows, limits, costs, budgeted = (
        program.rows,
        program.limits,
        program.costs,
        program.goal.budget is not None,
    )
    at_cap = rows[(limits > 0) & (rows @ real > 0.99 * limits)].any(axis=0)
    fine = ~at_cap & (real > 10) & (costs < effort.negligible * (real @ costs + program.goal.spent))
    order = np.lexsort((-costs, fine, ~at_cap))
    searched = min(len(real) - int(fine.sum()), len(real) - 1)

    states = np.maximum(real, SEED)[None]
    for step in range(searched):
        free = order[step + 1 :]
        states[:, free] = np.maximum(states[:, free], SEED)
        states, scores = rescale(program, _children(states, order[step], effort.reach), free)
        kept = min(effort.width, max(int(np.isfinite(scores).sum()), 1))
        states = states[np.argsort(scores, kind="stable")[:kept]]
    states[:, order[searched:]] = np.maximum(states[:, order[searched:]], SEED)
    plain = [np.floor(real + 1e-4)[None]]
    if not budgeted:
        # The last group alone may be unable to make up a shortfall: a cap holds it, or it misses that output.
        plain += [_inflated(states[0], order[searched:]), _inflated(real, np.flatnonzero(~at_cap))]
    if len(rest := order[searched:-1]):
        states = rescale(program, states, order[searched:])[0]
        states[:, rest] = np.floor(states[:, rest]) if budgeted else np.ceil(states[:, rest])
    states = rescale(program, states, order[-1:], repeats=3)[0]

    tried = np.concatenate([_children(states, order[-1], max(effort.reach, 2)), *plain])
    values = program.value(tried)
    return tried[values.argmin()], float(values.min())


def _children(states: Floats, group: int, reach: int) -> Floats:
    """Each state with each of the whole numbers nearest to its count for this group."""
    children = states.repeat(2 * reach, axis=0)
    children[:, group] = (np.floor(states[:, group, None]) + np.arange(1 - reach, reach + 1)).reshape(-1)
    return children[children[:, group] >= 0]


def _inflated(counts: Floats, groups: Ints) -> Floats:
    """The counts rounded up, after these groups have grown by each of a range of factors."""
    grown = np.tile(counts, (len(INFLATIONS), 1))
    grown[:, groups] *= 1 + INFLATIONS[:, None]
    return np.ceil(grown)


def prune(program: Program, real: Floats, gains: Floats, loss: float) -> Ints:
    """The fewest groups that do within `loss` as well as all. An interior point leaves traces in each."""
    (used,) = np.nonzero(real > 0)
    shortfall = np.maximum(gains[used].max() - gains[used], 1e-9 * abs(gains[used]).max() + 1e-300)
    ranked = used[np.argsort(shortfall / (real * program.costs)[used], kind="stable")][:MOST_GROUPS]
    nested = np.tri(len(ranked)) * real[ranked]
    _, values = rescale(program.restricted(ranked), nested, np.arange(len(ranked)), repeats=2)
    return ranked[: 1 + int(np.argmax(values <= values.min() * (1 + loss)))]
