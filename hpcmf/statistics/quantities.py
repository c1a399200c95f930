"""What can be estimated: an output's mean, `var(y)`, `sd(y)`, probabilities, quantiles and tail means."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcmf.arrays import Floats, Group, Ints
from hpcmf.errors import InputError, unknown_name
from hpcmf.models.outputs import Layout

_MIRRORED = str.maketrans("<>", "><")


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


@dataclass(frozen=True)
class Tail:
    """`kind` is `probability`, that `low < y <= high`, or else `quantile` or `cvar`, at `probability`."""

    name: str
    kind: str
    output: str
    absolute: bool = False
    low: float = -math.inf
    high: float = math.inf
    probability: float = math.nan

    @property
    def one_sided(self) -> bool:
        """Whether it is a plain threshold, whose indicator is also a feature."""
        return self.kind == "probability" and not self.absolute and math.inf in (-self.low, self.high)


def quantities_of(layout: Layout, names: Iterable[str] = ()) -> list[Quantity]:
    """Every output's mean, then those of the quantities with these names that come from moments."""
    return [each for name in dict.fromkeys([*layout.outputs, *names]) if (each := _parsed(name, layout))]


def tails_of(layout: Layout, names: Iterable[str]) -> list[Tail]:
    return [
        tail for name in dict.fromkeys(names) if name not in layout.outputs and (tail := _tail(name, layout))
    ]


def _parsed(name: str, layout: Layout) -> Quantity | None:
    if name in layout.outputs:
        return Quantity(name, "mean", Feature("value", name))
    if spread := re.fullmatch(r"(var|sd)\s*\((.+)\)", name.strip(), re.IGNORECASE):
        return Quantity(name, spread[1].lower(), Feature("square", scalar_named(spread[2], layout, True)))
    if tail := _tail(name, layout):
        kind, threshold = ("above", tail.low) if tail.high == math.inf else ("below", tail.high)
        return Quantity(name, kind, Feature("above", tail.output, threshold)) if tail.one_sided else None
    if "(" in name:
        y = layout.outputs[0]
        raise InputError(
            f'{name!r} is not a quantity. Write "var({y})", "sd({y})", "P({y} > 2.5)", '
            f'"quantile({y}, 0.99)", "cvar({y}, 0.95)" or "sobol({y})".'
        )
    raise unknown_name("output", name, layout.outputs)


def _tail(name: str, layout: Layout) -> Tail | None:
    if found := re.fullmatch(r"(quantile|cvar)\s*\((.+),([^,]+)\)", name.strip(), re.IGNORECASE):
        variable, probability = _variable(found[2], layout), _number(found[3])
        if not 0 < probability < 1:
            raise InputError(f"The probability in {name!r} is not between 0 and 1. Write it like 0.99.")
        return Tail(name, found[1].lower(), *variable, probability=probability)
    if not (found := re.fullmatch(r"P\s*\((.+?)([<>]=?)([^<>]+)\)", name.strip(), re.IGNORECASE)):
        return None
    middle, sides = found[1], [(found[2], found[3])]
    if middle.strip() not in layout.outputs and (first := re.fullmatch(r"([^<>]+)([<>]=?)(.+)", middle)):
        middle, sides = first[3], [*sides, (first[2].translate(_MIRRORED), first[1])]
    elif math.isfinite(_number(middle)) and math.isnan(_number(found[3])):  # as in P(2 < y)
        middle, sides = found[3], [(found[2].translate(_MIRRORED), middle)]
    variable, ends = _variable(middle, layout), {}
    for relation, text in sides:
        threshold = _threshold(text, name)
        ends["low" if ">" in relation else "high"] = (
            math.nextafter(threshold, -math.inf) if relation in (">=", "<") else threshold
        )
    tail = Tail(name, "probability", *variable, ends.get("low", -math.inf), ends.get("high", math.inf))
    if len(ends) < len(sides) or tail.low >= tail.high:
        raise InputError(f'{name!r} is not a range. Write it like "P(1 < {tail.output} < 2)".')
    return tail


def _variable(text: str, layout: Layout) -> tuple[str, bool]:
    """An output, and whether its absolute value is meant."""
    found = re.fullmatch(r"abs\s*\((.+)\)|\|(.+)\|", text.strip(), re.IGNORECASE)
    if not found or text.strip() in layout.outputs:
        return scalar_named(text, layout), False
    return scalar_named(found[1] or found[2], layout), True


def scalar_named(text: str, layout: Layout, or_field: bool = False) -> str:
    output = text if text in layout.outputs else text.strip()
    if output not in layout.outputs:
        raise unknown_name("output", output, layout.outputs)
    if output in layout.inner_products and not or_field:
        raise InputError(f"The field {output!r} has only a mean, `sd` and `var`. Add a scalar output.")
    return output


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _threshold(text: str, name: str) -> float:
    if math.isfinite(threshold := _number(text)):
        return threshold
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
        self.derived = [s for s, feature in enumerate(self.all[: self.scalars]) if feature.kind != "value"]
        self.field_squares = [s for s in range(self.scalars, len(sizes)) if self.all[s].kind == "square"]
        self.centres, self.slopes = np.zeros(self.present.shape), np.ones(self.present.shape)
        self.units = np.ones(len(self.all))
        self.reference, self.calibrated = 0, not (self.derived or self.field_squares or failures)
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
        every = self._raw(group, values)
        raw = every[self.derived]
        if not raw.shape[-1]:
            return
        means, own = raw.mean(axis=-1), group.index(reference) if reference in group else 0
        self.centres[self.derived] = means[:, own, None]
        self._choose_units(every[:, own])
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
        for s in self.field_squares:  # they are centred on the stand-in, which is the model's own mean
            rows = self.rows(s)
            features[rows] = ((features[rows] - self.stand_ins[rows, group, None]) / self.units[s]) ** 2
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

    def _choose_units(self, raw: Floats) -> None:
        """A square's variance is a fourth power, so an extreme output is squared in a unit of its size."""
        for s in (*self.derived, *self.field_squares):
            size = np.ptp(raw[self.rows(s)], axis=-1).max() or np.abs(raw[self.rows(s)]).max()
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
