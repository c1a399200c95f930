"""MFMC for small budgets as Gruber 2022, Algorithm 2, gives it.

A count below 1 is fixed at 1 and the rest of the budget is shared again (Theorem 3.3). Counts are then
rounded down, so they are optimal only up to that rounding (Corollary 3.3.1).
"""

from dataclasses import replace

import numpy as np

from hpcmf.allocation.levels import level_sizes
from hpcmf.allocation.method import Plan
from hpcmf.allocation.methods.mfmc import MFMC, Mfmc
from hpcmf.allocation.optimize.program import ROUND_OFF, Objective
from hpcmf.allocation.selection import level_graph, shortest_chain
from hpcmf.allocation.specification import Chain, Specification
from hpcmf.errors import InputError


class Gruber(Mfmc):
    name = "mfmc-gruber"
    one_round = True
    open_to_search = False

    def plan(self, spec: Specification, cutoff: float) -> Plan | None:
        """Models selected without regard to the budget, then Algorithm 2. Outputs count by their sum."""
        if spec.objective.budget is None or np.isfinite(spec.allowed.room).any():
            raise InputError(
                f"{self.name} takes a budget, and neither a tolerance nor caps. Use mfmc for those."
            )
        variances = self.level_variances(spec.covariance)
        chain = spec.chain or self._selected(spec)
        groups = self.groups(chain)
        if not all(map(spec.allowed.allow, groups)):
            raise InputError(
                f"{self.name} needs a group of {len(chain)} models that the restrictions forbid. Use mfmc, "
                "which selects within them."
            )
        costs, taken = spec.costs.take(chain), self.taken_sizes(spec, chain)
        owed = spec.allowed.owed
        least = taken + np.maximum(np.maximum.accumulate(owed.take(chain)), taken[0] == 0)
        if (least - taken) @ costs > spec.objective.left or np.delete(owed, chain).any():
            return None
        levels = variances[:, chain, (*chain[1:], -1)]
        money = spec.objective.budget - spec.objective.spent + float(taken @ costs)
        summed = np.maximum(levels.sum(axis=0), 0)
        if owed[1:].any():
            from scipy.optimize import isotonic_regression  # slow to load

            # A model that is there for its floor may deserve fewer samples than the one before. They pool.
            summed = costs * isotonic_regression(summed / costs, weights=costs).x
        sizes, _ = level_sizes(summed, costs, least, money)
        if not spec.relaxed:
            sizes = np.floor(sizes * (1 + ROUND_OFF / 2))
        # The closed form increases for selected chains. An imposed one, or samples taken, can break that.
        new = np.minimum.accumulate((sizes - taken)[::-1])[::-1]
        value = float(spec.objective.risk(levels @ (1 / (taken + new))))
        samples = dict(zip(groups, np.diff(new, prepend=0).tolist(), strict=True))
        return Plan(self, samples, value, chain=chain)

    def _selected(self, spec: Specification) -> Chain:
        """The chain with the least (3.22) of Peherstorfer 2016, which their Algorithm 1 seeks."""
        unlimited = replace(spec, objective=Objective(None, 0))
        graph = level_graph(self, unlimited, self.level_variances(spec.covariance))
        spreads = graph.spreads(np.ones(len(spec.covariance)))
        spreads[graph.variances.sum(axis=0) < 0] = np.inf
        chain = shortest_chain(spreads)
        if missing := sorted(set(np.flatnonzero(spec.allowed.owed).tolist()) - set(chain)):
            # Models with a floor join in the order of their correlations, as Theorem 3.4 there has them.
            explained = graph.variances[:, :, -1].sum(axis=0)
            chain = (0, *sorted([*chain[1:], *missing], key=lambda model: -explained[model]))
        return chain

    def least_cost(self, spec: Specification) -> float | None:
        return MFMC.least_cost(replace(spec, chain=spec.chain or self._selected(spec)))


GRUBER = Gruber()
