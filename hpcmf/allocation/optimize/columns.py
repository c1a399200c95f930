"""Real counts over thousands of groups: solve on a few, price the rest, and add those that would pay.

This is column generation. `Ψ` has a row per model, so an optimum needs few of the groups, and a group pays if
its gain per unit of cost is above that of the groups in use.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpcmf.allocation.blue_variance import BlueVariance
from hpcmf.allocation.optimize.interior import Relaxed, relax
from hpcmf.allocation.optimize.program import Program
from hpcmf.arrays import Bools, Floats, Ints
from hpcmf.limits import MAX_MODELS

# A program, the accuracy, the cutoff and a guess, as for `relax`.
Solver = Callable[[Program, float, float, Floats | None], Relaxed]

# No chain of MFMC or MLMC levels is longer.
ALL_AT_ONCE = MAX_MODELS
# Groups at first, and more a round. A step's work is cubic in their number, and optima seen use up to 14.
START, ADDED = 40, 24
MAX_ACTIVE, MAX_ROUNDS = 300, 60  # Guards against cycling, well above the 101 and 10 seen.
# Pricing this many entries of the groups' factors counts as one Newton step of work.
ENTRIES_PER_STEP = 500_000
UPDATES = 12  # The first guess need only rank the groups, and each update passes over all of them.
# No group's share of the money falls below this, so the information matrix stays invertible.
LEAST_SHARE = 1e-12


class Pace(NamedTuple):
    """A round is solved to a `share` of the gap. After `progress`, only the best groups are `kept`."""

    share: float
    loosest: float
    progress: float
    kept: int


# A rough answer comes soonest from small, loose rounds; a close one from fewer, larger rounds.
ROUGH, CLOSE = Pace(0.2, 0.2, 0.9, ADDED), Pace(0.05, 0.03, 0.5, 2 * ADDED)


def relax_all(
    program: Program,
    core: Ints,
    accuracy: float,
    cutoff: float,
    guess: Floats | None = None,
    solver: Solver = relax,
) -> Relaxed:
    """Like `relax`, with a bound over every group. `core` groups keep the smaller problems feasible."""
    size = len(program.costs)
    if size <= ALL_AT_ONCE:
        return solver(program, accuracy, cutoff, guess)
    assert isinstance(program.variance, BlueVariance)
    pace = ROUGH if accuracy > 1e-3 else CLOSE
    if guess is None:
        guess = _first_guess(program) if pace is ROUGH else np.zeros(size)
    counts = guess
    active = np.union1d(core, _largest(counts * program.costs, START))
    value, bound, steps, gap = np.inf, -np.inf, 0, 1.0
    pruned_at = np.inf
    for _ in range(MAX_ROUNDS):
        # There is no point in solving closely on groups that are still far from the right ones.
        asked = max(min(gap * pace.share, pace.loosest), accuracy / 2)
        part = solver(program.restricted(active), asked, cutoff, counts[active])
        assert part.prices.local.directions is not None
        gains = part.prices.gains(program.variance.slopes(part.prices.local.directions), program)
        counts = np.zeros(size)
        counts[active] = part.counts
        value, bound = part.value, max(bound, part.prices.bound(gains, program.objective))
        steps += part.steps + program.variance.factors.size // ENTRIES_PER_STEP
        gap = 1 - bound / value if value < np.inf else 1.0
        if gap <= accuracy or bound >= cutoff:
            break
        paying = _largest(np.where(counts > 0, 0, gains - gains[active].max()), ADDED)
        if not len(paying) and asked == accuracy / 2:
            break
        if not len(paying):
            gap = min(gap, asked)
        elif gap < pace.progress * pruned_at or len(active) > MAX_ACTIVE:
            # Only after progress, or the same groups could leave and return for ever.
            pruned_at = gap
            active = active[_worth_keeping(program.costs[active] * part.counts, gains[active], pace.kept)]
        active = np.union1d(np.concatenate([core, active]), paying)
    return replace(part, counts=counts, bound=bound, gains=gains, steps=steps)


def _largest(scores: Floats, count: int) -> Ints:
    """Where the largest positive scores are."""
    (positive,) = np.nonzero(scores > 0)
    return positive[np.argsort(-scores[positive], kind="stable")[:count]]


def _worth_keeping(money: Floats, gains: Floats, count: int) -> Ints:
    keep = money > 1e-3 * money.sum()
    keep[np.argsort(-gains, kind="stable")[:count]] = True
    return np.flatnonzero(keep)


def core_groups(program: Program, members: Bools) -> Ints:
    """For each model and each row, the cheapest group that it applies to."""
    holds = np.concatenate([members.T, program.rows != 0])
    return np.unique(np.where(holds, program.costs, np.inf).argmin(axis=1)[holds.any(axis=1)])


def _first_guess(program: Program) -> Floats:
    """A rough design over all groups, which spares column generation most of its rounds.

    Multiplicative updates: each group's money grows with what it gains. Caps are ignored.
    """
    variance, costs, objective = program.variance, program.costs, program.objective
    assert isinstance(variance, BlueVariance)
    factors, target = variance.factors, variance.target
    total = max(objective.spent, float(costs.max())) if objective.budget is None else objective.left
    shares, outputs = np.full(len(costs), 1 / len(costs)), np.ones(len(factors))
    for _ in range(UPDATES):
        counts = (total * shares / costs).repeat(variance.sizes)
        solution = np.linalg.solve(variance.base + (factors.mT * counts) @ factors, target)
        variances = abs(target * solution).sum(axis=(1, 2))
        if objective.power == np.inf:
            outputs *= variances / variances.max()
        if objective.budget is None:
            total *= float(np.clip(variances.max(), 0.1, 10))
        shares *= outputs @ variance.slopes(solution) / costs + 1e-200
        shares = np.maximum(shares / shares.sum(), LEAST_SHARE)
    return total * shares / costs
