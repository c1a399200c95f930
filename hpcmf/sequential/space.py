"""The inputs as an image of the unit cube, and the measure μ of equation 6, drawn or given."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree
from scipy.stats import qmc, rankdata

from hpcmf.arrays import Floats
from hpcmf.errors import InputError, unknown_name
from hpcmf.files.tables import read_table
from hpcmf.models.addresses import Addresses, Purpose
from hpcmf.models.inputs import Inputs
from hpcmf.sequential.domain import Domain
from hpcmf.sequential.settings import MAX_INTEGRATION_POINTS, DesignSettings

_POOL = 8192  # draws that stand for a sampler; over four times the most runs that a design may make
_PARTS = 16  # a power of 2, so that each part of 2^m Sobol' points is itself evenly spread


def sobol(count: int, dimension: int, rng: np.random.Generator) -> Floats:
    points = qmc.Sobol(dimension, seed=rng).random_base2((count - 1).bit_length())[:count]
    return points.clip(1e-12, 1 - 1e-12)  # an unbounded input is infinite at 0 and 1


@dataclass(frozen=True)
class Measure:
    """Weighted points. `unit` holds their places in the unit cube, or NaN where they have none."""

    points: Floats
    weights: Floats
    unit: Floats
    drawn: bool = False  # the points stand for the inputs' distribution

    def error(self, integrand: Floats) -> float:
        """A cautious standard error of the integral: s / √k, for the deviation s of the means of k parts.

        The user's own points are the measure, and have none.
        """
        if not self.drawn:
            return 0.0
        return float(
            np.std([part.mean() for part in np.array_split(integrand, _PARTS)], ddof=1) / _PARTS**0.5
        )


class Space:
    def __init__(self, inputs: Inputs, fixed: Mapping[str, float]) -> None:
        self._inputs, self.dimension = inputs, len(inputs)
        for name in fixed:
            if name not in inputs.names:
                raise unknown_name("input in `fixed`:", name, inputs.names)
        self._fixed = {inputs.names.index(name): value for name, value in fixed.items()}
        if inputs.sampler is not None:
            # A sampler gives no map from the cube, so a point stands for the draw that is nearest in rank.
            self._pool = inputs.draw(Addresses(0, Purpose.DESIGN, 0, _POOL))
            self._ranks = KDTree((rankdata(self._pool, axis=0) - 0.5) / _POOL)

    def anywhere(self, unit: Floats) -> Floats:
        if self._inputs.sampler is not None:
            return self._pool[self._ranks.query(unit)[1]]
        points = self._inputs.from_unit(unit)
        if not np.isfinite(points).all():
            raise InputError(
                "The problem's `transform` returned NaN or infinity. It must give finite inputs."
            )
        return points

    def in_scenario(self, unit: Floats) -> Floats:
        return self._pinned(self.anywhere(unit))

    def distribution(self, count: int, rng: np.random.Generator) -> Measure:
        """The inputs' own distribution, with the fixed ones at their values."""
        if self._inputs.sampler is not None:
            points = self._inputs.draw(Addresses(0, Purpose.DESIGN, 0, count))
            return replace(self.given(points, np.ones(count)), drawn=True)
        unit = sobol(count, self.dimension, rng)
        return Measure(self.in_scenario(unit), np.full(count, 1 / count), unit, drawn=True)

    def given(self, points: Floats, weights: Floats) -> Measure:
        return Measure(self._pinned(points), weights / weights.sum(), np.full(points.shape, np.nan))

    def extent(self) -> tuple[list[float], list[float]]:
        """Each input's centre and span, leaving out its far tails.

        They only scale the priors, so rough quantiles will do: five of the 1,024 points lie beyond each.
        """
        points = self.anywhere(sobol(1024, self.dimension, np.random.default_rng(0)))
        low, high = np.quantile(points, [0.005, 0.995], axis=0)
        return ((low + high) / 2).tolist(), np.where(high > low, high - low, 1.0).tolist()

    def _pinned(self, points: Floats) -> Floats:
        points = points.copy()
        for column, value in self._fixed.items():
            points[:, column] = value
        return points


def as_points(domain: Domain, given: ArrayLike, what: str) -> Floats:
    """Rows of inputs. The column of a fidelity input may be left out, and is not used."""
    width = len(domain.columns)
    points = _finite(given, what)
    if points.ndim < 2:
        points = points.reshape(-1, 1) if width == 1 else points.reshape(1, -1)
    if points.ndim > 2 or points.shape[1] not in (width, len(domain.inputs)):
        names = ", ".join(domain.inputs[column] for column in domain.columns)
        raise InputError(f"{what} has shape {points.shape}; give a row per point and the columns {names}.")
    if points.shape[1] == len(domain.inputs):
        return points
    full = np.zeros((len(points), len(domain.inputs)))
    full[:, domain.columns] = points
    return full


def weighted_points(domain: Domain, settings: DesignSettings) -> tuple[Floats, Floats]:
    given, weights = settings.measure, settings.weights
    if isinstance(given, os.PathLike):
        table = read_table(given)
        names = [domain.inputs[column] for column in domain.columns]
        zeros = np.zeros(len(table.rows))
        given = np.column_stack([zeros if name in settings.fixed else table.numbers(name) for name in names])
        if weights is None and "weight" in table and "weight" not in names:
            weights = table.numbers("weight")
    points = as_points(domain, given, "`measure`")
    if not 0 < len(points) <= MAX_INTEGRATION_POINTS:
        raise InputError(f"`measure` has {len(points)} points; give from 1 to {MAX_INTEGRATION_POINTS}.")
    weights = np.ones(len(points)) if weights is None else _finite(weights, "`weights`")
    if weights.shape != (len(points),) or weights.min() < 0 or weights.max() == 0:
        raise InputError(f"Give `measure` {len(points)} weights, none negative and not all zero.")
    return points, weights


def _finite(given: ArrayLike, what: str) -> Floats:
    try:
        array = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not np.isfinite(array).all():
        raise InputError(f"{what} must be an array of finite numbers.")
    return array
