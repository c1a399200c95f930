"""The best chain of models for MFMC or MLMC, without trying every one.

For any multipliers, `outputs @ variances + money × cost` is a sum over a chain's levels, and each level's
term can be minimised alone. A shortest path over the models then bounds every chain with a given beginning.
Chains are visited in order of that bound, and each one solved adds multipliers that sharpen it.
"""

import heapq

import numpy as np

from hpcmf.allocation.chain_counts import Multipliers, plan_chain, taken_sizes
from hpcmf.allocation.levels import Chain, is_nested, level_variances, sampled_chain
from hpcmf.allocation.paths import LevelGraph, level_graph
from hpcmf.allocation.task import Plan, Task

MAX_CHAINS = 150
MAX_VISITS = 20_000
QUICK_CHAINS = 4
# Chains come most promising first. Later ones are only rounded.
SEARCHED_CHAINS = 6


def plan_levels(method: str, task: Task, cutoff: float) -> Plan | None:
    """The best plan, if there is one that beats `cutoff`."""
    variances = level_variances(method, task.covariance)
    if task.chain is not None:
        sizes = taken_sizes(method, task, task.chain)
        if task.goal.budget is not None and sizes[0] and not sizes.all():
            # Opening the empty levels with a few samples can do more harm than stopping short of them.
            used = sampled_chain(task.chain, sizes)
            as_it_is = variances[:, used, (*used[1:], -1)] @ (1 / sizes[: len(used)])
            cutoff = min(cutoff, float(task.goal.risk(as_it_is)))
        return plan_chain(method, task, variances, task.chain, cutoff)[0]
    graph = level_graph(method, task, variances)
    bounds = _Bounds(graph, task)
    bounds.add(graph.first_multipliers(task.goal))
    end = len(task.costs)
    best, solved = None, 0
    margin = 1 - (0.01 if task.quick else 1e-7)
    pending: list[tuple[float, Chain]] = [(-np.inf, (0,))]
    for _ in range(MAX_VISITS):
        if not pending or pending[0][0] >= cutoff * margin:
            return best
        known, path = heapq.heappop(pending)
        if (bound := bounds.of(path)) > known and pending and bound > pending[0][0] + 1e-9 * abs(bound):
            heapq.heappush(pending, (bound, path))
        elif bound >= cutoff * margin:
            continue
        elif path[-1] != end:
            for model, bound in enumerate(bounds.after(path).tolist()):
                if (
                    bound < cutoff
                    and model not in path
                    and (model == end or _fits(method, task, (*path, model)))
                ):
                    heapq.heappush(pending, (bound, (*path, model)))
        else:
            plan, multipliers = plan_chain(
                method, task, variances, path[:-1], cutoff, solved < SEARCHED_CHAINS
            )
            if plan is not None:
                best, cutoff = plan, plan.value
            solved += 1
            if solved >= (QUICK_CHAINS if task.quick and best else MAX_CHAINS):
                break
            if multipliers is not None:
                bounds.add(multipliers)
    # The work limit ended the search. It must not have cost us plain Monte Carlo.
    return (
        plan_chain(method, task, variances, (0,), cutoff)[0] if best is None or not task.quick else None
    ) or best


def _fits(method: str, task: Task, start: Chain) -> bool:
    """Whether MFMC's first group could hold these models. MLMC's limits are all in the graph."""
    allowed = task.allowed
    if not is_nested(method):
        return True
    if any(set(start) <= set(group) for group in allowed.taken):
        return True
    if len(start) > (allowed.largest or len(start)) or task.costs.take(start).sum() > task.goal.left:
        return False
    if allowed.listed is not None and not any(set(start) <= set(group) for group in allowed.listed):
        return False
    return bool(allowed.coupled[start[-1]].take(start).all())


class _Bounds:
    """The best of the bounds that several sets of multipliers give."""

    def __init__(self, graph: LevelGraph, task: Task) -> None:
        size = len(task.costs)
        self.graph, self.task = graph, task
        self.steps, self.rest = np.empty((0, size, size + 1)), np.empty((0, size + 1))

    def add(self, multipliers: Multipliers) -> None:
        steps, rest = self.graph.bounds(multipliers, self.task.goal, whole=not self.task.relaxed)
        self.steps, self.rest = np.concatenate([self.steps, [steps]]), np.concatenate([self.rest, [rest]])

    def of(self, path: Chain) -> float:
        return float((self._so_far(path) + self.rest[:, path[-1]]).max())

    def after(self, path: Chain) -> np.ndarray:
        """The bound for each model that could come next."""
        return (self._so_far(path)[:, None] + self.steps[:, path[-1]] + self.rest).max(axis=0)

    def _so_far(self, path: Chain) -> np.ndarray:
        return self.steps[:, list(path[:-1]), list(path[1:])].sum(axis=1)
