"""The inputs as an image of the unit cube, and the measure that uncertainty is integrated over."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import qmc, rankdata

from hpcmf.arrays import Floats
from hpcmf.errors import InputError, unknown_name
from hpcmf.models.addresses import Addresses, Purpose
from hpcmf.models.inputs import Inputs

_POOL = 8192
_PARTS = 16


def sobol(count: int, dimension: int, rng: np.random.Generator) -> Floats:
    points = qmc.Sobol(dimension, seed=rng).random_base2((count - 1).bit_length())[:count]
    return points.clip(1e-12, 1 - 1e-12)


@dataclass(frozen=True)
class Measure:
    """Weighted points. `unit` holds their places in the unit cube, or NaN where they have none."""

    points: Floats
    weights: Floats
    unit: Floats
    drawn: bool = False  # the points stand for the inputs' distribution

    def error(self, integrand: Floats) -> float:
        """A cautious standard error of the integral. The user's own points are the measure, and have none."""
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
        """Each input's centre and span, leaving out its far tails."""
        points = self.anywhere(sobol(1024, self.dimension, np.random.default_rng(0)))
        low, high = np.quantile(points, [0.005, 0.995], axis=0)
        return ((low + high) / 2).tolist(), np.where(high > low, high - low, 1.0).tolist()

    def _pinned(self, points: Floats) -> Floats:
        points = points.copy()
        for column, value in self._fixed.items():
            points[:, column] = value
        return points
