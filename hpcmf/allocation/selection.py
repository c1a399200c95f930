"""The best chain of models for MFMC or MLMC, without trying every one.

For any multipliers, `outputs @ variances + money × cost` is a sum over a chain's levels, and each level's
term can be minimised alone. A shortest path over the models then bounds every chain with a given beginning.
Chains are visited in order of that bound, and each one solved adds multipliers that sharpen it.
This is Lagrangian relaxation. It replaces the trial of every subset in Peherstorfer 2016, Algorithm 1.
"""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hpcmf.allocation.levels import LevelMethod, Multipliers, plan_chain, sampled_chain
from hpcmf.allocation.method import Plan
from hpcmf.allocation.optimize.program import Objective
from hpcmf.allocation.specification import Chain, Specification, membership
from hpcmf.arrays import Bools, Floats

# Guards against many near ties. Random ensembles of up to ten models took at most 10 chains and 256 visits.
MAX_CHAINS, MAX_VISITS = 150, 20_000
# Chains come most promising first, and 95% of searches on those ensembles ended within 3. A quick search
# stops at the first number; a full one only rounds the chains after the second.
QUICK_CHAINS, SEARCHED_CHAINS = 4, 6


def plan_levels(method: LevelMethod, spec: Specification, cutoff: float) -> Plan | None:
    """The best plan, if there is one that beats `cutoff`."""
    variances, owed = method.level_variances(spec.covariance), spec.allowed.owed
    if spec.chain is not None:
        sizes = method.taken_sizes(spec, spec.chain)
        if spec.objective.budget is not None and sizes[0] and not sizes.all() and not owed.any():
            # Opening the empty levels with a few samples can do more harm than stopping short of them.
            used = sampled_chain(spec.chain, sizes)
            as_it_is = variances[:, used, (*used[1:], -1)] @ (1 / sizes[: len(used)])
            cutoff = min(cutoff, float(spec.objective.risk(as_it_is)))
        return plan_chain(method, spec, variances, spec.chain, cutoff)[0]
    best = _search(method, spec, variances, cutoff)
    if method.nested and owed[1:].any():
        return _out_of_order(method, spec, variances, best, cutoff)
    return best


def _search(method: LevelMethod, spec: Specification, variances: Floats, cutoff: float) -> Plan | None:
    graph, end, whole = level_graph(method, spec, variances), len(spec.costs), not spec.relaxed
    owed = spec.allowed.owed
    # A row for each set of multipliers, and the best of their bounds counts.
    steps, rest = graph.bounds(graph.first_multipliers(spec.objective), spec.objective, whole)
    best, solved, floored = None, 0, set(np.flatnonzero(owed).tolist())
    margin = 1 - (0.01 if spec.quick else 1e-7)
    pending: list[tuple[float, Chain]] = [(-np.inf, (0,))]
    for _ in range(MAX_VISITS):
        if not pending or pending[0][0] >= cutoff * margin:
            return best
        known, path = heapq.heappop(pending)
        so_far = steps[:, list(path[:-1]), list(path[1:])].sum(axis=1)
        bound = float((so_far + rest[:, path[-1]]).max())
        if bound > known and pending and bound > pending[0][0] + 1e-9 * abs(bound):
            heapq.heappush(pending, (bound, path))
        elif bound >= cutoff * margin:
            continue
        elif path[-1] != end:
            for node, bound in enumerate((so_far[:, None] + steps[:, path[-1]] + rest).max(axis=0).tolist()):
                longer = (*path, node)
                if bound >= cutoff or node in path:
                    continue
                if floored.issubset(path) if node == end else method.may_begin(spec, longer):
                    heapq.heappush(pending, (bound, longer))
        else:
            searched = solved < SEARCHED_CHAINS
            plan, multipliers = plan_chain(method, spec, variances, path[:-1], cutoff, searched)
            if plan is not None:
                best, cutoff = plan, plan.value
            solved += 1
            if solved >= (QUICK_CHAINS if spec.quick and best else MAX_CHAINS):
                break
            if multipliers is not None:
                more_steps, more_rest = graph.bounds(multipliers, spec.objective, whole)
                steps, rest = np.concatenate([steps, more_steps]), np.concatenate([rest, more_rest])
    # The work limit ended the search. It must not have cost us plain Monte Carlo, or the floors' bare chain.
    bare = (0, *sorted(floored - {0}, key=owed.item))
    plain = plan_chain(method, spec, variances, bare, cutoff)[0] if best is None or not spec.quick else None
    return plain or best


