"""MFMC for small budgets as Gruber, Gunzburger, Ju and Wang (2022) give it."""

from dataclasses import replace

import numpy as np

from hpcmf.allocation.chain_counts import taken_sizes
from hpcmf.allocation.closed_form import level_sizes
from hpcmf.allocation.levels import chain_groups, level_variances
from hpcmf.allocation.paths import level_graph, shortest_chain
from hpcmf.allocation.program import ROUND_OFF, Goal
from hpcmf.allocation.task import Plan, Task
from hpcmf.errors import InputError

METHOD = "mfmc-gruber"


def plan_gruber(task: Task) -> Plan | None:
    """Models selected without regard to the budget, then Algorithm 2. Several outputs count by their sum."""
    if task.goal.budget is None or np.isfinite(task.allowed.room).any():
        raise InputError(f"{METHOD} takes a budget, and neither a tolerance nor caps. Use mfmc for those.")
    variances = level_variances(METHOD, task.covariance)
    chain = task.chain or gruber_chain(task)
    groups = chain_groups(METHOD, chain)
    if not all(map(task.allowed.allow, groups)):
        raise InputError(
            f"{METHOD} needs a group of {len(chain)} models that the restrictions forbid. Use mfmc, which "
            "selects within them."
        )
    costs, taken = task.costs.take(chain), taken_sizes(METHOD, task, chain)
    least = taken + (taken[0] == 0)
    if (least - taken) @ costs > task.goal.left:
        return None
    levels = variances[:, chain, (*chain[1:], -1)]
    money = task.goal.budget - task.goal.spent + float(taken @ costs)
    sizes, _ = level_sizes(np.maximum(levels.sum(axis=0), 0), costs, least, money)
    if not task.relaxed:
        sizes = np.floor(sizes * (1 + ROUND_OFF / 2))
    # The closed form increases for selected chains. An imposed one, or samples already taken, can break that.
    new = np.minimum.accumulate((sizes - taken)[::-1])[::-1]
    value = float(task.goal.risk(levels @ (1 / (taken + new))))
    return Plan(METHOD, dict(zip(groups, np.diff(new, prepend=0).tolist(), strict=True)), value, chain=chain)


def gruber_chain(task: Task) -> tuple[int, ...]:
    """The selection of Peherstorfer, Willcox and Gunzburger (2016): least variance for real counts."""
    unlimited = replace(task, goal=Goal(None, 0))
    graph = level_graph(METHOD, unlimited, level_variances(METHOD, task.covariance))
    spreads = graph.spreads(np.ones(len(task.covariance)))
    spreads[graph.variances.sum(axis=0) < 0] = np.inf
    return shortest_chain(spreads)
