"""Sobol' indices as ratios of means, which every estimator of a mean can serve.

With `a`, `b` and `c` a model's centred values at `A`, `B` and `C_j` of a pick-freeze sample, these have the
output's variance as their mean, and the first-order and the total part of it that is due to factor `j`:

    D = (a - b)² / 2,    F = (c - b) (a - λ (b + c) / 2),    T = (c - b)² / 2.

`T` is Jansen's (1999). `F` is that of Saltelli et al. (2010) for `λ = 0` and Jansen's for `λ = 1`, and has
the same mean for any `λ`. An index `s = E[N] / E[D]`, with `N` either `F` or `T`, is linearised about an
estimate `ŝ`: to first order it is the mean of `ŝ + (N - ŝ D) / E[D]`. That is the feature which the weights,
the allocation and the error bar see. docs/derivations.md has more.
"""

import re
from collections.abc import Callable, Iterable, Sequence
from copy import copy

import numpy as np

from hpcmf.arrays import Bools, Floats, Group
from hpcmf.errors import InputError, unknown_name
from hpcmf.models.factors import Factors
from hpcmf.models.outputs import Layout
from hpcmf.statistics.covariance import pooled_covariance
from hpcmf.statistics.moments import GroupSamples, Moments
from hpcmf.statistics.quantities import (
    FEWEST_TO_RESCALE,
    Feature,
    Features,
    Quantity,
    quantities_of,
    scalar_named,
)

KINDS = ("first", "total")
_NAME = re.compile(r"\s*(sobol|first|total)\s*\((.+)\)\s*", re.IGNORECASE)
# Where a variance has cancelled to this share of its terms, what is left is round-off.
_CANCELLED = 1e-12
# The weights depend on `ŝ`, so it is improved in steps. A small step leaves them as they were.
_MOST_STEPS, _SETTLED = 4, 0.02
# A surrogate that explains less than this share of the variance could by itself save no more than that.
# With this many samples, a correlation of 0.8 is seldom taken for one of 0.5.
_LEAST_EXPLAINED, _FEWEST_TO_JUDGE = 0.25, 20


def index_name(kind: str, output: str, factor: str) -> str:
    return f"{kind}({output}, {factor})"


def names_indices(name: str, layout: Layout) -> bool:
    return name not in layout.outputs and _NAME.fullmatch(name) is not None


def indices_named(name: str, layout: Layout, factors: Factors) -> list[Quantity]:
    """All of an output's for `sobol(y)`, and one for `first(y, x)` or `total(y, x)`."""
    match = _NAME.fullmatch(name)
    assert match is not None
    kind, inside = match[1].lower(), match[2]
    if kind == "sobol":
        output = scalar_named(inside, layout)
        return [
            Quantity(index_name(kind, output, factor), kind, Feature(kind, output, factor=j))
            for j, factor in enumerate(factors.names)
            for kind in KINDS
        ]
    # Either name may hold commas of its own.
    cuts = [(inside[: at.start()].strip(), inside[at.end() :].strip()) for at in re.finditer(",", inside)]
    if not cuts:
        example = index_name(kind, inside.strip(), factors.names[0])
        raise InputError(f'{name!r} names no input. Write "{example}", or "sobol({inside.strip()})" for all.')
    output, factor = max(cuts, key=lambda cut: (cut[0] in layout.outputs, cut[1] in factors.names))
    output = scalar_named(output, layout)
    if factor not in factors.names:
        raise unknown_name(f"input or group in {name!r}:", factor, factors.names)
    return [Quantity(name, kind, Feature(kind, output, factor=factors.names.index(factor)))]


def quantities_with_indices(layout: Layout, names: Iterable[str], factors: Factors | None) -> list[Quantity]:
    """As `quantities_of`, followed by the indices. One index of an output brings the others with it."""
    names = list(names)
    wanted = [name for name in names if names_indices(name, layout)]
    quantities = quantities_of(layout, [name for name in names if name not in wanted])
    if not wanted:
        return quantities
    if factors is None:
        raise InputError(
            f"{wanted[0]!r} needs samples of a special design, which this campaign did not take. Put it in "
            "`quantities` and run in a new directory. `hpcmf report` gives a first look from these samples."
        )
    named = [index for name in wanted for index in indices_named(name, layout, factors)]
    outputs = dict.fromkeys(index.feature.output for index in named)
    whole = [index for output in outputs for index in indices_named(f"sobol({output})", layout, factors)]
    return [*quantities, *dict.fromkeys([*whole, *named])]


def features_of(
    layout: Layout, quantities: Sequence[Quantity], factors: Factors | None, failures: bool = False
) -> Features:
    if factors is None:
        return Features(layout, quantities, failures)
    return PickFreezeFeatures(layout, quantities, factors.runs)