def _out_of_order(
    method: LevelMethod, spec: Specification, variances: Floats, best: Plan | None, cutoff: float
) -> Plan | None:
    """Improve on `best` by chains in which a model that is there for its floor precedes a better one.

    Such a level has a negative variance. The search's bounds take it as zero, so they can miss these chains.
    """
    floored = set(np.flatnonzero(spec.allowed.owed).tolist())
    usable = np.flatnonzero(spec.allowed.coupled.diagonal())[1:].tolist()
    start, tried = best.chain if best else (0, *sorted(floored - {0})), set[Chain]()
    while True:
        for chain in _neighbours(start, usable):
            dips = any(i in floored and (variances[:, i, j] < 0).any() for i, j in pairwise(chain))
            if not dips or chain in tried or not floored.issubset(chain):
                continue
            if len(tried) >= (QUICK_CHAINS if spec.quick and best else MAX_CHAINS):
                return best
            tried.add(chain)
            best = plan_chain(method, spec, variances, chain, best.value if best else cutoff)[0] or best
        if best is None or best.chain == start:
            return best
        start = best.chain


def _neighbours(chain: Chain, models: list[int]) -> Iterator[Chain]:
    """With one surrogate moved, added, or put in at the expense of another."""
    for dropped in (None, *chain[1:]):
        for model in sorted(models, key=lambda model: model not in chain):
            rest = tuple(other for other in chain if other not in (dropped, model))
            yield from ((*rest[:place], model, *rest[place:]) for place in range(1, len(rest) + 1))


@dataclass(frozen=True)
class LevelGraph:
    """Chains as paths through the models. An edge `i → j` is a level, and the last node is the end.

    Per edge: variances by output, cost, and the most samples it can have already and in the end.
    `nested` is the method's and `owed` the restrictions'.
    """

    edges: Bools
    variances: Floats
    costs: Floats
    taken: Floats
    most: Floats
    nested: bool
    owed: Floats

    def spreads(self, outputs: Floats) -> Floats:
        """`√(V c)`. With real counts, a chain's variance times its cost is the square of their sum.

        For MFMC that is Peherstorfer 2016, (3.22).
        """
        return np.where(self.edges, np.sqrt(self._mixed(outputs) * self.costs), np.inf)

    def first_multipliers(self, objective: Objective) -> Multipliers:
        """Exact for one output, real counts and no restrictions."""
        alone = self.variances[:, 0, -1]
        outputs = np.ones(len(alone)) / len(alone) if objective.power == np.inf else np.ones(len(alone))
        outputs /= np.sqrt(len(alone)) if objective.power == 2 else 1
        spread = min(distances(self.spreads(outputs))[0], np.sqrt(outputs @ alone * self.costs[0, -1]))
        money = 1 / spread**2 if objective.budget is None else (spread / objective.budget) ** 2
        return Multipliers(outputs, money)

    def bounds(self, multipliers: Multipliers, objective: Objective, whole: bool) -> tuple[Floats, Floats]:
        """What each level adds to a chain's lower bound, and the least that all after each model add.

        `V / n + price × n` is least at `n = √(V / price)`, or the first whole `n` with `n (n + 1)` over
        `V / price`. A floor's multiplier is a rebate on its model's price, repaid on the evaluations owed.
        """
        variances, money = self._mixed(multipliers.outputs), multipliers.money
        rebates = np.minimum(
            multipliers.floors, (1 - 1e-6) * money * self.costs[:, -1]
        )  # prices stay positive
        prices = money * self.costs - rebates[:, None] - (0 if self.nested else np.append(rebates, 0))
        # Nested levels all get the first one's samples. Otherwise two levels share a surrogate's floor.
        new = np.maximum(self.owed, self.owed[0]) if self.nested else self.owed * np.eye(len(self.owed))[0]
        ideal = np.sqrt(variances / prices)
        if whole:
            ideal = np.ceil(np.sqrt(ideal * ideal + 0.25) - 0.5)
        sizes = np.maximum(np.minimum(ideal, self.most), np.maximum(self.taken + new[:, None], 1))
        steps = np.where(self.edges, variances / sizes + prices * (sizes - self.taken), np.inf)
        rest = distances(steps)[None] + rebates @ self.owed
        if objective.budget is not None:
            return steps[None], rest - money * objective.left
        return steps[None] / money, (rest - 1) / money + objective.spent

    def _mixed(self, outputs: Floats) -> Floats:
        return np.maximum(outputs @ self.variances.swapaxes(0, 1), 0)


def level_graph(method: LevelMethod, spec: Specification, variances: Floats) -> LevelGraph:
    size, allowed = len(spec.costs), spec.allowed
    held = np.ones((len(allowed.taken), size + 1))
    held[:, :size] = membership(list(allowed.taken), size)
    counts = np.array(list(allowed.taken.values()), dtype=float)
    edges, costs, taken, room = method.edges(spec, variances, held, counts)
    usable, most = np.append(allowed.coupled.diagonal(), True), taken + room
    edges &= usable[:size, None] & usable & ~np.isnan(variances).any(axis=0)
    edges &= (
        (most >= 1) & ((taken > 0) | (costs <= spec.objective.left)) & ~np.eye(size, size + 1, dtype=bool)
    )
    edges[:, 0] = False
    return LevelGraph(edges, np.nan_to_num(variances), costs, taken, most, method.nested, allowed.owed)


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
