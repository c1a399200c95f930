"""What can be estimated: an output's mean, `var(y)`, `sd(y)`, or a probability such as `P(y > 2)`."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcmf.arrays import Floats, Group, Ints
from hpcmf.errors import InputError, unknown_name
from hpcmf.models.outputs import Layout


class Feature(NamedTuple):
    """A function of one output whose mean is estimated: its `value`, centred `square`, or being `above`."""

    kind: str
    output: str
    threshold: float = 0.0
    factor: int = 0  # of a Sobol' index


@dataclass(frozen=True)
class Quantity:
    """`kind` is `mean`, `var`, `sd`, `above` or `below`."""

    name: str
    kind: str
    feature: Feature


def quantities_of(layout: Layout, names: Iterable[str] = ()) -> list[Quantity]:
    """Every output's mean, then the quantities with these names."""
    return [_parsed(name, layout) for name in dict.fromkeys([*layout.outputs, *names])]


def _parsed(name: str, layout: Layout) -> Quantity:
    if name in layout.outputs:
        return Quantity(name, "mean", Feature("value", name))
    if spread := re.fullmatch(r"(var|sd)\s*\((.+)\)", name.strip(), re.IGNORECASE):
        return Quantity(name, spread[1].lower(), Feature("square", _scalar(spread[2], layout)))
    if tail := re.fullmatch(r"P\s*\((.+?)([<>]=?)([^<>]+)\)", name.strip(), re.IGNORECASE):
        output, relation, threshold = _scalar(tail[1], layout), tail[2], _threshold(tail[3], name)
        if relation in (">=", "<"):
            threshold = math.nextafter(threshold, -math.inf)
        return Quantity(name, "above" if ">" in relation else "below", Feature("above", output, threshold))
    if "(" in name:
        example = layout.outputs[0]
        raise InputError(
            f'{name!r} is not a quantity. Write "var({example})", "sd({example})", "sobol({example})" or '
            f'"P({example} > 2.5)".'
        )
    raise unknown_name("output", name, layout.outputs)


def _scalar(text: str, layout: Layout) -> str:
    output = text if text in layout.outputs else text.strip()
    if output not in layout.outputs:
        raise unknown_name("output", output, layout.outputs)
    if output in layout.inner_products:
        raise InputError(f"Only the mean of the field {output!r} can be estimated. Add a scalar output.")
    return output


def _threshold(text: str, name: str) -> float:
    try:
        if math.isfinite(threshold := float(text)):
            return threshold
    except ValueError:
        pass
    raise InputError(f"The threshold in {name!r} is not a number. Write it like 2.5 or -1e-3.")


# With fewer shared samples a standard deviation is uncertain by over a quarter, too much to rescale by.
FEWEST_TO_RESCALE = 8


