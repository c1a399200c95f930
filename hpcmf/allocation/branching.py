"""Whole counts: round the real optimum, then branch and bound while the work limit lasts."""

import heapq
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from hpcmf.allocation.columns import relax_all
from hpcmf.allocation.interior import Relaxed
from hpcmf.allocation.program import Program
from hpcmf.allocation.rounding import Effort, prune, round_counts
from hpcmf.arrays import Bools, Floats, Ints

# Counts closer than this to a whole number are taken to be whole, and values this close to be equal.
WHOLE = 1e-3
EQUAL = 1e-6
# Rounding that loses more than this is tried again on more groups.
COARSE = 0.01
MOST_ROUNDED = 20
AT_NODES = Effort(4, 1, EQUAL)
# A quick search makes do with this gap, or with this many Newton steps.
QUICK_GAP, QUICK_STEPS = 0.02, 120


@dataclass
class Search:
    """The best whole counts so far for `program`, whose groups hold the models in `members`."""

    program: Program
    members: Bools
    model_costs: Floats
    counts: Floats
    value: float = np.inf

    def offer(self, counts: Floats, value: float) -> None:
        if value < self.value:
            self.counts, self.value = counts, value

    def round(self, real: Relaxed, effort: Effort) -> None:
        support = prune(self.program, real.counts, real.gains, max(effort.negligible, EQUAL))
        if self._round_on(support, real.counts, effort) > real.value * (1 + COARSE):
            # Groups that real counts can do without may be the small change that whole ones need.
            richest = np.argsort(-real.counts * self.program.costs, kind="stable")[:MOST_ROUNDED]
            wider = np.union1d(support, richest[real.counts[richest] > 0.05])
            if len(wider) > len(support):
                self._round_on(wider, real.counts, effort)

    def _round_on(self, support: Ints, real: Floats, effort: Effort) -> float:
        counts = np.zeros(len(real))
        counts[support], value = round_counts(self.program.restricted(support), real[support], effort)
        self.offer(counts, value)
        return value

    def branch(self, real: Floats, bound: float, enough: float, steps: float) -> float:
        """Search until the gap is `enough` or about `steps` Newton steps are spent. Returns the bound."""
        tick = count()
        pending = [(bound, next(tick), self.program, real)]
        closed = np.inf
        while pending and pending[0][0] < self.value * (1 - enough) and (steps > 0 or self.value == np.inf):
            if steps < -4000:
                break
            bound, _, program, real = heapq.heappop(pending)
            if (row := self._fractional(real)) is None:
                if len(support := np.flatnonzero(real > 0.5)):
                    self._round_on(support, np.round(real), AT_NODES)
                closed = min(closed, bound)
                continue
            below = float(np.floor(row @ real))
            for child in (program.with_row(row, below), program.with_row(-row, -below - 1)):
                if (node := self._relax(child, real)) is None:
                    continue
                steps -= node.steps
                if node.bound < self.value * (1 - EQUAL):
                    self.round(node, AT_NODES)
                    heapq.heappush(pending, (max(node.bound, bound), next(tick), child, node.counts))
                else:
                    closed = min(closed, node.bound)
        return min(closed, self.value, *(node[0] for node in pending))

    def _fractional(self, real: Floats) -> Floats | None:
        """What to branch on: the dearest model's evaluations or group's samples that are not whole."""
        by_model, by_group = (
            np.where(abs(totals - np.round(totals)) > WHOLE, costs, 0)
            for totals, costs in ((real @ self.members, self.model_costs), (real, self.program.costs))
        )
        if not by_model.any() and not by_group.any():
            return None
        if by_model.max() >= by_group.max() / 4:
            return self.members[:, by_model.argmax()] * 1.0
        return (np.arange(len(real)) == by_group.argmax()) * 1.0

    def _relax(self, program: Program, guess: Floats) -> Relaxed | None:
        """A node's real optimum, on the groups that it leaves open. None if it is plainly infeasible."""
        rows, limits = program.rows, program.limits
        open_ = ~(rows[limits == 0] != 0).any(axis=0)
        if not open_.any() or not rows[limits < 0][:, open_].any(axis=1).all():
            return None
        (groups,) = np.nonzero(open_)
        # Widening the rows by a hair leaves an interior where two of them fix a count.
        kept = limits != 0
        node = replace(program, rows=rows[kept], limits=limits[kept] + 1e-7)
        node = node if open_.all() else node.restricted(groups)
        core = core_groups(node, self.members[groups])
        solved = relax_all(node, core, EQUAL / 2, self.value * (1 - EQUAL), guess[groups])
        counts, gains = np.zeros((2, len(guess)))
        counts[groups], gains[groups] = solved.counts, solved.gains
        return replace(solved, counts=counts, gains=gains)


def core_groups(program: Program, members: Bools) -> Ints:
    """For each model and each row, the cheapest group that it applies to."""
    holds = np.concatenate([members.T, program.rows != 0])
    return np.unique(np.where(holds, program.costs, np.inf).argmin(axis=1)[holds.any(axis=1)])