class PickFreezeFeatures(Features):
    """Of samples that hold a model's values on all their runs side by side.

    An index's row is its `N`, and any other feature is the average over `A` and `B`. The `D` of each output
    that has indices follows the usual rows. The products of those follow the usual ones, and then each
    `N Dᵀ`, so that `linearised` can give the exact moments of `N - ŝ D` for any `ŝ`.
    """

    def __init__(self, layout: Layout, quantities: Sequence[Quantity], runs: int) -> None:
        wide = copy(layout)
        wide.widths = [runs * width for width in layout.widths]
        super().__init__(wide, quantities, failures=True)
        self.runs = runs
        self.indices = np.flatnonzero([feature.kind in KINDS for feature in self.all])
        self.derived = [s for s in self.derived if self.all[s].kind not in KINDS]
        outputs = list(dict.fromkeys(self.all[s].output for s in self.indices))
        self.output_of = np.array([outputs.index(self.all[s].output) for s in self.indices], dtype=int)
        self._values = [self.index(Feature("value", output)) for output in outputs]
        self._rows = [
            [[self.index(Feature(kind, output, factor=j)) for j in range(runs - 2)] for kind in KINDS]
            for output in outputs
        ]
        self._origins, self._units = np.zeros((2, len(outputs), len(layout.columns)))
        self._blends = np.zeros((len(outputs), runs - 2, 1, 1))

    def calibrate(self, reference: int, group: Group, values: Sequence[Floats]) -> None:
        """Each model is centred and scaled by its own values, and `λ` follows the first model's indices."""
        super().calibrate(reference, group, values)
        self._units[:] = 1
        values = self._succeeded(group, values)
        for place in range(len(self._values) if len(values[0]) else 0):
            runs = self._runs(place, group, values)
            spreads = runs[:2].std(axis=(0, 2))
            self._origins[place], self._units[place] = runs[:2, 0].mean(), spreads[0] or 1
            self._origins[place, group] = runs[:2].mean(axis=(0, 2))
            if 2 * runs.shape[-1] >= FEWEST_TO_RESCALE:
                self._units[place, group] = np.where(spreads > 0, spreads, self._units[place, 0])
            steps = (runs[:, 0] - runs[1, 0]) / self._units[place, group[0]]
            total = np.minimum((steps[2:] ** 2).sum(axis=1) / ((steps[0] ** 2).sum() or 1), 1)
            # Of least variance where the output is a sum of normal terms, one for each factor.
            self._blends[place, :, 0, 0] = total / (2 - total)

    def of(self, group: Group, values: Sequence[Floats]) -> Floats:
        values = self._succeeded(group, values)
        rows = np.empty((len(self.owner) + len(self._values), len(group), len(values[0])))
        at_b = [part[:, part.shape[1] // self.runs :] for part in values]
        rows[: len(self.owner)] = (super().of(group, values) + super().of(group, at_b)) / 2
        for place, (firsts, totals) in enumerate(self._rows):
            runs = self._runs(place, group, values) - self._origins[place, group, None]
            runs *= (self.present[self._values[place], group] / self._units[place, group])[:, None]
            a, b, c = runs[0], runs[1], runs[2:]
            rows[firsts] = (c - b) * (a - self._blends[place] / 2 * (b + c))
            rows[totals] = (c - b) ** 2 / 2
            rows[len(self.owner) + place] = (a - b) ** 2 / 2
        return rows

    def products(self, centred: Floats) -> Floats:
        usual, variances = super().products(centred), centred[..., len(self.owner) :, :, :]
        if not variances.shape[-3]:
            return usual
        across = centred[..., self.indices, :, :] @ variances[..., self.output_of, :, :].mT
        return np.concatenate([usual, variances @ variances.mT, across], axis=-3)

    def runs_worth(self, quantity: Quantity) -> int:
        """What a sample's covariance is multiplied by to compare it with plain runs, each at its own cost."""
        return self.runs if quantity.kind in KINDS else 2

    def _succeeded(self, group: Group, values: Sequence[Floats]) -> Sequence[Floats]:
        """A sample is left out if any of its high-fidelity runs failed."""
        if group[0] or not (failed := np.isnan(values[0]).any(axis=1)).any():
            return values
        return [part[~failed] for part in values]

    def _runs(self, place: int, group: Group, values: Sequence[Floats]) -> Floats:
        """One output's values `[run, model, sample]`, with the stand-in where a surrogate failed."""
        row, runs = self._values[place], np.empty((self.runs, len(group), len(values[0])))
        for position, (model, part) in enumerate(zip(group, values, strict=True)):
            runs[:, position] = part[:, self._sources[model][row] :: part.shape[1] // self.runs].T
        failed = np.isnan(runs)
        return np.where(failed, self.stand_ins[row, group, None], runs) if failed.any() else runs


def linearised(
    sampled: Sequence[GroupSamples], features: Features, estimate: Callable[[list[GroupSamples]], Floats]
) -> Callable[[GroupSamples], GroupSamples]:
    """The map to the features `ŝ + (N - ŝ D) / E[D]`, with `ŝ` and `E[D]` estimated from `sampled`.

    `estimate` gives the means of scalar features from all models. The reference model's own samples, which
    may be few, only give it a point to start from.
    """
    if not isinstance(features, PickFreezeFeatures) or not len(features.indices):
        return lambda same: same
    rows, indices, output_of = len(features.owner), features.indices, features.output_of
    useful = _useful_models(sampled, features)
    ratios, variances = np.zeros(len(indices)), np.ones(output_of.max() + 1)
    if own := [each.moments for each in sampled if 0 in each.group]:
        means = np.average([each.mean[:, 0] for each in own], axis=0, weights=[each.samples for each in own])
        variances = np.where(means[rows:] > 0, means[rows:], 1)
        ratios = (means[indices] / variances[output_of]).clip(0, 1)
    for _ in range(_MOST_STEPS if own else 0):
        found = estimate([_differences(each, features, ratios, useful) for each in sampled])
        variances = np.where(found[len(indices) :] > 0, found[len(indices) :], variances)
        before, ratios = ratios, (ratios + found[: len(indices)] / variances[output_of]).clip(0, 1)
        if np.abs(ratios - before).max() < _SETTLED:
            break

    def mapped(each: GroupSamples) -> GroupSamples:
        _, (count, mean, scatter, parts), head = _differences(each, features, ratios, useful)
        scale, own = 1 / variances[output_of], slice(len(indices))
        whole = each.moments.mean[:rows].copy(), each.moments.scatter[: len(features.all)].copy()
        heads = each.head[:rows].copy()
        whole[0][indices] = ratios[:, None] + scale[:, None] * mean[own]
        whole[1][indices] = scale[:, None, None] ** 2 * scatter[own]
        heads[indices] = ratios[:, None, None] + scale[:, None, None] * head[own]
        octaves = {
            at: part._replace(means=part.means[:rows].copy()) for at, part in each.moments.octaves.items()
        }
        for at, part in octaves.items():
            part.means[indices] = ratios[:, None, None] + scale[:, None, None] * parts[at].means[own]
        return GroupSamples(each.group, Moments(count, *whole, octaves), heads)

    return mapped


def scalar_means(sampled: Sequence[GroupSamples], costs: Floats, weigh: Callable[..., Floats]) -> Floats:
    """`weigh(groups, counts, covariance)` gives the weights `[row, group, model]`."""
    groups, counts = [each.group for each in sampled], np.array([each.moments.samples for each in sampled])
    covariance = np.ones((len(sampled[0].head), 1, 1))
    if len(costs) > 1:
        scatters = [each.moments.scatter[None] for each in sampled]
        covariance = pooled_covariance(groups, scatters, counts[:, None] - 1.0, costs, None)[0]
    weights = weigh(groups, counts, covariance)
    terms = [(weights[:, k, each.group] * each.moments.mean).sum(axis=1) for k, each in enumerate(sampled)]
    return np.sum(terms, axis=0)


def _useful_models(sampled: Sequence[GroupSamples], features: PickFreezeFeatures) -> Bools:
    """`[output, model]`: whether a model's `N`, over all an output's indices, follow the reference model's.

    They are products, so a model of other physics has outliers of its own. Those would swamp the pooled
    covariance, and spoil the weights of the good surrogates too.
    """
    shape = features.output_of.max() + 1, len(features.layout.columns)
    sums, counts = np.zeros((3, *shape)), np.zeros(shape[1])
    for group, moments, _ in (each for each in sampled if 0 in each.group):
        scatter = np.zeros((shape[0], len(group), len(group)))
        np.add.at(scatter, features.output_of, moments.scatter[features.indices])
        sums[:, :, group] += np.broadcast_arrays(scatter[:, 0], scatter[:, :1, 0], scatter.diagonal(0, 1, 2))
        counts[list(group)] += moments.samples
    return (sums[0] ** 2 >= _LEAST_EXPLAINED * sums[1] * sums[2]) | (counts < _FEWEST_TO_JUDGE)


def _differences(
    sampled: GroupSamples, features: PickFreezeFeatures, ratios: Floats, useful: Bools
) -> GroupSamples:
    """The rows `N - ŝ D`, followed by each `D`. They are constant for a model that is not `useful`."""
    group, (count, mean, scatter, octaves), head = sampled
    rows, indices, output_of = len(features.owner), features.indices, features.output_of
    of_d, across = np.split(scatter[len(features.all) :], [len(mean) - rows])
    s = ratios[:, None, None]
    apart = scatter[indices] + s**2 * of_d[output_of]
    together = apart - s * (across + across.mT)
    varies = together.diagonal(axis1=1, axis2=2) > _CANCELLED * apart.diagonal(axis1=1, axis2=2)
    used = useful[:, group]
    varies &= used[output_of]
    together *= varies[:, :, None] & varies[:, None, :]
    means = mean[indices] - s[:, 0] * mean[rows + output_of]
    kept = np.concatenate([used[output_of], used])
    scatters = np.concatenate([together, of_d * used[:, :, None] * used[:, None, :]])

    def mapped(each: Floats) -> Floats:
        own = np.where(varies[..., None], each[indices] - s * each[rows + output_of], means[..., None])
        return kept[..., None] * np.concatenate([own, each[rows:]])

    octaves = {at: part._replace(means=mapped(part.means)) for at, part in octaves.items()}
    moments = Moments(count, kept * np.concatenate([means, mean[rows:]]), scatters, octaves)
    return GroupSamples(group, moments, mapped(head))