class Features:
    """Scalar features take one row each, and the fields' entries follow.

    Squares and thresholds are taken of `(value - centre) * slope`, which `calibrate` fits for each model so
    that a biased surrogate's squares and exceedances still follow the reference model's.

    Where a surrogate failed, a fixed stand-in takes its place. That makes it another surrogate, and as its
    weights sum to zero, the estimate stays unbiased. `failures` says that there may be any.
    """

    def __init__(self, layout: Layout, quantities: Sequence[Quantity], failures: bool = False) -> None:
        self.layout, self.quantities = layout, list(quantities)
        wanted = dict.fromkeys(quantity.feature for quantity in quantities)
        self.all = sorted(wanted, key=lambda feature: feature.output in layout.inner_products)
        sizes = [layout.size(feature.output) for feature in self.all]
        self.owner = np.repeat(np.arange(len(sizes)), sizes)
        self.starts = np.cumsum([0, *sizes])
        self.scalars = sum(feature.output not in layout.inner_products for feature in self.all)
        self.indicators = np.array([feature.kind == "above" for feature in self.all])
        self.present = np.array([[f.output in given for given in layout.columns] for f in self.all])
        self.derived = [s for s, feature in enumerate(self.all) if feature.kind != "value"]
        self.centres, self.slopes = np.zeros(self.present.shape), np.ones(self.present.shape)
        self.units = np.ones(len(self.all))
        self.reference, self.calibrated = 0, not (self.derived or failures)
        self.stand_ins = np.zeros((len(self.owner), len(layout.columns)))
        self._sources = [self._columns(columns) for columns in layout.columns]

    def index(self, feature: Feature) -> int:
        return self.all.index(feature)

    def rows(self, feature: int) -> slice:
        return slice(self.starts[feature], self.starts[feature + 1])

    def calibrate(self, reference: int, group: Group, values: Sequence[Floats]) -> None:
        """Fit centres and slopes to a group's samples. Its first model stands in for an absent reference."""
        self.reference, self.calibrated = reference, True
        self._choose_stand_ins(group, values)
        raw = self._raw(group, values)[self.derived]
        if not raw.shape[-1]:
            return
        means, own = raw.mean(axis=-1), group.index(reference) if reference in group else 0
        self.centres[self.derived] = means[:, own, None]
        self._choose_units(np.ptp(raw[:, own], axis=-1), means[:, own])
        if raw.shape[-1] >= FEWEST_TO_RESCALE:
            centred = raw - means[..., None]
            spread, together = (centred**2).sum(axis=-1), (centred * centred[:, own, None]).sum(axis=-1)
            ratios = np.sqrt(spread[:, own, None] / np.where(spread > 0, spread, 1))
            self.centres[np.ix_(self.derived, group)] = means
            self.slopes[np.ix_(self.derived, group)] = np.where(together != 0, np.sign(together) * ratios, 1)

    def of(self, group: Group, values: Sequence[Floats]) -> Floats:
        """`[row, model, sample]`. Samples on which the high-fidelity model failed are left out."""
        features = self._raw(group, values)
        for s in self.derived:
            centres, slopes = self.centres[s, group, None], self.slopes[s, group, None]
            if self.all[s].kind == "square":
                features[s] = ((features[s] - centres) * slopes / self.units[s]) ** 2
                continue
            threshold = self.all[s].threshold
            mapped = centres + (threshold - self.centres[s, self.reference]) / slopes
            # The reference model's own threshold must not suffer round-off.
            mapped[(centres == self.centres[s, self.reference]) & (slopes == 1)] = threshold
            features[s] = (features[s] - mapped) * np.sign(slopes) > 0
        if not self.present.all():
            features *= self.present[:, group][self.owner, :, None]
        return features

    def products(self, centred: Floats) -> Floats:
        """Sums over samples of the models' inner products: `[..., feature, model, model]`.

        For a field this gives the scalar covariance of Croci 2023, (26).
        """
        scalars = centred[..., : self.scalars, :, :]
        parts = [scalars @ scalars.mT]
        for s in range(self.scalars, len(self.all)):
            field = np.moveaxis(centred[..., self.rows(s), :, :], -3, 0)
            parts.append((field @ self._weighted(s, field).mT).sum(axis=0)[..., None, :, :])
        return np.concatenate(parts, axis=-3) if len(parts) > 1 else parts[0]

    def squares(self, residuals: Floats) -> Floats:
        """Squared norms, from `[row, sample]` to `[feature, sample]`."""
        fields = [
            (residuals[self.rows(s)] * self._weighted(s, residuals[self.rows(s)])).sum(axis=0)
            for s in range(self.scalars, len(self.all))
        ]
        return np.vstack([residuals[: self.scalars] ** 2, *fields]) if fields else residuals**2

    def size_of(self, feature: int, value: float | Floats) -> float:
        """A scalar itself, or the norm of a field."""
        if isinstance(value, np.ndarray):
            return float(np.vdot(value, self._weighted(feature, value))) ** 0.5
        return value

    def _columns(self, given: dict[str, slice]) -> Ints:
        """The column of a model's values behind each row. Any will do for an output that the model lacks."""
        columns = np.zeros(len(self.owner), dtype=int)
        for s, feature in enumerate(self.all):
            if feature.output in given:
                columns[self.rows(s)] = range(given[feature.output].start, given[feature.output].stop)
        return columns

    def _weighted(self, feature: int, field: Floats) -> Floats:
        matrix = self.layout.inner_products[self.all[feature].output]
        return (matrix @ field.reshape(len(field), -1)).reshape(field.shape)

    def _choose_units(self, ranges: Floats, means: Floats) -> None:
        """A square's variance is a fourth power, so an extreme output is squared in a unit of its size."""
        for s, size in zip(self.derived, np.where(ranges > 0, ranges, np.abs(means)), strict=True):
            if self.all[s].kind == "square" and abs(exponent := math.frexp(size)[1]) > 60:
                self.units[s] = 2.0**exponent  # dividing by a power of two is exact
        for name, kind, feature in ((each.name, each.kind, each.feature) for each in self.quantities):
            if kind == "var" and not 2.0**-230 < (unit := self.units[self.index(feature)]) < 2.0**230:
                raise InputError(
                    f"The error of {name!r} is out of floating-point range, as {feature.output!r} varies by "
                    f'about {unit:.0e}. Ask for "sd({feature.output})", or change the units.'
                )

    def _choose_stand_ins(self, group: Group, values: Sequence[Floats]) -> None:
        """Each model's own mean where it has one, and else that of the first model that has."""
        worked = [part[~np.isnan(part[:, 0])] for part in values]
        pairs = zip(group, worked, strict=True)
        means = {model: part.mean(axis=0)[self._sources[model]] for model, part in pairs if len(part)}
        for model in range(self.stand_ins.shape[1] if means else 0):
            self.stand_ins[:, model] = means.get(model, next(iter(means.values())))

    def _raw(self, group: Group, values: Sequence[Floats]) -> Floats:
        raw = np.empty((len(self.owner), len(group), len(values[0])))
        for position, (model, part) in enumerate(zip(group, values, strict=True)):
            raw[:, position] = part.T[self._sources[model]]
        failed = np.isnan(raw[0])
        if not failed.any():
            return raw
        return np.where(failed, self.stand_ins[:, group, None], raw)[:, :, ~(failed[0] & (group[0] == 0))]
