"""The best counts for one chain of MFMC or MLMC levels."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpcmf.allocation.branching import QUICK_GAP, QUICK_STEPS, Search
from hpcmf.allocation.closed_form import level_sizes
from hpcmf.allocation.interior import relax
from hpcmf.allocation.level_variance import LevelVariance
from hpcmf.allocation.levels import Chain, chain_groups, feeds, is_nested
from hpcmf.allocation.program import Program
from hpcmf.allocation.rescaling import settle
from hpcmf.allocation.rounding import EXHAUSTIVE, QUICK, round_counts
from hpcmf.allocation.task import Plan, Task
from hpcmf.allocation.whitening import membership
from hpcmf.arrays import Bools, Floats

# Branch and bound stops at this gap, or after this many Newton steps.
ENOUGH, MAX_STEPS = 1e-4, 300


class Multipliers(NamedTuple):
    """`outputs @ variances` is at most the risk; `money` is the risk that a unit of cost removes."""

    outputs: Floats
    money: float


def taken_sizes(method: str, task: Task, chain: Chain) -> Floats:
    """The samples that each level has already."""
    taken = task.allowed.taken
    return np.array(list(taken.values()), dtype=float) @ feeds(method, chain, list(taken))


def chain_program(method: str, task: Task, variances: Floats, chain: Chain) -> tuple[Program, Floats]:
    """The problem left once every level has a sample, and the new samples needed to get that far."""
    groups = chain_groups(method, chain)
    members = membership(groups, len(task.costs))
    costs, fed, base = members @ task.costs, feeds(method, chain, groups), taken_sizes(method, task, chain)
    first = (base == 0) * 1.0
    if is_nested(method):
        first[1:] = 0
    variance = LevelVariance(variances[:, chain, (*chain[1:], -1)], fed, base + first @ fed)
    capped = np.isfinite(task.allowed.room) & members.any(axis=0)
    rows = members[:, capped].T * 1.0
    goal = replace(task.goal, spent=task.goal.spent + first @ costs)
    return Program(variance, costs, rows, task.allowed.room[capped] - rows @ first, goal), first


def plan_chain(
    method: str, task: Task, variances: Floats, chain: Chain, cutoff: float, search: bool = True
) -> tuple[Plan | None, Multipliers | None]:
    """The chain's best plan if it beats `cutoff`, and multipliers with which to bound other chains."""
    program, counts = chain_program(method, task, variances, chain)
    groups = chain_groups(method, chain)
    allowed = np.array([task.allowed.allow(group) for group in groups])
    if program.goal.left < 0 or (program.limits < 0).any() or counts[~allowed].any():
        return None, None
    value, multipliers = float(program.value(0 * counts)), None
    open_ = allowed & ~program.rows[program.limits == 0].any(axis=0)
    open_ &= program.costs * (1e-9 if task.relaxed else 1) <= program.goal.left
    if open_.any() and (program.goal.budget is not None or value == np.inf):
        program = program.restricted(np.flatnonzero(open_))
        needed = program.rows.any(axis=1)
        program = replace(program, rows=program.rows[needed], limits=program.limits[needed])
        members = membership(groups, len(task.costs))[open_] if search else None
        extra, improved, multipliers = _counts(program, members, task, min(cutoff, value))
        if improved < value:
            value = improved
            counts[open_] += extra
    if not value < cutoff:
        return None, multipliers
    return Plan(method, dict(zip(groups, counts.tolist(), strict=True)), value, chain=chain), multipliers


def _counts(
    program: Program, members: Bools | None, task: Task, cutoff: float
) -> tuple[Floats, float, Multipliers | None]:
    """With the groups' `members`, rounding is followed by branch and bound."""
    real, bound, multipliers = _in_closed_form(program) or _by_iteration(program, task.accuracy, cutoff)
    if bound >= cutoff:
        return real, np.inf, multipliers
    if task.relaxed:
        return *settle(program, real), multipliers
    counts, value = round_counts(program, real, QUICK if task.quick else EXHAUSTIVE)
    if members is None or len(real) == 1:
        return counts, value, multipliers
    search = Search(program, members, task.costs, counts, min(value, cutoff))
    search.branch(real, bound, *((QUICK_GAP, QUICK_STEPS) if task.quick else (ENOUGH, MAX_STEPS)))
    return search.counts, search.value if search.value < cutoff else np.inf, multipliers


def _in_closed_form(program: Program) -> tuple[Floats, float, Multipliers | None] | None:
    """For one output, if the formula's counts happen to respect the caps and MFMC's nesting."""
    variance, goal = program.variance, program.goal
    assert isinstance(variance, LevelVariance)
    if len(variance.levels) > 1:
        return None
    if len(variance.fed) < len(variance.base) or (variance.levels < 0).any():
        return None
    differences = np.linalg.inv(variance.fed)
    costs = differences @ program.costs
    budget = None if goal.budget is None else goal.left + float(costs @ variance.base)
    sizes, factor = level_sizes(variance.levels[0], costs, variance.base, budget)
    counts = (sizes - variance.base) @ differences
    if not factor or (counts < 0).any() or (program.rows @ counts > program.limits).any():
        return None
    value = goal.spent + counts @ program.costs if budget is None else variance(counts)[0]
    return counts, float(value), Multipliers(np.ones(1), factor**-2)


def _by_iteration(
    program: Program, accuracy: float, cutoff: float
) -> tuple[Floats, float, Multipliers | None]:
    real = relax(program, accuracy, cutoff)
    outputs, power = real.prices.outputs * real.prices.local.precisions**2, program.goal.power
    norm = outputs.max() if power == 1 else np.linalg.norm(outputs, 2 if power == 2 else 1)
    multipliers = Multipliers(outputs / norm, real.gains.max() / norm) if real.gains.max() > 0 else None
    return real.counts, real.bound, multipliers
