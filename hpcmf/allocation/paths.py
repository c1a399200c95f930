"""MFMC and MLMC chains as paths through the models. An edge `i → j` is a level; the last node is the end."""

from dataclasses import dataclass

import numpy as np

from hpcmf.allocation.chain_counts import Multipliers
from hpcmf.allocation.levels import Chain, is_nested
from hpcmf.allocation.program import Goal
from hpcmf.allocation.task import Task
from hpcmf.allocation.whitening import membership
from hpcmf.arrays import Bools, Floats


@dataclass(frozen=True)
class LevelGraph:
    """Per edge: variances by output, cost, and the most samples it can have already and in the end."""

    edges: Bools
    variances: Floats
    costs: Floats
    taken: Floats
    most: Floats

    def spreads(self, outputs: Floats) -> Floats:
        """`√(V c)`. With real counts, a chain's variance times its cost is the square of their sum."""
        return np.where(self.edges, np.sqrt(self._mixed(outputs) * self.costs), np.inf)

    def first_multipliers(self, goal: Goal) -> Multipliers:
        """Exact for one output, real counts and no restrictions."""
        alone = self.variances[:, 0, -1]
        outputs = np.ones(len(alone)) / len(alone) if goal.power == np.inf else np.ones(len(alone))
        outputs /= np.sqrt(len(alone)) if goal.power == 2 else 1
        spread = min(distances(self.spreads(outputs))[0], np.sqrt(outputs @ alone * self.costs[0, -1]))
        return Multipliers(outputs, 1 / spread**2 if goal.budget is None else (spread / goal.budget) ** 2)

    def bounds(self, multipliers: Multipliers, goal: Goal, whole: bool) -> tuple[Floats, Floats]:
        """What each level adds to a chain's lower bound, and the least that all after each model add."""
        variances, prices = self._mixed(multipliers.outputs), multipliers.money * self.costs
        ideal = np.sqrt(variances / prices)
        if whole:
            ideal = np.ceil(np.sqrt(ideal * ideal + 0.25) - 0.5)
        sizes = np.maximum(np.minimum(ideal, self.most), np.maximum(self.taken, 1))
        steps = np.where(self.edges, variances / sizes + prices * (sizes - self.taken), np.inf)
        if goal.budget is not None:
            return steps, distances(steps) - multipliers.money * goal.left
        return steps / multipliers.money, (distances(steps) - 1) / multipliers.money + goal.spent

    def _mixed(self, outputs: Floats) -> Floats:
        return np.maximum(outputs @ self.variances.swapaxes(0, 1), 0)


def level_graph(method: str, task: Task, variances: Floats) -> LevelGraph:
    size, allowed = len(task.costs), task.allowed
    held = np.ones((len(allowed.taken), size + 1))
    held[:, :size] = membership(list(allowed.taken), size)
    counts = np.array(list(allowed.taken.values()), dtype=float)
    usable = np.append(allowed.coupled.diagonal(), True)
    edges = usable[:size, None] & usable & ~np.isnan(variances).any(axis=0)
    costs, room = np.append(task.costs, 0), np.append(allowed.room, np.inf)
    if is_nested(method):
        # A surrogate that is no better than the next for any output would add nothing to it.
        edges[1:] &= (variances[:, 1:] > 0).any(axis=0)
        costs = np.broadcast_to(task.costs[:, None], edges.shape)
        taken = (counts @ held)[:size, None]
    else:
        costs = task.costs[:, None] + costs
        # Chains are ranked as if a sample of every model served the first level alone.
        # Other samples might serve any level that they contain.
        partial = counts * ~held.all(axis=1)
        taken = (held.T * partial @ held)[:size]
        taken[0] += counts.sum() - partial.sum()
        new = np.column_stack([allowed.coupled & (allowed.largest != 1), usable[:size]])
        if allowed.listed is not None:
            new &= [
                [tuple(sorted({i, j} - {size})) in allowed.listed for j in range(size + 1)]
                for i in range(size)
            ]
        edges &= new | (taken > 0)
    most = taken + np.minimum(room[:size, None], np.inf if is_nested(method) else room)
    edges &= (most >= 1) & ((taken > 0) | (costs <= task.goal.left)) & ~np.eye(size, size + 1, dtype=bool)
    edges[:, 0] = False
    return LevelGraph(edges, np.nan_to_num(variances), costs, taken, most)


def distances(steps: Floats) -> Floats:
    """The length of the shortest path from each node to the end (Bellman-Ford)."""
    rest = np.append(steps[:, -1], 0)
    while ((shorter := (steps + rest).min(axis=1)) < rest[:-1]).any():
        rest[:-1] = shorter
    return rest


def shortest_chain(steps: Floats) -> Chain:
    rest, chain = distances(steps), [0]
    while True:
        lengths = steps[chain[-1]] + rest
        lengths[chain] = np.inf
        # From the back, so that a tie ends the chain.
        model = len(steps) - int(lengths[::-1].argmin())
        if model == len(steps):
            return tuple(chain)
        chain.append(model)
