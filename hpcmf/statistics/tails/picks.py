"""Which samples of the pool go on to a costlier model, and with what probability.

The pool is the screen's own stream. Each of its samples has a uniform number `u`, and is run at a level if
`u` is below its probability there. That is `min(λ a, p)`, where `a` is a rate that follows the next cheaper
model's value, and `p` is the probability at that model's level. Taking `λ` as the first priority `u / a` left
out gives exactly the count wanted, and no bias (Duffield, Lund and Thorup 2007).
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from hpcmf.arrays import Floats
from hpcmf.statistics.tails.links import FAILED

# A rate that is constant on so many strata adds about 1% to the variance of a smooth one.
STRATA = 32
# As a share of the mean: every sample has some chance.
LEAST_RATE = 1e-6

Values = Mapping[str, Floats]  # by output, `[level, sample]`, NaN where a model has not run


class Strata(NamedTuple):
    """A step function of a model's value: the variance that running the next model would remove."""

    edges: list[float]
    variances: list[float]

    @classmethod
    def of(cls, values: Floats, weights: Floats, variances: Floats) -> Self:
        """Most strata go where the picks will. The last is for failed samples."""
        order = np.argsort(values)
        values, weights, variances = values[order], weights[order], variances[order]
        picked = weights * np.sqrt(variances)
        mass = np.cumsum(3 * picked / (picked.sum() or 1) + weights / weights.sum())
        cuts = np.searchsorted(mass, np.linspace(0, mass[-1], STRATA + 1)[1:-1])
        # Both sides of a cut, so that a stratum with few picks does not reach into one with many.
        inner = values[np.r_[np.maximum(cuts - 1, 0), cuts]]
        edges = np.unique(np.r_[inner[inner != FAILED], np.finfo(float).max])
        strata = np.searchsorted(edges, values)
        sizes, sums = (np.bincount(strata, each, len(edges) + 1) for each in (weights, weights * variances))
        seen = np.flatnonzero(sizes)
        means = np.interp(np.arange(len(sizes)), seen, sums[seen] / sizes[seen])
        return cls(
            edges.tolist(), (means + (LEAST_RATE * picked.sum() / weights.sum()) ** 2 + 1e-300).tolist()
        )

    def at(self, values: Floats) -> Floats:
        return np.array(self.variances)[np.searchsorted(self.edges, values)]


class Rule(NamedTuple):
    """One level's picks in one wave.

    Attributes:
        strata: by output.
        factor: `λ`.
        total: the level's picks, those of earlier waves included.
    """

    strata: dict[str, Strata]
    factor: float = 1.0
    total: int = 0

    def rates(self, values: Values, level: int) -> Floats:
        """`λ a`, from the values of the level below. It is infinite where that has not run."""
        cheaper = {output: values[output][level + 1] for output in self.strata}
        return np.where(
            np.isnan(next(iter(cheaper.values()))), np.inf, self.factor * self.deviations(cheaper)
        )

    def deviations(self, cheaper: Mapping[str, Floats]) -> Floats:
        """`a`, from one model's values by output."""
        return np.sqrt(sum(strata.at(cheaper[output]) for output, strata in self.strata.items()))


class Wave(NamedTuple):
    """The size of the pool, and by level the new picks planned and the rules that have been made so far."""

    pool: int
    planned: list[int]
    rules: list[Rule | None]

    def to_json(self) -> dict[str, Any]:
        rules = [
            rule and {**rule._asdict(), "strata": {k: list(v) for k, v in rule.strata.items()}}
            for rule in self.rules
        ]
        return {"pool": self.pool, "planned": list(self.planned), "rules": rules}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        def rule(each: dict[str, Any]) -> Rule:
            return Rule(
                {name: Strata(*pair) for name, pair in each["strata"].items()}, each["factor"], each["total"]
            )

        return cls(stored["pool"], list(stored["planned"]), [each and rule(each) for each in stored["rules"]])


def densities(waves: Sequence[Wave], values: Values, levels: int, nested: bool = True) -> Floats:
    """`[level, sample]`: how many picks are expected per unit probability of inputs with these values.

    Not `nested`, it is as if each level had the whole pool to pick from.
    """
    samples = next(iter(values.values())).shape[1]
    total, below = np.zeros((levels, samples)), 0
    for size in sorted({wave.pool for wave in waves}):
        chances = np.zeros((levels + 1, samples))
        chances[-1] = 1
        for level, rule in _in_order([wave for wave in waves if wave.pool >= size]):
            most = chances[level + 1] if nested else 1
            chances[level] = np.maximum(chances[level], np.minimum(rule.rates(values, level), most))
        total, below = total + (size - below) * chances[:-1], size
    return total


def _in_order(waves: Sequence[Wave]) -> Iterator[tuple[int, Rule]]:
    for wave in waves:
        yield from ((level, rule) for level, rule in reversed(list(enumerate(wave.rules))) if rule)
