"""Whole counts: round the real optimum by a beam search, then branch and bound while the work limit lasts.

Counts are fixed one group at a time, dearest first. After each choice the groups still free are rescaled to
spend the budget or meet the tolerance again, so the cheap groups absorb the rounding of the dear ones.
"""

import heapq
from dataclasses import dataclass, replace
from itertools import count
from typing import NamedTuple

import numpy as np

from hpcmf.allocation.optimize.columns import core_groups, relax_all
from hpcmf.allocation.optimize.interior import Relaxed
from hpcmf.allocation.optimize.program import Program, rescale
from hpcmf.arrays import Bools, Floats, Ints

# Free counts stay above this, so that rescaling can always move them. It still rounds to none.
SEED = 0.01
MOST_GROUPS = 200  # Pruning takes a solve for each group kept, and optima need far fewer.
# Growth that may make up a shortfall, from round-off to doubling; densest where rounding's losses lie.
INFLATIONS = np.array([1e-9, 1e-6, 1e-5, 1e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 1])
# Values this close are equal, as the solver is no more accurate. Near an optimum the value is quadratic in
# the counts, so those are known only to the square root, and count as whole within it.
EQUAL, WHOLE = 1e-6, 1e-3
# Rounding that loses half a quick gap is tried again on this many groups, more than any optimum seen uses.
COARSE, MOST_ROUNDED = 0.01, 20
# A quick search makes do with this gap, or with this many Newton steps, about a dozen nodes. Covariances
# from a pilot are less certain than 2%, and the next round plans again.
QUICK_SEARCH = 0.02, 120


class Effort(NamedTuple):
    """`width` plans are kept; each tries `2 × reach` counts a step. A `negligible` loss is accepted."""

    width: int
    reach: int
    negligible: float


# Work grows as width × reach × groups. A chain has few groups and no matrix to solve, so it can afford the
# exhaustive beam; a quick solve and the many nodes of branch and bound get a narrow one.
QUICK = Effort(4, 1, 5e-4)
THOROUGH = Effort(16, 1, 1e-7)
EXHAUSTIVE = Effort(128, 4, 0)
AT_NODES = Effort(4, 1, EQUAL)


@dataclass
class Search:
    """The best whole counts so far for `program`, whose groups hold the models in `members`."""

    program: Program
    members: Bools
    model_costs: Floats
    counts: Floats
    value: float = np.inf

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
        if value < self.value:
            self.counts, self.value = counts, value
        return value

    def branch(self, real: Floats, bound: float, enough: float, steps: float) -> float:
        """Search until the gap is `enough` or about `steps` Newton steps are spent. Returns the bound."""
        tick = count()
        pending = [(bound, next(tick), self.program, real)]
        closed = np.inf
        while pending and pending[0][0] < self.value * (1 - enough) and (steps > 0 or self.value == np.inf):
            if steps < -4000:  # Still no feasible counts, after more work than a full search may take.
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


def round_counts(program: Program, real: Floats, effort: Effort) -> tuple[Floats, float]:
    """The best whole counts found, and their value."""
    rows, limits, costs = program.rows, program.limits, program.costs
    budgeted = program.objective.budget is not None
    at_cap = rows[(limits > 0) & (rows @ real > 0.99 * limits)].any(axis=0)
    # Rounding down would break a floor. A floor of 1 is safe with any count over 10.
    at_floor = rows[(limits < -1) & (rows @ real > 1.01 * limits - len(real))].any(axis=0)
    fine = (
        ~at_cap
        & ~at_floor
        & (real > 10)
        & (costs < effort.negligible * (real @ costs + program.objective.spent))
    )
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
