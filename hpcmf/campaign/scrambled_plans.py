"""Which groups get how many scrambled points.

A group's variance no longer falls as `1 / n`, so the convex program for independent samples does not apply.
Its solution is one proposal for the groups, and chains of models are others. For each proposal, weights and
sizes are improved in turn. Then models and groups are left out, one at a time, where that helps: with fast
rates, a few large groups beat many small ones.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hpcmf.allocation.levels import LevelMethod
from hpcmf.allocation.methods import METHODS
from hpcmf.allocation.optimize.rungs import best_rungs
from hpcmf.allocation.result import Allocation
from hpcmf.allocation.solve import estimator_weights
from hpcmf.allocation.specification import Chain, Specification, membership
from hpcmf.arrays import Floats, Group, Ints
from hpcmf.limits import MAX_SAMPLES
from hpcmf.models.scrambles import SCRAMBLES
from hpcmf.statistics.convergence import USUAL_RATE, Convergence, Curves

# Powers of two, and three steps between each pair, which pay where the rate is slow.
LADDER = (2, 3, 4, 6, 8, 12, 16, 24, *(SCRAMBLES * step << m for m in range(45) for step in (4, 5, 6, 7)))
ALTERNATIONS = 3
# With more models than this, only those that independent samples would use are tried.
FEW_MODELS = 8


class Term(NamedTuple):
    """A stream's part in the estimate. Only one that is `open` can get more samples."""

    group: Group
    samples: int
    scrambled: bool
    open: bool


class Sizes(NamedTuple):
    """A plan. `value` is the risk for a budget, or the cost for a tolerance.

    Attributes:
        chosen: the groups that were proposed. Streams that were begun are among the `terms` too.
        counts, worth: each term's samples, and how many independent ones would do as well.
    """

    value: float
    chain: Chain
    chosen: tuple[Group, ...]
    terms: list[Term]
    counts: Ints
    worth: Floats
    curves: Curves


@lru_cache(maxsize=1024)
def _rungs(low: int, high: int) -> tuple[int, ...]:
    return tuple(dict.fromkeys([low, *(size for size in LADDER if low < size < high), high]))


class Search:
    """`rows` are the features behind the specification's outputs, and `terms` the streams in hand."""

    def __init__(
        self,
        spec: Specification,
        convergence: Convergence,
        rows: Ints,
        terms: Sequence[Term],
        method: str,
    ) -> None:
        self.spec, self._convergence, self._rows, self._terms = spec, convergence, rows, list(terms)
        self._method, self._covariance = METHODS[method], np.nan_to_num(spec.covariance)
        varies = spec.covariance.diagonal(axis1=1, axis2=2) > 0
        self._unknown = (np.isnan(spec.covariance) & varies[:, :, None] & varies[:, None]).any(axis=0)
        self._useful = varies.any(axis=0) & (spec.allowed.room > 0) & spec.allowed.coupled.diagonal()
        self._tried: dict[tuple[Chain, tuple[Group, ...]], Sizes | None] = {}

    def best(self, proposal: Allocation, chain: Chain, free: bool) -> Sizes | None:
        """From the best plan for independent samples and the `chain` so far. Unless `free`, just sizes."""
        taken, levelled = self.spec.allowed.taken, isinstance(self._method, LevelMethod)
        pairs = zip(proposal.groups, proposal.counts.tolist(), strict=True)
        groups = tuple(group for group, count in pairs if count > taken.get(group, 0))
        found = [self._along(proposal.chain, 0) if levelled else self.sized((), groups)]
        if not free:
            return found[0]
        used = {model for group in groups for model in group}
        used |= {m for term in self._terms if len(term.group) < len(self._useful) for m in term.group}
        models = [m for m in np.flatnonzero(self._useful).tolist() if m and (m in used or self._few)]
        ordered = (0, *sorted(models, key=lambda model: -self.spec.costs[model]))
        if levelled:
            found += [self._along(each, 0) for each in (chain or (0,), ordered)]
            start = _best(found)
            return _best([*found, start and self._without_models(start.chain, 0), self._along((0,), 0)])
        widest = min(self.spec.allowed.largest or len(ordered), len(ordered))
        found += [self.sized((), ()), self._without_models(ordered, widest), self._along(ordered, 2)]
        best = _best(found)
        for group in best.chosen if best else ():
            assert best is not None
            best = _best([best, self.sized((), tuple(each for each in best.chosen if each != group))])
        return best

    @property
    def _few(self) -> bool:
        return len(self._useful) <= FEW_MODELS

    def _without_models(self, chain: Chain, width: int) -> Sizes | None:
        best = self._along(chain, width)
        for model in chain[1:]:
            shorter = tuple(each for each in chain if each != model)
            if (tried := self._along(shorter, width)) and (best is None or tried.value < best.value):
                best, chain = tried, shorter
        return best

    def _along(self, chain: Chain, width: int) -> Sizes | None:
        """The method's own groups for this chain, or else each model with the next, `width` in all."""
        if isinstance(self._method, LevelMethod):
            groups, own = self._method.groups(chain), chain
            needed = [(0, model) for model in chain] if self._method.nested else groups
        else:
            groups, own = [tuple(sorted(chain[at : at + width])) for at in range(len(chain))], ()
            needed = groups
        if any(self._unknown[np.ix_(group, group)].any() for group in needed):
            return None
        return self.sized(own, tuple(filter(self.spec.allowed.allow, groups)))

    def in_hand(self, chain: Chain) -> Floats:
        """The outputs' variances on the samples taken."""
        terms = self._terms
        worth = counts = np.array([term.samples for term in terms], dtype=float)
        for _ in range(ALTERNATIONS):
            single, curves = self._terms_at(chain, terms, worth)
            shapes = np.array(
                [_shape(curves, k, term, (term.samples,))[:, 0] for k, term in enumerate(terms)]
            )
            worth = _worth(single, shapes, counts)
        return (single * shapes).sum(axis=0)

    def sized(self, chain: Chain, groups: tuple[Group, ...]) -> Sizes | None:
        """The best sizes for these groups and the streams in hand. None if they cannot meet the goal."""
        if (chain, groups) not in self._tried:
            self._tried[chain, groups] = self._sized(chain, groups)
        return self._tried[chain, groups]

    def _sized(self, chain: Chain, groups: tuple[Group, ...]) -> Sizes | None:
        spec, objective = self.spec, self.spec.objective
        terms = [
            term._replace(open=term.open and (not chain or term.group in groups)) for term in self._terms
        ]
        begun = {term.group for term in terms if term.open}
        terms += [Term(group, 0, True, True) for group in groups if group not in begun]
        members = membership([term.group for term in terms], len(spec.costs))
        if not members[:, 0].any() or (bounds := self._bounds(terms, groups)) is None:
            return None
        (low, high), prices = bounds, members @ spec.costs
        have = np.array([term.samples for term in terms])
        # To begin with, the chosen groups share the money equally.
        money = (objective.left if objective.budget else 4 * objective.spent + prices.sum()) / len(terms)
        worth = np.clip(have + money * np.array([term.group in groups for term in terms]) / prices, low, high)
        worth *= np.maximum(worth / SCRAMBLES * [term.scrambled for term in terms], 1) ** (USUAL_RATE - 1)
        best = None
        for _ in range(ALTERNATIONS):
            single, curves = self._terms_at(chain, terms, worth)
            if (counts := self._within_caps(terms, single, curves, low, high)) is None:
                # These weights may lean on a group that cannot grow. The next trust only those that can.
                counts, value = high, math.inf
                if objective.budget is not None:
                    return None
            else:
                value = float((counts - have) @ prices)
            shapes = np.array(
                [_shape(curves, k, terms[k], (n,))[:, 0] for k, n in enumerate(counts.tolist())]
            )
            worth = _worth(single, shapes, counts)
            if objective.budget is not None:
                value = float(objective.risk((single * shapes).sum(axis=0)))
            settled = best is not None and (counts == best.counts).all()
            if value < (best.value if best else math.inf):
                best = Sizes(value, chain, groups, terms, counts, worth, curves)
            if settled:
                break
        return best

    def _terms_at(self, chain: Chain, terms: Sequence[Term], worth: Floats) -> tuple[Floats, Curves]:
        """Under the weights for samples of this worth: one sample's variance `[term, output]`, and curves."""
        groups = [term.group for term in terms]
        weights = estimator_weights(self._method.name, chain, groups, worth, self.spec.covariance)
        single = np.maximum(((weights @ self._covariance) * weights).sum(axis=-1).T, 0)
        return single, self._convergence.curves(groups, weights, self._rows)

    def _bounds(self, terms: Sequence[Term], groups: Sequence[Group]) -> tuple[Ints, Ints] | None:
        """Each term's least and greatest size. A model's floor falls to the first group that holds it."""
        allowed, have = self.spec.allowed, np.array([term.samples for term in terms])
        low, high = np.where(have > 0, have, LADDER[0]), have.copy()
        places = {group: place for place, group in enumerate(groups)}
        order = sorted(range(len(terms)), key=lambda k: (places.get(terms[k].group, math.inf), -have[k]))
        for model in np.flatnonzero(allowed.owed).tolist():
            holding = [k for k in order if terms[k].open and model in terms[k].group]
            if not holding:
                return None
            low[holding[0]] += max(int(allowed.owed[model]) - (low - have)[holding].sum(), 0)
        for k, (group, samples, _, is_open) in enumerate(terms):
            if is_open:
                bought = self.spec.objective.left / float(self.spec.costs.take(group).sum())
                high[k] += int(
                    max(min(bought, float(allowed.room.take(group).min()), MAX_SAMPLES - samples), 0)
                )
        return (low, high) if (low <= high).all() else None

    def _within_caps(
        self, terms: Sequence[Term], single: Floats, curves: Curves, low: Ints, high: Ints
    ) -> Ints | None:
        """Groups that together would pass a model's cap share what it leaves, in proportion."""
        spec, have = self.spec, np.array([term.samples for term in terms])
        members = membership([term.group for term in terms], len(spec.costs))
        prices = members @ spec.costs
        while (low <= high).all():
            rungs = [_rungs(*ends) for ends in zip(low.tolist(), high.tolist(), strict=True)]
            places = np.minimum(
                np.arange(max(map(len, rungs))), np.array([[len(each) - 1] for each in rungs])
            )
            sizes = np.array([np.take(each, at) for each, at in zip(rungs, places, strict=True)])
            shapes = [_shape(curves, k, terms[k], each).T[places[k]] for k, each in enumerate(rungs)]
            costs, variances = (sizes - have[:, None]) * prices[:, None], single[:, None] * np.array(shapes)
            if (best := best_rungs(costs, variances, spec.objective)) is None:
                return None
            counts = sizes[np.arange(len(terms)), best]
            if not len(over := np.flatnonzero((counts - have) @ members > spec.allowed.room)):
                return counts
            own, spare = members[:, over[0]], counts - low
            room = spec.allowed.room[over[0]] - (low - have) @ own
            if room < 0:
                return None
            high = np.where(own, low + np.floor(spare * (room / (spare @ own))).astype(int), high)
        return None


def _shape(curves: Curves, k: int, term: Term, sizes: tuple[int, ...]) -> Floats:
    """`[output, size]`: the variance of the term's mean over that of one sample."""
    if term.scrambled:
        return curves.guarded(k, sizes)
    return np.ones((curves.rates.shape[1], 1)) / sizes


def _worth(single: Floats, shapes: Floats, counts: Floats | Ints) -> Floats:
    """One number for all outputs, in which each counts by its variance."""
    total = (single * shapes).sum(axis=1)
    return np.where(total > 0, single.sum(axis=1) / np.where(total > 0, total, 1), counts)


def _best(plans: Sequence[Sizes | None]) -> Sizes | None:
    return min(filter(None, plans), key=lambda plan: plan.value, default=None)
